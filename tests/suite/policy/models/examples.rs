//! The folders under `examples/` do what their comments say.

use std::fs;
use std::path::Path;

use serde_json::json;

use crate::support::refusal::{no_rule, no_token, not_creatable, not_found, unwritable};
use crate::support::stack::Stack;
use crate::support::{Backend, SECRET, Setup, on_every_backend};

on_every_backend!(acl, crud_groups, permissions, capabilities, routes,);

#[test]
fn every_example_passes_check_without_a_warning() {
    for name in [
        "acl",
        "routes",
        "crud-groups",
        "permissions",
        "capabilities",
    ] {
        let outcome = as_shipped(name, |config| config).run(&["check"]);
        assert_eq!((outcome.code, outcome.stderr.as_str()), (0, ""), "{name}");
    }
}

fn acl(backend: Backend) {
    let stack = Stack::from_setup(backend, example("acl"));
    let (ann, bob, staff) = (
        stack.user("ann", &["customer"]),
        stack.user("bob", &["customer"]),
        stack.user("sam", &["staff"]),
    );
    let order = ann.create("orders", json!({"item": "tea", "qty": 1}));
    stack.refuses(
        ann.post("orders", json!({"item": "tea", "internalNotes": "paid"})),
        no_rule(),
    );
    ann.patch(&order, json!({"qty": 2})).send().expect(200);
    stack.refuses(bob.patch(&order, json!({"qty": 3})), not_found());
    staff
        .patch(&order, json!({"status": "sent", "internalNotes": "late"}))
        .send()
        .expect(200);
    stack.refuses(ann.patch(&order, json!({"qty": 3})), not_found());
    let seen = ann.read(&order);
    assert_eq!(
        (&seen["status"], seen.get("internalNotes")),
        (&json!("sent"), None)
    );
    assert_eq!(
        (bob.count("orders"), stack.anonymous().count("products")),
        (0, 0)
    );
}

fn routes(backend: Backend) {
    super::routes::seed(&backend);
    let stack = Stack::from_setup(backend, example("routes"));
    let ann = stack.user("ann", &[]);
    let expected = [
        json!({"_id": "ann", "username": "ann", "email": "ann@x"}),
        json!({"_id": "bob", "username": "bob"}),
    ];
    assert_eq!(ann.list("users"), expected);
    stack.refuses(
        ann.get("users").params(stack.sort("email", 1)),
        stack.hidden_in_sort("email"),
    );
    ann.patch("users/ann", json!({"email": "new@x"}))
        .send()
        .expect(200);
    stack.refuses(
        ann.patch("users/ann", json!({"passwordHash": "x"})),
        unwritable("passwordHash"),
    );
    stack.refuses(ann.patch("users/bob", json!({"email": "x"})), no_rule());
    stack.refuses(stack.anonymous().get("users"), no_token());
    assert_eq!(stack.anonymous().ids("bots"), ["b1"]);
    assert_eq!(
        stack
            .user("root", &["admin"])
            .read("users/bob")
            .get("passwordHash"),
        None
    );
    let script = stack.claiming(json!({"sub": "bob", "act": {"sub": "welcome-mail"}}));
    assert_eq!(
        script.list("users"),
        [json!({"_id": "bob", "email": "bob@x"})]
    );
}

fn crud_groups(backend: Backend) {
    let stack = Stack::from_setup(backend, example("crud-groups"));
    let (ann, bob, erin) = (
        stack.user("ann", &[]),
        stack.user("bob", &[]),
        stack.user("erin", &[]),
    );
    let (topic, note) = (
        ann.create("topics", json!({"title": "a"})),
        ann.create("notes", json!({"title": "a"})),
    );
    assert_eq!(
        (
            stack.anonymous().count("topics"),
            ann.count("notes"),
            bob.count("notes")
        ),
        (1, 1, 0)
    );
    stack.refuses(bob.delete(&topic), not_found());
    stack.refuses(erin.delete(&note), not_found());
    erin.delete(&topic).send().expect(stack.deleted());
}

fn permissions(backend: Backend) {
    let stack = Stack::from_setup(backend, example("permissions"));
    let caller =
        |id, role, tenant| stack.claiming(json!({"sub": id, "roles": [role], "tenant_Id": tenant}));
    let (ann, bob) = (
        caller("ann", "seller", "acme"),
        caller("bob", "buyer", "acme"),
    );
    let product = ann.create(
        "products",
        json!({"name": "tea", "price": 5, "created_by": "ann"}),
    );
    stack.refuses(
        ann.post("products", json!({"price": 5, "created_by": "bob"})),
        not_creatable(),
    );
    assert_eq!(bob.count("products"), 0);
    ann.patch(&product, json!({"status": "listed"}))
        .send()
        .expect(200);
    let id = stack.field(&product, "_id");
    assert_eq!(
        bob.list("products"),
        [json!({"_id": id, "name": "tea", "price": 5})]
    );
    assert_eq!(caller("cy", "buyer", "bolt").count("products"), 0);
    ann.delete(&product).send().expect(stack.deleted());
}

fn capabilities(backend: Backend) {
    backend.seed("profiles", json!([{"_id": "ann"}, {"_id": "bob"}]));
    let stack = Stack::from_setup(backend, example("capabilities"));
    let (ann, tool) = (
        stack.user("ann", &["member"]),
        stack.user("status-bot", &[]),
    );
    let topic = ann.create("topics", json!({"title": "a"}));
    tool.create("topics", json!({"title": "b"}));
    assert_eq!(ann.count("topics"), 2);
    stack.refuses(tool.get("topics"), no_rule());
    stack.refuses(ann.delete(&topic), no_rule());
    stack
        .user("mo", &["moderator"])
        .delete(&topic)
        .send()
        .expect(stack.deleted());
    ann.patch("profiles/ann", json!({"name": "Ann"}))
        .send()
        .expect(200);
    stack.refuses(ann.get("profiles/bob"), no_rule());
    assert_eq!(stack.user("dee", &[]).count("profiles"), 2);
}

/// The tests' tokens have no audience.
fn example(name: &str) -> Setup {
    as_shipped(name, |config| config.replace("audience =", "# audience ="))
}

fn as_shipped(name: &str, edit: fn(String) -> String) -> Setup {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("examples")
        .join(name);
    let read = |file| fs::read_to_string(folder.join(file)).unwrap();
    let setup = Setup::new(&edit(read("gateway.toml"))).file("policy.yaml", read("policy.yaml"));
    setup.env("JWT_SECRET", SECRET)
}
