//! Pieces of policies.

use serde_json::{Value, json};

/// An ACL rule for the role `user`.
pub fn rule(predicate: &str, mongo: Value) -> Value {
    json!({"roles": ["user"], "predicate": predicate, "mongo": mongo})
}

/// Lets everyone do everything, with or without a token.
pub fn open() -> Value {
    public(json!({}))
}

/// Lets everyone in, under these restrictions.
pub fn public(mongo: Value) -> Value {
    json!({"roles": ["user", "$unauthenticated"], "predicate": "true", "mongo": mongo})
}

/// A policy that lets the role `user` in everywhere, under these restrictions.
pub fn users_under(mongo: Value) -> Value {
    json!({"acl": [rule("true", mongo)]})
}

pub fn allow(path: &str, action: &str) -> Value {
    json!({"path": path, "action": action, "allow": true})
}

pub fn deny(path: &str, action: &str) -> Value {
    json!({"path": path, "action": action, "allow": false})
}

pub fn filtered(mut permission: Value, filter: Value) -> Value {
    permission["filter"] = filter;
    permission
}

/// A policy whose one role, `user`, has these route and model permissions.
pub fn user_role(permissions: impl IntoIterator<Item = Value>) -> Value {
    json!({"roles": [{"_id": "user", "permissions": Value::from_iter(permissions)}]})
}
