//! Several models in one policy, and one intent in several models.

use serde_json::{Value, json};

use crate::support::policies::{allow, deny, filtered};
use crate::support::refusal::{forbidden, no_rule, not_found};
use crate::support::shop::{order, stored};
use crate::support::stack::{Caller, Stack};
use crate::support::{Backend, oid, on_every_backend};

on_every_backend!(
    grants_of_different_models_add_up,
    a_deny_wins_over_every_model,
    stamps_of_all_covering_grants_apply_and_must_agree,
    owners_only_means_the_same_in_four_models,
    read_only_means_the_same_in_five_models,
    some_fields_only_means_the_same_in_three_models,
);

const MODELS: [&str; 5] = ["acl", "routes", "permissions", "groups", "capabilities"];

fn grants_of_different_models_add_up(backend: Backend) {
    let stack = orders(
        backend,
        json!({
            "acl": [{"roles": ["user"], "predicate": "method(GET)", "mongo": {"readFilter": {"owner": "@user._id"}, "projectResponse": {"_id": 1, "qty": 1}}}],
            "permissions": [{"role_Id": "user", "collection": "orders", "action": "read", "fields": ["item"], "conditions": {"qty": {"lte": 2}}}],
            "users": [{"_id": "ann", "capabilities": [{"op": "read", "path": order(4)}]}],
        }),
    );
    let ann = stack.user("ann", &["user"]);
    let expected = [
        json!({"_id": oid(1), "qty": 1, "item": "tea"}),
        json!({"_id": oid(2), "item": "tea"}),
        json!({"_id": oid(3), "qty": 3}),
    ];
    assert_eq!(ann.list("orders"), expected);
    assert_eq!(ann.read(&order(4)), stored(4));
}

fn a_deny_wins_over_every_model(backend: Backend) {
    let mut policy = everything_in_each_model();
    let denies = [
        deny("/models/orders/pin", "read"),
        filtered(deny("/models/orders/*", "*"), json!({"owner": "bob"})),
        deny(&format!("/routes/{}", order(3)), "delete"),
    ];
    policy["roles"]
        .as_array_mut()
        .unwrap()
        .push(json!({"_id": "intern", "permissions": denies}));
    let stack = orders(backend, policy);
    for model in MODELS {
        assert_eq!(
            stack.user("ann", &[model]).read(&order(2)),
            stored(2),
            "{model}"
        );
        let intern = stack.user("ann", &[model, "intern"]);
        assert_eq!(intern.ids("orders"), [1, 3].map(oid), "{model}");
        assert_eq!(intern.read(&order(1)).get("pin"), None, "{model}");
        stack.refuses(intern.delete(&order(2)), not_found());
        stack.refuses(intern.delete(&order(3)), no_rule());
    }
}

fn stamps_of_all_covering_grants_apply_and_must_agree(backend: Backend) {
    let rule = |role, stamp| json!({"roles": [role], "predicate": "method(POST)", "mongo": {"mergeRequest": stamp}});
    let acl = [
        rule("web", json!({"status": "new"})),
        rule("shared", json!({"_owner_id": "team"})),
    ];
    let stack = orders(
        backend,
        json!({"acl": acl, "models": {"orders": {"user": "c"}}}),
    );
    let created = stack
        .user("ann", &["web"])
        .create("orders", json!({"status": "paid"}));
    assert_eq!(
        [
            stack.field(&created, "status"),
            stack.field(&created, "_owner_id")
        ],
        ["new", "ann"]
    );
    let post = stack
        .user("ann", &["shared"])
        .post("orders", json!({"qty": 1}));
    stack.refuses(
        post,
        forbidden("the rules that cover this write disagree about `_owner_id`"),
    );
}

fn owners_only_means_the_same_in_four_models(backend: Backend) {
    let own = json!({"_owner_id": "@user._id"});
    let mongo = json!({"readFilter": own, "writeFilter": own, "mergeRequest": own});
    let permission = |action| json!({"role_Id": "permissions", "collection": "orders", "action": action, "conditions": own});
    let stack = orders(
        backend,
        json!({
            "acl": [{"roles": ["acl"], "predicate": "path-prefix('/orders')", "mongo": mongo}],
            "roles": [
                {"_id": "routes", "permissions": [allow("/routes/orders/*", "*"), filtered(allow("/models/orders/*", "*"), own.clone())]},
                {"_id": "permissions"},
            ],
            "permissions": (["read", "create", "update", "delete"].map(permission)),
        }),
    );
    // The group `owner` is everyone, so it needs a gateway of its own.
    let by_group = Stack::at_root(
        Backend::fresh(stack.kind),
        json!({"models": {"orders": {"owner": "crud"}}}),
    );
    let expected = json!({
        "statuses": [200, 404, 200, 404, 201, stack.deleted(), 404],
        "list": [{"_id": oid(1), "_owner_id": "ann", "qty": 1}],
        "stored": [2, 9],
    });
    for (stack, model) in [
        (&stack, "acl"),
        (&stack, "routes"),
        (&stack, "permissions"),
        (&by_group, "groups"),
    ] {
        assert_eq!(exercise(stack, model), expected, "{model}");
    }
}

