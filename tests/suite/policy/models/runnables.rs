//! Scripts, jobs and service accounts.

use serde_json::json;

use super::routes::seeded;
use crate::support::policies::{allow, filtered};
use crate::support::refusal::{no_rule, not_found, unwritable};
use crate::support::stack::{Site, Visitor};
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
    let site = platform(backend);
    let script = triggered(&site, "greeter", "ann");
    assert_eq!(script.ids("bots"), ["b1"]);
    assert_eq!(
        script.read("users/bob"),
        json!({"_id": "bob", "username": "bob"})
    );
    site.refuses(script.delete("bots/b1"), no_rule());
}

fn auth_id_is_the_entity_that_triggered_the_runnable(backend: Backend) {
    let site = platform(backend);
    let script = triggered(&site, "mailer", "ann");
    script
        .patch("users/ann", json!({"email": "new@x"}))
        .send()
        .expect(200);
    site.refuses(
        script.patch("users/bob", json!({"email": "new@x"})),
        not_found(),
    );
    site.refuses(
        script.patch("users/ann", json!({"username": "x"})),
        unwritable("username"),
    );
}

fn a_job_has_no_auth_id(backend: Backend) {
    let site = platform(backend);
    site.seed("users", json!([{"_id": "mailer"}, {"_id": "auth_id"}]));
    let job = site.user("mailer", &[]);
    assert_eq!(job.ids("bots"), ["b1"]);
    for path in ["users/mailer", "users/auth_id"] {
        site.refuses(job.patch(path, json!({"email": "new@x"})), no_rule());
    }
}

fn a_runnable_does_not_get_the_rights_of_its_trigger(backend: Backend) {
    let site = platform(backend);
    let script =
        site.claiming(json!({"sub": "root", "roles": ["admin"], "act": {"sub": "greeter"}}));
    site.refuses(script.delete("bots/b2"), no_rule());
    site.refuses(script.get("notes"), no_rule());
    site.user("root", &["admin"])
        .delete("bots/b2")
        .send()
        .expect(204);
}

fn a_tool_has_its_own_capabilities_and_nothing_else(backend: Backend) {
    let site = platform(backend);
    let tool = site.user("monitor", &["admin"]);
    tool.create("orders", json!({"item": "ink"}));
    for collection in ["orders", "bots", "notes"] {
        site.refuses(tool.get(collection), no_rule());
    }
    assert_eq!(site.user("ann", &[]).count("notes"), 0);
}

fn an_unknown_actor_gets_nothing(backend: Backend) {
    let site = platform(backend);
    site.refuses(triggered(&site, "retired", "ann").get("notes"), no_rule());
}

fn triggered<'a>(site: &'a Site, runnable: &str, by: &str) -> Visitor<'a> {
    site.claiming(json!({"sub": by, "act": {"sub": runnable}}))
}

fn platform(backend: Backend) -> Site {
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
