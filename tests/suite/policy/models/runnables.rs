//! Scripts, jobs and service accounts.

use serde_json::json;

use super::routes::seeded;
use crate::support::policies::{allow, filtered};
use crate::support::refusal::{no_rule, not_found, unwritable};
use crate::support::stack::{Caller, Stack};
use crate::support::{Backend, on_every_backend};

on_every_backend!(
    a_runnable_needs_no_route_and_holds_the_default_role,
    auth_id_is_the_entity_that_triggered_the_runnable,
    a_job_has_no_auth_id,
    a_runnable_does_not_get_the_rights_of_its_trigger,
    a_tool_has_its_own_capabilities_and_nothing_else,
    an_unknown_actor_gets_nothing,
);

fn a_runnable_needs_no_route_and_holds_the_default_role(backend: Backend) {
    let stack = platform(backend);
    let script = triggered(&stack, "greeter", "ann");
    assert_eq!(script.ids("bots"), ["b1"]);
    assert_eq!(
        script.read("users/bob"),
        json!({"_id": "bob", "username": "bob"})
    );
    stack.refuses(script.delete("bots/b1"), no_rule());
}

fn auth_id_is_the_entity_that_triggered_the_runnable(backend: Backend) {
    let stack = platform(backend);
    let script = triggered(&stack, "mailer", "ann");
    script
        .patch("users/ann", json!({"email": "new@x"}))
        .send()
        .expect(200);
    stack.refuses(
        script.patch("users/bob", json!({"email": "new@x"})),
        not_found(),
    );
    stack.refuses(
        script.patch("users/ann", json!({"username": "x"})),
        unwritable("username"),
    );
}

fn a_job_has_no_auth_id(backend: Backend) {
    let stack = platform(backend);
    stack.seed("users", json!([{"_id": "mailer"}, {"_id": "auth_id"}]));
    let job = stack.user("mailer", &[]);
    assert_eq!(job.ids("bots"), ["b1"]);
    for path in ["users/mailer", "users/auth_id"] {
        stack.refuses(job.patch(path, json!({"email": "new@x"})), no_rule());
    }
}

fn a_runnable_does_not_get_the_rights_of_its_trigger(backend: Backend) {
    let stack = platform(backend);
    let script =
        stack.claiming(json!({"sub": "root", "roles": ["admin"], "act": {"sub": "greeter"}}));
    stack.refuses(script.delete("bots/b2"), no_rule());
    stack.refuses(script.get("notes"), no_rule());
    stack
        .user("root", &["admin"])
        .delete("bots/b2")
        .send()
        .expect(stack.deleted());
}

fn a_tool_has_its_own_capabilities_and_nothing_else(backend: Backend) {
    let stack = platform(backend);
    let tool = stack.user("monitor", &["admin"]);
    tool.create("orders", json!({"item": "ink"}));
    for collection in ["orders", "bots", "notes"] {
        stack.refuses(tool.get(collection), no_rule());
    }
    assert_eq!(stack.user("ann", &[]).count("notes"), 0);
}

fn an_unknown_actor_gets_nothing(backend: Backend) {
    let stack = platform(backend);
    stack.refuses(triggered(&stack, "retired", "ann").get("notes"), no_rule());
}

fn triggered<'a>(stack: &'a Stack, runnable: &str, by: &str) -> Caller<'a> {
    stack.claiming(json!({"sub": by, "act": {"sub": runnable}}))
}

fn platform(backend: Backend) -> Stack {
    let scripts = [
        allow("/models/users/username", "read"),
        filtered(allow("/models/bots/*", "read"), json!({"tags": "npc"})),
        allow("/capabilities/network", "read"),
    ];
    let own_email = filtered(
        allow("/models/users/email", "write"),
        json!({"_id": "auth_id"}),
    );
    seeded(
        backend,
        json!({
            "roles": [
                {"_id": "scripts", "scope": "runnable-default", "permissions": scripts},
                {"_id": "mail", "permissions": [own_email]},
                {"_id": "admin", "permissions": [allow("/*", "*")]},
            ],
            "models": {"notes": {"user": "r"}},
            "tools": [
                {"_id": "greeter", "runnable": true},
                {"_id": "mailer", "runnable": true, "roles": ["mail"]},
                {"_id": "monitor", "capabilities": [{"op": "create", "path": "orders/{any}"}]},
            ],
        }),
    )
}
