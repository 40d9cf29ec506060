//! The five permission models, alone and together.

mod acl;
mod capabilities;
mod crud_groups;
mod examples;
mod fields;
mod identity;
mod issuers;
mod load_errors;
mod mixing;
mod permissions;
mod route_patterns;
mod routes;
mod runnables;
mod tenants;

use serde_json::{Value, json};

fn allow(path: &str, action: &str) -> Value {
    json!({"path": path, "action": action, "allow": true})
}

fn deny(path: &str, action: &str) -> Value {
    json!({"path": path, "action": action, "allow": false})
}

fn filtered(mut permission: Value, filter: Value) -> Value {
    permission["filter"] = filter;
    permission
}

/// A policy whose one role, `user`, has these route and model permissions.
fn user_role(permissions: impl IntoIterator<Item = Value>) -> Value {
    json!({"roles": [{"_id": "user", "permissions": Value::from_iter(permissions)}]})
}
