//! Policies and helpers for the commands that need no running gateway.

use serde_json::{Value, json};

use crate::support::Setup;

pub const ANN: &str = r#"{"sub":"ann","roles":["user"]}"#;

/// A configuration whose upstream is never asked.
pub fn offline(dialect: &str, policy: Value) -> Setup {
    let upstream = format!("[[upstream]]\nurl = \"http://127.0.0.1:9\"\ndialect = \"{dialect}\"\n");
    Setup::usual(&upstream, policy).set("issuer.audience", "api")
}

/// An ACL rule for the role `user`.
pub fn rule(id: &str, priority: i64, predicate: &str, mongo: Value) -> Value {
    json!({"_id": id, "roles": ["user"], "priority": priority, "predicate": predicate, "mongo": mongo})
}

/// Users read their own orders without the notes, place orders, and change their own.
pub fn shop() -> Value {
    let own = json!({"owner": "@user._id"});
    let reading = json!({"readFilter": own, "projectResponse": {"notes": 0}});
    json!({"acl": [
        rule("read", 1, "path-prefix('/orders') and method(GET)", reading),
        rule("place", 2, "path('/orders') and method(POST)", json!({"mergeRequest": own})),
        rule("change", 3, "path-prefix('/orders') and method(PATCH)", json!({"writeFilter": own})),
    ]})
}

/// What a command that must succeed prints with `--json`.
#[track_caller]
pub fn json_of(setup: &Setup, args: &[&str]) -> Value {
    let outcome = setup.run(&[args, &["--json"]].concat());
    assert_eq!(outcome.code, 0, "{outcome:?}");
    serde_json::from_str(&outcome.stdout).unwrap()
}
