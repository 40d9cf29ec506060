//! The orders and the policy that most tests of enforcement start from.

use serde_json::{Value, json};

use super::stack::{Caller, Stack};
use crate::support::{Backend, oid};

/// Orders 1, 3 and 5 are Ann's, 2 and 4 are Bob's, and there is no order 9.
pub const ANNS: u32 = 1;
pub const BOBS: u32 = 2;
pub const MISSING: u32 = 9;

/// Users have their own orders, less `pin`, `profile.pin` and `items.cost`.
pub fn open(backend: Backend) -> Stack {
    with_restrictions(backend, restrictions())
}

pub fn restrictions() -> Value {
    json!({
        "readFilter": {"owner": "@user._id"},
        "writeFilter": {"owner": "@user._id"},
        "mergeRequest": {"owner": "@user._id"},
        "projectResponse": {"pin": 0, "profile.pin": 0, "items.cost": 0},
        "allowBulkPatch": true, "allowBulkDelete": true, "allowWriteMode": true,
    })
}

/// As [`open`], with some of the rule's `mongo` options changed. Null takes one out.
pub fn changed(backend: Backend, changes: Value) -> Stack {
    let mut mongo = restrictions();
    let changes = changes.as_object().unwrap().clone();
    mongo.as_object_mut().unwrap().extend(changes);
    with_restrictions(backend, mongo)
}

/// The role `user` has `orders` within these `mongo` options, and `admin` has everything.
pub fn with_restrictions(backend: Backend, mongo: Value) -> Stack {
    let orders = format!("path-prefix('{}')", backend.path("orders"));
    let flags = json!({
        "allowBulkPatch": true, "allowBulkDelete": true, "allowWriteMode": true,
        "allowManagementRequests": true,
    });
    let acl = json!([
        {"roles": ["admin"], "predicate": "path-prefix('/')", "priority": 1, "mongo": flags},
        {"roles": ["user"], "predicate": orders, "priority": 100, "mongo": mongo},
    ]);
    with_policy(backend, json!({"acl": acl}))
}

pub fn with_policy(backend: Backend, policy: Value) -> Stack {
    backend.seed("orders", (1..=5).map(stored).collect());
    Stack::new(backend, policy)
}

pub fn ann(stack: &Stack) -> Caller<'_> {
    stack.user("ann", &["user"])
}

pub fn admin(stack: &Stack) -> Caller<'_> {
    stack.user("root", &["admin"])
}

pub fn order(n: u32) -> String {
    format!("orders/{}", oid(n))
}

/// An order as it is seeded.
pub fn stored(n: u32) -> Value {
    let mut order = shown(n);
    order["pin"] = format!("pin-{n}").into();
    order["profile"]["pin"] = "inner".into();
    order["items"][0]["cost"] = 7.into();
    order
}

/// An order as its owner sees it.
pub fn shown(n: u32) -> Value {
    json!({
        "_id": oid(n), "owner": if n % 2 == 1 { "ann" } else { "bob" },
        "item": if n < 4 { "tea" } else { "jam" }, "qty": n, "status": "draft",
        "profile": {"city": "Oslo"}, "items": [{"sku": "a"}],
    })
}

/// What a client sends back of an order.
pub fn editable(n: u32) -> Value {
    let mut order = shown(n);
    order.as_object_mut().unwrap().shift_remove("_id");
    order
}

/// A document with some of its top-level fields set.
pub fn with(mut document: Value, fields: Value) -> Value {
    let fields = fields.as_object().unwrap().clone();
    document.as_object_mut().unwrap().extend(fields);
    document
}
