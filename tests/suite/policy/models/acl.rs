//! ACL documents.

use serde_json::{Value, json};

use crate::support::json_api::Api;
use crate::support::refusal::{forbidden, no_rule, no_token};
use crate::support::shop::{self, ANNS, BOBS, MISSING, admin, ann, order, stored};
use crate::support::stack::{ANY_UPSTREAM, Stack};
use crate::support::{Backend, Setup, oid, on_every_backend, token, user};

on_every_backend!(
    users_create_and_read_their_own_orders_and_admins_do_anything,
    only_the_first_matching_rule_counts,
    descending_order_tries_the_highest_priority_first,
    a_rule_that_lacks_its_variable_does_not_fall_through,
    resthearts_own_acl_file_is_enforced_as_it_is,
    a_predicate_on_the_body_limits_what_is_written,
);

fn users_create_and_read_their_own_orders_and_admins_do_anything(backend: Backend) {
    let own = json!({"owner": "@user._id"});
    let acl = json!([
        {"_id": "admins", "roles": ["admin"], "predicate": "path-prefix('/orders')", "priority": 10},
        {
            "_id": "create", "roles": ["user"], "priority": 100,
            "predicate": "path('/orders') and method('POST')",
            "mongo": {"mergeRequest": own},
        },
        {
            "_id": "read", "roles": ["user"], "priority": 100,
            "predicate": "path-prefix('/orders') and method('GET')",
            "mongo": {
                "readFilter": own, "writeFilter": null, "mergeRequest": null,
                "projectResponse": {"passwordHash": 0, "internalNotes": 0},
            },
        },
    ]);
    let stack = Stack::at_root(backend, json!({"acl": acl}));
    let (ann, bob, admin) = (ann(&stack), stack.user("bob", &["user"]), admin(&stack));
    let anns = ann.create("orders", json!({"item": "tea", "owner": "bob"}));
    let bobs = bob.create("orders", json!({"item": "jam"}));
    let expected = stack.document(&anns);
    assert_eq!(expected["owner"], "ann");
    let notes = json!({"internalNotes": "late payer", "passwordHash": "x"});
    admin.patch(&anns, notes).send().expect(200);

    assert_eq!(ann.list("orders"), [expected]);
    assert_eq!(bob.list("orders"), [stack.document(&bobs)]);
    assert_eq!(admin.list("orders"), stack.stored("orders"));
    stack.cannot_tell(ann.get(&bobs), ann.get(&order(MISSING)));
    stack.refuses(ann.patch(&anns, json!({"item": "jam"})), no_rule());
    stack.refuses(ann.delete(&anns), no_rule());
    stack.refuses(admin.get("customers"), no_rule());
    stack.refuses(stack.anonymous().get("orders"), no_token());
    admin.delete(&bobs).send().expect(stack.deleted());
    assert_eq!(bob.count("orders"), 0);
}

fn only_the_first_matching_rule_counts(backend: Backend) {
    let stack = shop::with_policy(backend, ranked());
    let seen = |roles: &[&str]| stack.user("ann", roles).ids("orders");
    assert_eq!(seen(&["c", "d"]), [oid(3)], "no priority is last");
    assert_eq!(seen(&["c", "b"]), [oid(2)], "equal priorities go by id");
    assert_eq!(seen(&["d", "c", "b", "a"]), [oid(1)]);
}

fn descending_order_tries_the_highest_priority_first(backend: Backend) {
    backend.seed("orders", (1..=4).map(stored).collect());
    let setup = Setup::usual(ANY_UPSTREAM, ranked()).set("policy.acl_order", "descending");
    let stack = Stack::from_setup(backend, setup);
    assert_eq!(
        stack.user("ann", &["a", "b", "c", "d"]).ids("orders"),
        [oid(2)]
    );
}

fn a_rule_that_lacks_its_variable_does_not_fall_through(backend: Backend) {
    let acl = json!([
        {"roles": ["user"], "predicate": "method(GET)", "priority": 1, "mongo": {"readFilter": {"item": "@user.drink"}}},
        {"roles": ["user"], "predicate": "method(GET)", "priority": 2},
    ]);
    let stack = shop::with_policy(backend, json!({"acl": acl}));
    let message = "the rule for this request needs a value that the token or the request lacks";
    stack.refuses(ann(&stack).get("orders"), forbidden(message));
    let drinker = stack.claiming(json!({"sub": "ann", "roles": ["user"], "drink": "jam"}));
    assert_eq!(drinker.ids("orders"), [4, 5].map(oid));
}

