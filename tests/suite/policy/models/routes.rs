//! `/models/` permissions behind their `/routes/` gate.

use serde_json::{Value, json};

use crate::support::policies::{allow, deny, filtered, user_role};
use crate::support::refusal::{
    given_away, no_rule, no_token, not_creatable, not_found, unwritable,
};
use crate::support::shop::{admin, ann};
use crate::support::stack::{ANY_UPSTREAM, Stack, on_backend};
use crate::support::{Backend, Setup, on_every_backend, plain};

on_every_backend!(
    a_collection_needs_both_its_route_and_its_model,
    reads_writes_and_deletes_are_granted_apart,
    a_user_has_only_their_own_record,
    a_user_has_only_their_own_properties,
    filters_are_ored_and_none_means_all,
    a_deny_with_a_filter_covers_the_documents_that_match_it,
    a_deny_whose_variable_is_missing_covers_every_document,
    an_anonymous_role_on_all_users_cancels_the_filter_of_the_user_role,
);
on_backend!(restify, Restify: a_handler_is_gated_by_its_route_and_only_its_response_is_masked);

fn a_collection_needs_both_its_route_and_its_model(backend: Backend) {
    let roles = json!([
        {"_id": "route", "permissions": [allow("/routes/bots/*", "get")]},
        {"_id": "model", "permissions": [allow("/models/bots/*", "read")]},
        {"_id": "admin", "permissions": [allow("/*", "*")]},
    ]);
    let stack = seeded(backend, json!({"roles": roles}));
    stack.refuses(stack.user("ann", &["route"]).get("bots"), no_rule());
    stack.refuses(stack.user("ann", &["model"]).get("bots"), no_rule());
    assert_eq!(
        stack.user("ann", &["route", "model"]).list("bots"),
        stack.stored("bots")
    );
    admin(&stack)
        .delete("bots/b1")
        .send()
        .expect(stack.deleted());
}

fn reads_writes_and_deletes_are_granted_apart(backend: Backend) {
    let stack = seeded(
        backend,
        user_role([
            allow("/routes/*", "*"),
            allow("/models/users/username", "read"),
            allow("/models/users/username", "write"),
            allow("/models/users/email", "write"),
            allow("/models/bots/*", "delete"),
        ]),
    );
    let ann = ann(&stack);
    assert_eq!(
        ann.read("users/bob"),
        json!({"_id": "bob", "username": "bob"})
    );
    ann.patch("users/bob", json!({"username": "rob", "email": "r@x"}))
        .send()
        .expect(200);
    assert_eq!(stack.field("users/bob", "email"), "r@x");
    stack.refuses(
        ann.patch("users/bob", json!({"email": "x", "passwordHash": "x"})),
        unwritable("passwordHash"),
    );
    stack.refuses(ann.delete("users/bob"), no_rule());
    stack.refuses(ann.get("bots/b1"), no_rule());
    ann.delete("bots/b1").send().expect(stack.deleted());
}

fn a_user_has_only_their_own_record(backend: Backend) {
    let own = filtered(allow("/models/users/*", "*"), json!({"_id": "auth_id"}));
    let stack = seeded(backend, user_role([allow("/routes/users/*", "*"), own]));
    let ann = ann(&stack);
    assert_eq!(ann.list("users"), [stack.document("users/ann")]);
    ann.patch("users/ann", json!({"email": "new@x"}))
        .send()
        .expect(200);
    for method in ["GET", "PATCH", "DELETE"] {
        let request = |path| ann.request(method, path).json(json!({"email": "x"}));
        stack.cannot_tell(request("users/bob"), request("users/nobody"));
    }
    stack.refuses(ann.post("users", json!({"_id": "cy"})), not_creatable());
    assert_eq!(
        stack
            .user("cy", &["user"])
            .create("users", json!({"_id": "cy"})),
        "users/cy"
    );
    ann.delete("users/ann").send().expect(stack.deleted());
}

fn a_user_has_only_their_own_properties(backend: Backend) {
    let own = filtered(
        allow("/models/user_properties/*", "*"),
        json!({"parent_id": "auth_id"}),
    );
    let stack = seeded(backend, user_role([allow("/routes/*", "*"), own]));
    let (ann, bob) = (ann(&stack), stack.user("bob", &["user"]));
    let property = ann.create(
        "user_properties",
        json!({"parent_id": "ann", "name": "theme"}),
    );
    assert_eq!(
        (ann.count("user_properties"), bob.count("user_properties")),
        (1, 0)
    );
    stack.refuses(
        bob.post("user_properties", json!({"parent_id": "ann"})),
        not_creatable(),
    );
    stack.refuses(
        ann.patch(&property, json!({"parent_id": "bob"})),
        given_away(),
    );
    stack.refuses(bob.delete(&property), not_found());
}

fn filters_are_ored_and_none_means_all(backend: Backend) {
    let bots = || allow("/models/bots/*", "read");
    let role =
        |id, permission| json!({"_id": id, "permissions": [allow("/routes/*", "get"), permission]});
    let roles = [
        role("npcs", filtered(bots(), json!({"tags": "npc"}))),
        role("own", filtered(bots(), json!({"owner": "auth_id"}))),
        role("all", bots()),
    ];
    let stack = seeded(backend, json!({"roles": roles}));
    let seen = |roles| stack.user("ann", roles).ids("bots");
    assert_eq!(seen(&["npcs"]), ["b1"]);
    assert_eq!(seen(&["npcs", "own"]), ["b1", "b2"]);
    assert_eq!(seen(&["npcs", "all"]), ["b1", "b2", "b3"]);
}

