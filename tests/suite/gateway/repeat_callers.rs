//! A verified token is cached. No request may get what was meant for another.

use serde_json::{Value, json};

use crate::support::operator::{reload, watch, write};
use crate::support::policies::users_under;
use crate::support::refusal::forbidden;
use crate::support::shop::{ANNS, order, stored};
use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::{Backend, Setup, oid, on_every_backend};

on_every_backend!(
    tokens_of_one_person_keep_their_own_claims,
    a_new_policy_holds_for_a_caller_who_was_just_served,
    a_filter_that_reads_the_request_follows_each_request,
);

fn policy(filter: Value) -> Value {
    users_under(json!({"readFilter": filter}))
}

fn open(backend: Backend, filter: Value) -> Stack {
    backend.seed("orders", (1..=5).map(stored).collect());
    let setup = Setup::usual(ANY_UPSTREAM, policy(filter)).set("workers", 1);
    Stack::from_setup(backend, watch(setup))
}

fn tokens_of_one_person_keep_their_own_claims(backend: Backend) {
    let stack = open(backend, json!({"owner": "@user.client"}));
    let agent = |client| stack.claiming(json!({"sub": "cy", "roles": ["user"], "client": client}));
    let (for_ann, for_bob) = (agent("ann"), agent("bob"));
    for _ in 0..3 {
        assert_eq!(for_ann.ids("orders"), [1, 3, 5].map(oid));
        assert_eq!(for_bob.ids("orders"), [2, 4].map(oid));
        for_ann.get(&order(ANNS)).send().expect(200);
        for_bob.get(&order(ANNS)).send().expect(404);
    }
}

fn a_filter_that_reads_the_request_follows_each_request(backend: Backend) {
    let stack = open(backend, json!({"owner": "@qparams['owner']"}));
    let cy = stack.user("cy", &["user"]);
    let ids = |owner| stack.ids(&cy.get(&format!("orders?owner={owner}")).send().expect(200));
    for _ in 0..2 {
        assert_eq!(ids("ann"), [1, 3, 5].map(oid));
        assert_eq!(ids("bob"), [2, 4].map(oid));
    }
}

fn a_new_policy_holds_for_a_caller_who_was_just_served(backend: Backend) {
    let stack = open(backend, json!({"owner": "@user._id"}));
    let ann = stack.user("ann", &["user"]);
    let change = |policy: Value| {
        let gateway = &stack.gateway;
        reload(gateway, "applied", || write(gateway, "policy.json", policy));
    };
    assert_eq!(ann.ids("orders"), [1, 3, 5].map(oid));

    let mut granted = policy(json!({"owner": {"$ne": "@user._id"}}));
    granted["acl"][0]["roles"] = json!(["auditor"]);
    let ungranted = granted.clone();
    granted["users"] = json!([{"_id": "ann", "roles": ["auditor"]}]);
    change(granted);
    assert_eq!(ann.ids("orders"), [2, 4].map(oid));

    change(ungranted);
    stack.refuses(ann.get("orders"), forbidden("no rule allows this request"));
}
