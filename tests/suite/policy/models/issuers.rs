//! Two issuers who both have a user `ann`.

use serde_json::json;

use crate::support::refusal::{Refusal, not_found};
use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::{Backend, SECRET, Setup, on_every_backend};

on_every_backend!(an_id_prefix_keeps_equal_ids_apart);

fn an_id_prefix_keeps_equal_ids_apart(backend: Backend) {
    let own = json!({"owner": "@user._id"});
    let mongo = json!({"readFilter": own, "writeFilter": own, "mergeRequest": own});
    let acl = json!([{"roles": ["user"], "predicate": "true", "mongo": mongo}]);
    let setup = Setup::usual(ANY_UPSTREAM, json!({"acl": acl}))
        .append(&format!(
            "[[issuer]]\nissuer = 'partner'\nsecret = '{SECRET}'"
        ))
        .set("issuer.id_prefix", "partner:");
    let stack = Stack::from_setup(backend, setup);
    let ours = stack.user("ann", &["user"]);
    let theirs = stack.claiming(json!({"iss": "partner", "sub": "ann", "roles": ["user"]}));

    let [our_order, their_order] =
        [&ours, &theirs].map(|ann| ann.create("orders", json!({"qty": 1})));
    assert_eq!(stack.field(&our_order, "owner"), "ann");
    assert_eq!(stack.field(&their_order, "owner"), "partner:ann");
    assert_eq!([ours.count("orders"), theirs.count("orders")], [1, 1]);
    stack.refuses(theirs.get(&our_order), not_found());

    let message = "the token's id starts with another issuer's `id_prefix`";
    let namesake = stack.user("partner:ann", &["user"]);
    stack.refuses(
        namesake.get(&their_order),
        Refusal::new(401, "bad_token", message),
    );
}
