//! `[tenancy]` confines rules that say nothing of tenants.

use serde_json::{Value, json};

use crate::support::policies::{allow, user_role};
use crate::support::refusal::{forbidden, undeclared_join};
use crate::support::stack::{Caller, Stack};
use crate::support::tracker::*;
use crate::support::{Backend, Kind};

on_every_app!(
    only_shared_collections_and_exempt_roles_cross_tenants,
    every_model_is_confined_and_stamped,
    a_lookup_finds_only_the_tenants_documents,
);

fn everything(role: &str) -> Value {
    let flags =
        json!({"allowManagementRequests": true, "allowBulkDelete": true, "allowBulkPatch": true});
    json!({"roles": [role], "predicate": "path-prefix('/')", "mongo": flags})
}

/// Task 1 is of `acme`, and task 2 of `globex`. So are the users, which are shared.
fn confined(backend: Backend, policy: Value) -> Stack {
    for collection in ["tasks", "users"] {
        // mongoose finds a user only by the text that its schema has for an id.
        let id = |n| {
            if collection == "users" && backend.kind == Kind::Express {
                hex(n).into()
            } else {
                id(n)
            }
        };
        seed(
            &backend,
            collection,
            [
                json!({"_id": id(1)}),
                json!({"_id": id(2), "org": "globex"}),
            ],
        );
    }
    let tenancy = toml::toml! { field = "org" shared = ["users"] exempt_roles = ["batch"] };
    Stack::from_setup(backend, with_policy(policy).set("tenancy", tenancy))
}

fn of<'a>(stack: &'a Stack, org: &str) -> Caller<'a> {
    stack.claiming(json!({"sub": "ann", "roles": ["user"], "org": org}))
}

fn every_model_is_confined_and_stamped(kind: Kind) {
    let actions = ["read", "create", "update", "delete"];
    let permissions =
        actions.map(|action| json!({"role_Id": "user", "collection": "tasks", "action": action}));
    let capabilities = ["read", "write"].map(|op| json!({"op": op, "path": "tasks/{...}"}));
    for policy in [
        json!({"acl": [everything("user")]}),
        user_role([allow("/routes/*", "*"), allow("/models/*", "*")]),
        json!({"models": {"tasks": {"user": "crud"}}}),
        json!({"permissions": permissions}),
        json!({"roles": [{"_id": "user", "capabilities": capabilities}]}),
    ] {
        let stack = confined(backend(kind), policy.clone());
        let ann = of(&stack, "acme");
        assert_eq!(
            (ann.ids("tasks"), ann.count("tasks")),
            (vec![hex(1)], 1),
            "{policy}"
        );
        for method in ["GET", "PATCH", "DELETE"] {
            let [theirs, missing] = [2, 9].map(|n| {
                ann.request(method, &path("tasks", n))
                    .json(json!({"name": "a"}))
            });
            stack.cannot_tell(theirs, missing);
        }
        let new = ann.create("tasks", json!({"org": "globex"}));
        ann.patch(&new, json!({"org": "globex", "name": "a"}))
            .send()
            .expect(200);
        assert_eq!(stack.field(&new, "org"), "acme", "{policy}");
    }
}

fn only_shared_collections_and_exempt_roles_cross_tenants(kind: Kind) {
    let own =
        json!({"role_Id": "clerk", "collection": "users", "action": "read", "tenant_Id": "acme"});
    let policy = json!({"acl": [everything("user"), everything("batch")], "permissions": [own]});
    let stack = confined(backend(kind), policy);
    let (ann, homeless) = (of(&stack, "acme"), stack.user("ann", &["user"]));
    assert_eq!([&ann, &homeless].map(|it| it.count("users")), [2, 2]);
    stack.refuses(
        homeless.get("tasks"),
        forbidden("the token names no tenant, and this collection is not shared"),
    );
    assert_eq!(stack.user("job", &["batch"]).count("tasks"), 2);
    // A tenant's own permission never reaches further, or its root could open a shared collection.
    assert_eq!(caller(&stack, "cat", "clerk").ids("users"), [hex(1)]);
    let undeclared = || undeclared_join("users", "task");
    match kind {
        Kind::Eve => stack.refuses(
            ann.get("users").query("embedded", json!({"task": 1})),
            undeclared(),
        ),
        Kind::Restheart => drop(stack.unchanged_by(ann.delete("tasks")).expect(403)),
        Kind::Restify | Kind::Express => {
            stack.refuses(ann.get("users?populate=task"), undeclared())
        }
        Kind::Feathers | Kind::FastApi => drop(ann.get("users?$populate=task").send().expect(403)),
    }
}

fn a_lookup_finds_only_the_tenants_documents(kind: Kind) {
    let backend = seeded(backend(kind));
    seed(
        &backend,
        "memberships",
        [json!({"org": "globex", "user": "bob", "project": id(GEMINI)})],
    );
    let stack = Stack::from_setup(backend, setup());
    assert_eq!(member(&stack, "bob").ids("tasks"), [hex(LAUNCH)]);
    assert_eq!(
        stack
            .claiming(json!({"sub": "bob", "roles": ["member"], "org": "globex"}))
            .count("tasks"),
        0
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_tenant_is_cast_to_its_type_and_a_file_has_it_among_its_metadata() {
    let tenancy =
        toml::toml! { field = "org" type = "objectId" fields = { organisations = "_id" } };
    let setup = with_policy(json!({"acl": [everything("user")]})).set("tenancy", tenancy);
    let stack = Stack::from_setup(
        Backend::restheart_with(&["scans.files", "organisations"]),
        setup,
    );
    stack.seed("organisations", json!([{"_id": id(1)}, {"_id": id(2)}]));
    let [one, other] = [1, 2].map(|n| of(&stack, &hex(n)));
    assert_eq!(one.ids("organisations"), [hex(1)]);
    let upload = one.request("POST", "scans.files");
    upload
        .multipart(&[("metadata", r#"{"_id": "f"}"#)], &[("file", b"abc")])
        .send()
        .expect(201);
    assert_eq!(
        one.get("scans.files/f").send().json()["metadata"]["org"],
        id(1)
    );
    stack.cannot_tell(
        other.get("scans.files/f/binary"),
        other.get("scans.files/g/binary"),
    );
    of(&stack, "no-id").get("organisations").send().expect(403);
}
