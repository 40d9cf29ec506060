//! Which fields a caller sees and writes differs from one document to the next.

use serde_json::json;

use super::routes::seeded;
use crate::support::policies::{allow, filtered, user_role};
use crate::support::refusal::unwritable;
use crate::support::shop::ann;
use crate::support::stack::{Stack, on_backend};
use crate::support::{Backend, Kind, on_every_backend, plain};

on_every_backend!(
    a_list_shows_my_email_and_nobody_elses,
    a_write_is_judged_by_the_document_that_it_changes,
    a_replace_keeps_what_is_hidden_in_that_document,
    the_fields_of_one_grant_do_not_join_the_documents_of_another,
);
on_every_backend!(but FastApi:
    no_projection_changes_which_emails_are_shown,
    a_query_may_use_only_fields_that_every_document_shows,
);
on_backend!(restheart, Restheart: a_bulk_patch_reaches_only_documents_in_which_its_fields_are_writable);

fn a_list_shows_my_email_and_nobody_elses(backend: Backend) {
    let stack = directory(backend);
    let bob = json!({"_id": "bob", "username": "bob"});
    assert_eq!(
        ann(&stack).list("users"),
        [stack.document("users/ann"), bob.clone()]
    );
    assert_eq!(ann(&stack).read("users/bob"), bob);
    assert_eq!(ann(&stack).count("users"), 2);
}

fn no_projection_changes_which_emails_are_shown(backend: Backend) {
    let stack = directory(backend);
    for (projection, expected) in [
        (
            json!({"email": 1}),
            json!([{"_id": "ann", "email": "ann@x"}, {"_id": "bob"}]),
        ),
        (
            json!({"email": 1, "_id": 0}),
            json!([{"email": "ann@x"}, {}]),
        ),
        (
            json!({"username": 0, "passwordHash": 0}),
            json!([{"_id": "ann", "email": "ann@x"}, {"_id": "bob"}]),
        ),
    ] {
        let get = |path| {
            ann(&stack)
                .get(path)
                .params(stack.projection(projection.clone()))
        };
        let list = get("users").params(stack.sort("username", 1)).send();
        if stack.kind == Kind::Feathers && projection != json!({"email": 1}) {
            // Its `$select` takes only the fields to include.
            list.expect(403);
            continue;
        }
        assert_eq!(json!(stack.documents(&list)), expected, "{projection}");
        assert_eq!(
            plain(&get("users/bob").send().json()),
            expected[1],
            "{projection}"
        );
    }
}

fn a_query_may_use_only_fields_that_every_document_shows(backend: Backend) {
    let stack = directory(backend);
    let by_email = stack.filter(json!({"email": "bob@x"}));
    stack.refuses(
        ann(&stack).get("users").params(by_email),
        stack.hidden_in_filter("email"),
    );
    stack.refuses(
        ann(&stack).get("users").params(stack.sort("email", 1)),
        stack.hidden_in_sort("email"),
    );
    let by_name = ann(&stack)
        .get("users")
        .params(stack.filter(json!({"username": "bob"})));
    assert_eq!(stack.ids(&by_name.send()), ["bob"]);
}

fn a_write_is_judged_by_the_document_that_it_changes(backend: Backend) {
    let stack = directory(backend);
    let both = || json!({"username": "x", "email": "x@x"});
    stack.refuses(ann(&stack).patch("users/bob", both()), unwritable("email"));
    ann(&stack).patch("users/ann", both()).send().expect(200);
    let renamed = ann(&stack)
        .patch("users/bob", json!({"username": "rob"}))
        .send()
        .expect(200);
    assert!(!renamed.text().contains("bob@x"), "{renamed:?}");
    stack.refuses(ann(&stack).post("users", both()), unwritable("email"));
}

fn a_replace_keeps_what_is_hidden_in_that_document(backend: Backend) {
    let stack = directory(backend);
    ann(&stack)
        .put("users/bob", json!({"_id": "bob", "username": "rob"}))
        .send()
        .expect(200);
    let expected =
        json!({"_id": "bob", "username": "rob", "email": "bob@x", "passwordHash": "hash"});
    assert_eq!(stack.document("users/bob"), expected);
}

fn the_fields_of_one_grant_do_not_join_the_documents_of_another(backend: Backend) {
    let stack = seeded(
        backend,
        user_role([
            allow("/routes/*", "*"),
            filtered(allow("/models/bots/name", "*"), json!({"tags": "npc"})),
            filtered(allow("/models/bots/tags", "*"), json!({"owner": "auth_id"})),
        ]),
    );
    let expected = [
        json!({"_id": "b1", "name": "guard"}),
        json!({"_id": "b2", "tags": ["pet"]}),
    ];
    assert_eq!(ann(&stack).list("bots"), expected);
    stack.refuses(
        ann(&stack).patch("bots/b1", json!({"tags": ["x"]})),
        unwritable("tags"),
    );
    stack.refuses(
        ann(&stack).patch("bots/b2", json!({"name": "x"})),
        unwritable("name"),
    );
    ann(&stack)
        .patch("bots/b1", json!({"name": "x"}))
        .send()
        .expect(200);
}

fn a_bulk_patch_reaches_only_documents_in_which_its_fields_are_writable(backend: Backend) {
    let stack = directory(backend);
    let patch = ann(&stack)
        .patch("users/*", json!({"email": "x@x"}))
        .query("filter", "{username:{$ne:''}}");
    assert_eq!(patch.send().expect(200).json()["matched"], 1);
    assert_eq!(
        [
            stack.field("users/ann", "email"),
            stack.field("users/bob", "email")
        ],
        ["x@x", "bob@x"]
    );
}

/// Users have the `username` of everyone, and all of their own record.
fn directory(backend: Backend) -> Stack {
    seeded(
        backend,
        user_role([
            allow("/routes/users/*", "*"),
            allow("/models/users/username", "*"),
            filtered(allow("/models/users/*", "*"), json!({"_id": "auth_id"})),
        ]),
    )
}