fn a_predicate_on_the_body_limits_what_is_written(backend: Backend) {
    let predicate = "method(PATCH) and bson-request-whitelist(qty, profile.city)";
    let stack = shop::with_policy(
        backend,
        json!({"acl": [{"roles": ["user"], "predicate": predicate}]}),
    );
    let patch = || ann(&stack).request("PATCH", &order(ANNS));
    for body in [
        json!({"qty": 8, "status": "paid"}),
        json!({"profile.pin": "1"}),
        json!({"$set": {"status": "paid"}}),
    ] {
        stack.refuses(patch().json(body), no_rule());
    }
    patch().json(json!({"qty": 8})).send().expect(200);
    if stack.kind.is_described() {
        stack
            .unchanged_by(patch().form(&[("qty", "9")]))
            .expect(415);
        return;
    }
    stack.refuses(patch().form(&[("status", "paid")]), no_rule());
    patch().form(&[("qty", "9")]).send().expect(200);
    assert_eq!(stack.field(&order(ANNS), "qty"), 9);
}

fn resthearts_own_acl_file_is_enforced_as_it_is(backend: Backend) {
    let file = r#"
permissions:
  - role: $unauthenticated
    predicate: path-prefix[path="/products"] and method[value="GET"]
  - role: user
    predicate: >
      path-prefix('/orders')
      and method(GET)
    priority: 1
    mongo:
      readFilter: >
        {"_$or": [{"owner": "@user._id"}, {"qty": 4}]}
"#;
    backend.seed("orders", (1..=4).map(stored).collect());
    let setup = Setup::usual(ANY_UPSTREAM, Value::Null).file("acl.yml", file);
    let stack = Stack::from_setup(backend, setup.set("policy.files", vec!["acl.yml"]));
    assert_eq!(ann(&stack).ids("orders"), [1, 3, 4].map(oid));
    stack.cannot_tell(
        ann(&stack).get(&order(BOBS)),
        ann(&stack).get(&order(MISSING)),
    );
    assert_eq!(stack.anonymous().count("products"), 0);
    stack.refuses(ann(&stack).get("products"), no_rule());
}

#[test]
fn predicates_select_requests() {
    let cases: [(&str, &[&str], &[&str]); 9] = [
        (
            "path('/orders')",
            &["GET /orders", "GET /orders/"],
            &["GET /orders/1"],
        ),
        (
            "path-prefix('/orders') and method('GET')",
            &["GET /orders/1"],
            &["GET /orders2", "POST /orders"],
        ),
        (
            "path-prefix('/reports') and (method('GET') or method('POST'))",
            &["GET /reports", "POST /reports/1"],
            &["PATCH /reports/1"],
        ),
        (
            "path-prefix('/admin') and not method('GET')",
            &["POST /admin"],
            &["GET /admin"],
        ),
        ("method('GET')", &["GET /", "GET /a/b"], &["POST /a"]),
        ("not method('DELETE')", &["PUT /a"], &["DELETE /a"]),
        (
            "path-suffix('.json')",
            &["GET /a/b.json"],
            &["GET /a.json/b"],
        ),
        (
            "regex('^/v[0-9]+/items$')",
            &["GET /v2/items"],
            &["GET /vx/items"],
        ),
        (
            "path-template('/users/{id}') and equals(${id}, @user._id)",
            &["GET /users/ann"],
            &["GET /users/bob", "GET /users/ann/x"],
        ),
    ];
    let rules = cases
        .iter()
        .enumerate()
        .map(|(n, case)| json!({"roles": [format!("r{n}")], "predicate": case.0}));
    let api = Api::new(json!({"acl": Value::from_iter(rules)}));
    for (n, (_, allowed, refused)) in cases.into_iter().enumerate() {
        api.assert_access(&user("ann", &[&format!("r{n}")]), allowed, refused);
    }
}

#[test]
fn a_missing_claim_is_not_true_under_not_either() {
    let api = Api::new(
        json!({"acl": [{"roles": ["user"], "predicate": "not equals(@user.plan, free)"}]}),
    );
    let on = |plan: Value| token(json!({"sub": "ann", "roles": ["user"], "plan": plan}));
    api.assert_access(&on("paid".into()), &["GET /a"], &[]);
    api.assert_access(&on("free".into()), &[], &["GET /a"]);
    api.assert_access(&on(Value::Null), &[], &["GET /a"]);
}

/// Roles `a` to `d` each see one order, by rules that all match.
fn ranked() -> Value {
    let rule = |name, priority: Option<i32>, qty| json!({"_id": name, "roles": [name], "predicate": "true", "priority": priority, "mongo": {"readFilter": {"qty": qty}}});
    json!({"acl": [rule("d", None, 4), rule("c", Some(20), 3), rule("b", Some(20), 2), rule("a", Some(3), 1)]})
}