fn read_only_means_the_same_in_five_models(backend: Backend) {
    let stack = orders(
        backend,
        json!({
            "acl": [{"roles": ["acl"], "predicate": "path-prefix('/orders') and method(GET)"}],
            "roles": [
                {"_id": "routes", "permissions": [allow("/routes/orders/*", "get"), allow("/models/orders/*", "read")]},
                {"_id": "capabilities", "capabilities": [{"op": "read", "path": "orders/{...}"}]},
                {"_id": "permissions"},
            ],
            "models": {"orders": {"groups": "r"}},
            "permissions": [{"role_Id": "permissions", "collection": "orders", "action": "read"}],
        }),
    );
    let expected = json!({"statuses": [200, 200, 403, 403, 403, 403, 403], "list": two_orders(), "stored": [1, 2]});
    for model in MODELS {
        assert_eq!(exercise(&stack, model), expected, "{model}");
    }
}

fn some_fields_only_means_the_same_in_three_models(backend: Backend) {
    let stack = orders(
        backend,
        json!({
            "acl": [
                {"roles": ["acl"], "predicate": "method(GET)", "mongo": {"projectResponse": {"_id": 1, "qty": 1}}},
                {"roles": ["acl"], "predicate": "(method(PATCH) or method(POST)) and bson-request-whitelist(qty)"},
            ],
            "roles": [
                {"_id": "routes", "permissions": [allow("/routes/orders/*", "*"), allow("/models/orders/qty", "*")]},
                {"_id": "permissions"},
            ],
            "permissions": (["read", "create", "update"].map(|action| json!({"role_Id": "permissions", "collection": "orders", "action": action, "fields": ["qty"]}))),
        }),
    );
    let expected = json!({
        "statuses": [200, 200, 200, 200, 403, 403, 403],
        "list": [{"_id": oid(1), "qty": 1}, {"_id": oid(2), "qty": 2}],
        "stored": [8, 8],
    });
    for model in &MODELS[..3] {
        assert_eq!(exercise(&stack, model), expected, "{model}");
    }
}

/// What comes of the same requests by Ann, on her order and on Bob's, when she has one role.
fn exercise(stack: &Stack, role: &str) -> Value {
    stack.clear("orders");
    stack.seed("orders", two_orders());
    let ann: Caller<'_> = stack.user("ann", &[role]);
    let list = ann.list("orders");
    let statuses = [
        ann.get(&order(1)).send(),
        ann.get(&order(2)).send(),
        ann.patch(&order(1), json!({"qty": 8})).send(),
        ann.patch(&order(2), json!({"qty": 8})).send(),
        ann.post("orders", json!({"_owner_id": "ann", "qty": 9}))
            .send(),
        ann.delete(&order(1)).send(),
        ann.delete(&order(2)).send(),
    ];
    let stored = stack
        .stored("orders")
        .into_iter()
        .map(|order| order["qty"].clone());
    json!({"statuses": statuses.map(|response| response.status), "list": list, "stored": Value::from_iter(stored)})
}

fn two_orders() -> Value {
    json!([{"_id": oid(1), "_owner_id": "ann", "qty": 1}, {"_id": oid(2), "_owner_id": "bob", "qty": 2}])
}

/// Each role of [`MODELS`] reads and deletes every order through the model that it is named after.
fn everything_in_each_model() -> Value {
    json!({
        "acl": [{"roles": ["acl"], "predicate": "path-prefix('/')"}],
        "roles": [
            {"_id": "routes", "permissions": [allow("/*", "*")]},
            {"_id": "capabilities", "capabilities": [{"op": "write", "path": "{...}"}]},
            {"_id": "permissions"},
        ],
        "models": {"orders": {"groups": "crud"}},
        "permissions": (["read", "delete"].map(|action| json!({"role_Id": "permissions", "collection": "orders", "action": action}))),
    })
}

fn orders(backend: Backend, policy: Value) -> Stack {
    backend.seed("orders", (1..=4).map(stored).collect());
    Stack::at_root(backend, policy)
}