fn a_deny_with_a_filter_covers_the_documents_that_match_it(backend: Backend) {
    let stack = seeded(
        backend,
        user_role([
            allow("/*", "*"),
            filtered(deny("/models/bots/*", "*"), json!({"tags": "npc"})),
            filtered(deny("/models/bots/name", "*"), json!({"owner": "bob"})),
        ]),
    );
    let ann = ann(&stack);
    assert_eq!(
        ann.list("bots"),
        [
            stack.document("bots/b2"),
            json!({"_id": "b3", "owner": "bob"})
        ]
    );
    assert_eq!(ann.count("bots"), 2);
    for method in ["GET", "PATCH", "DELETE"] {
        let request = |path| ann.request(method, path).json(json!({"qty": 1}));
        stack.cannot_tell(request("bots/b1"), request("bots/none"));
    }
    stack.refuses(ann.post("bots", json!({"tags": ["npc"]})), not_creatable());
    stack.refuses(
        ann.patch("bots/b3", json!({"name": "x"})),
        unwritable("name"),
    );
    ann.patch("bots/b2", json!({"name": "x"}))
        .send()
        .expect(200);
    ann.create("bots", json!({"tags": ["pet"]}));
}

fn a_deny_whose_variable_is_missing_covers_every_document(backend: Backend) {
    let not_own = filtered(deny("/models/bots/*", "read"), json!({"owner": "auth_id"}));
    let role = json!({"_id": "everyone", "scope": "anonymous", "permissions": [allow("/*", "*"), not_own]});
    let stack = seeded(backend, json!({"roles": [role]}));
    assert_eq!(ann(&stack).ids("bots"), ["b1", "b3"]);
    stack.refuses(stack.anonymous().get("bots"), no_token());
}

/// Grants add up, so this is what such roles mean. `examples/routes` shows how to avoid it.
fn an_anonymous_role_on_all_users_cancels_the_filter_of_the_user_role(backend: Backend) {
    let users = || allow("/models/users/*", "*");
    let roles = json!([
        {"_id": "anonymous", "scope": "anonymous", "permissions": [users()]},
        {"_id": "user", "scope": "user-default", "permissions": [allow("/routes/users/*", "get"), filtered(users(), json!({"_id": "auth_id"}))]},
    ]);
    let stack = seeded(backend, json!({"roles": roles}));
    assert_eq!(ann(&stack).list("users"), stack.stored("users"));
    stack.refuses(stack.anonymous().get("users"), no_token());
}

fn a_handler_is_gated_by_its_route_and_only_its_response_is_masked(backend: Backend) {
    seed(&backend);
    let login = || allow("/routes/users/login", "post");
    let roles = json!([
        {"_id": "named", "permissions": [login(), allow("/models/users/username", "read")]},
        {"_id": "own", "permissions": [login(), filtered(allow("/models/users/email", "read"), json!({"_id": "auth_id"}))]},
        {"_id": "bare", "permissions": [login()]},
        {"_id": "gateless", "permissions": [allow("/models/users/*", "*")]},
    ]);
    let setup = Setup::usual(ANY_UPSTREAM, json!({"roles": roles}));
    let setup =
        setup.append("[[upstream.handlers]]\npath = \"/users/login\"\ncollection = \"users\"");
    let stack = Stack::from_setup(backend, setup);
    let login = |role, name| {
        stack
            .user("ann", &[role])
            .post("users/login", json!({"username": name, "password": "p"}))
    };
    let answer = |role, name| plain(&login(role, name).send().expect(200).json());
    assert_eq!(
        answer("named", "bob"),
        json!({"_id": "bob", "username": "bob"})
    );
    assert_eq!(
        answer("own", "ann"),
        json!({"_id": "ann", "email": "ann@x"})
    );
    assert_eq!(answer("own", "bob"), json!({"_id": "bob"}));
    assert_eq!(answer("bare", "ann"), json!({"_id": "ann"}));
    login("named", "nobody").send().expect(401);
    stack.refuses(login("gateless", "ann"), no_rule());
    stack.refuses(
        stack
            .user("ann", &["named"])
            .post("users/LOGIN", json!({"username": "bob"})),
        crate::support::refusal::Refusal::new(
            400,
            "bad_path",
            "the path differs from a handler's only in letter case",
        ),
    );
    // The backend would hand these to the document whose id is `login`.
    stack.seed("users", json!([{"_id": "login", "email": "a"}]));
    let named = stack.user("ann", &["named"]);
    stack.refuses(named.patch("users/login", json!({"email": "b"})), no_rule());
    stack.refuses(
        named.post("users/%6Cogin", json!({"email": "b"})),
        no_rule(),
    );
}

pub(super) fn seeded(backend: Backend, policy: Value) -> Stack {
    seed(&backend);
    Stack::at_root(backend, policy)
}

pub(super) fn seed(backend: &Backend) {
    let user =
        |id| json!({"_id": id, "username": id, "email": format!("{id}@x"), "passwordHash": "hash"});
    backend.seed("users", json!([user("ann"), user("bob")]));
    let bots = json!([
        {"_id": "b1", "name": "guard", "owner": "cy", "tags": ["npc", "tall"]},
        {"_id": "b2", "name": "cat", "owner": "ann", "tags": ["pet"]},
        {"_id": "b3", "name": "dog", "owner": "bob"},
    ]);
    backend.seed("bots", bots);
}
