//! The letters of `crud` for each group.

use serde_json::{Value, json};

use crate::support::refusal::{no_rule, no_token, unwritable};
use crate::support::shop::admin;
use crate::support::stack::Stack;
use crate::support::{Backend, oid, on_every_backend};

on_every_backend!(
    everyone_reads_users_create_and_owners_edit,
    owner_is_a_filter_on_lists_too,
    no_update_changes_the_owner,
    an_anonymous_create_has_no_owner,
    admin_gets_only_its_letters_and_an_unlisted_model_is_private,
    a_custom_group_comes_from_the_token_or_from_the_policy,
);

fn everyone_reads_users_create_and_owners_edit(backend: Backend) {
    let stack = notes(
        backend,
        json!({"admin": "crud", "owner": "rud", "user": "cr", "all": "r"}),
    );
    let (ann, bob, nobody) = (
        stack.user("ann", &[]),
        stack.user("bob", &[]),
        stack.anonymous(),
    );
    let note = ann.create("notes", json!({"title": "a", "_owner_id": "bob"}));
    assert_eq!(stack.field(&note, "_owner_id"), "ann");
    assert_eq!(nobody.list("notes"), stack.stored("notes"));
    stack.refuses(nobody.post("notes", json!({"title": "b"})), no_token());
    stack.refuses(nobody.delete(&note), no_token());
    let missing = format!("notes/{}", oid(9));
    stack.cannot_tell(
        bob.patch(&note, json!({"title": "b"})),
        bob.patch(&missing, json!({"title": "b"})),
    );
    stack.cannot_tell(bob.delete(&note), bob.delete(&missing));
    ann.put(&note, json!({"title": "b"})).send().expect(200);
    admin(&stack)
        .put(&note, json!({"title": "c"}))
        .send()
        .expect(200);
    assert_eq!(
        (stack.field(&note, "title"), stack.field(&note, "_owner_id")),
        ("c".into(), "ann".into())
    );
    ann.delete(&note).send().expect(stack.deleted());
}

fn owner_is_a_filter_on_lists_too(backend: Backend) {
    let stack = notes(backend, json!({"owner": "RUD", "user": "c"}));
    let (ann, bob) = (stack.user("ann", &[]), stack.user("bob", &[]));
    let note = ann.create("notes", json!({"title": "a"}));
    stack.seed("notes", json!([{"title": "ownerless"}]));
    assert_eq!(ann.list("notes"), [stack.document(&note)]);
    assert_eq!((ann.count("notes"), bob.count("notes")), (1, 0));
    stack.refuses(
        stack.claiming(json!({"name": "no id"})).get("notes"),
        no_rule(),
    );
}

fn no_update_changes_the_owner(backend: Backend) {
    let stack = notes(backend, json!({"admin": "crud", "owner": "crud"}));
    let note = stack
        .user("ann", &[])
        .create("notes", json!({"title": "a"}));
    for caller in [stack.user("ann", &[]), admin(&stack)] {
        for method in ["PUT", "PATCH"] {
            let write = |owner| {
                caller
                    .request(method, &note)
                    .json(json!({"_owner_id": owner, "title": "b"}))
            };
            stack.refuses(write("root"), unwritable("_owner_id"));
            write("ann").send().expect(200);
        }
    }
}

fn an_anonymous_create_has_no_owner(backend: Backend) {
    let stack = notes(backend, json!({"all": "c"}));
    stack.refuses(
        stack.anonymous().post("notes", json!({"_owner_id": "ann"})),
        unwritable("_owner_id"),
    );
    let note = stack.anonymous().create("notes", json!({"title": "a"}));
    assert_eq!(stack.document(&note).get("_owner_id"), None);
}

fn admin_gets_only_its_letters_and_an_unlisted_model_is_private(backend: Backend) {
    let stack = notes(backend, json!({"admin": "r"}));
    assert_eq!(admin(&stack).count("notes"), 0);
    stack.refuses(
        admin(&stack).post("notes", json!({"title": "a"})),
        no_rule(),
    );
    stack.refuses(admin(&stack).get("orders"), no_rule());
}

fn a_custom_group_comes_from_the_token_or_from_the_policy(backend: Backend) {
    let policy = json!({"models": {"notes": {"editors": "cr"}}, "users": [{"_id": "ann", "groups": ["editors"]}]});
    let stack = Stack::new(backend, policy);
    stack
        .user("ann", &[])
        .create("notes", json!({"title": "a"}));
    assert_eq!(stack.user("bob", &["editors"]).count("notes"), 1);
    stack.refuses(stack.user("cy", &["owner", "all"]).get("notes"), no_rule());
}

fn notes(backend: Backend, groups: Value) -> Stack {
    Stack::new(backend, json!({"models": {"notes": groups}}))
}
