//! Which fields a caller sees and writes differs from one document to the next.

use serde_json::json;

use super::routes::seeded;
use crate::support::policies::{allow, filtered, user_role};
use crate::support::refusal::{hidden_field, unwritable};
use crate::support::shop::ann;
use crate::support::stack::{Site, on_backend};
use crate::support::{Backend, on_every_backend, plain};

on_every_backend!(
    a_list_shows_my_email_and_nobody_elses,
    no_projection_changes_which_emails_are_shown,
    a_query_may_use_only_fields_that_every_document_shows,
    a_write_is_judged_by_the_document_that_it_changes,
    a_replace_keeps_what_is_hidden_in_that_document,
    the_fields_of_one_grant_do_not_join_the_documents_of_another,
);
on_backend!(restheart, Restheart: a_bulk_patch_reaches_only_documents_in_which_its_fields_are_writable);

fn a_list_shows_my_email_and_nobody_elses(backend: Backend) {
    let site = directory(backend);
    let bob = json!({"_id": "bob", "username": "bob"});
    assert_eq!(
        ann(&site).list("users"),
        [site.document("users/ann"), bob.clone()]
    );
    assert_eq!(ann(&site).read("users/bob"), bob);
    assert_eq!(ann(&site).count("users"), 2);
}

fn no_projection_changes_which_emails_are_shown(backend: Backend) {
    let site = directory(backend);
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
            ann(&site)
                .get(path)
                .params(site.projection(projection.clone()))
        };
        let list = get("users").params(site.sort("username", 1)).send();
        assert_eq!(json!(site.documents(&list)), expected, "{projection}");
        assert_eq!(
            plain(&get("users/bob").send().json()),
            expected[1],
            "{projection}"
        );
    }
}

fn a_query_may_use_only_fields_that_every_document_shows(backend: Backend) {
    let site = directory(backend);
    let by_email = site.filter(json!({"email": "bob@x"}));
    let name = by_email[0].0;
    site.refuses(
        ann(&site).get("users").params(by_email),
        hidden_field(name, "email"),
    );
    site.refuses(
        ann(&site).get("users").params(site.sort("email", 1)),
        hidden_field("sort", "email"),
    );
    let by_name = ann(&site)
        .get("users")
        .params(site.filter(json!({"username": "bob"})));
    assert_eq!(site.ids(&by_name.send()), ["bob"]);
}

fn a_write_is_judged_by_the_document_that_it_changes(backend: Backend) {
    let site = directory(backend);
    let both = || json!({"username": "x", "email": "x@x"});
    site.refuses(ann(&site).patch("users/bob", both()), unwritable("email"));
    ann(&site).patch("users/ann", both()).send().expect(200);
    let renamed = ann(&site)
        .patch("users/bob", json!({"username": "rob"}))
        .send()
        .expect(200);
    assert!(!renamed.text().contains("bob@x"), "{renamed:?}");
    site.refuses(ann(&site).post("users", both()), unwritable("email"));
}

fn a_replace_keeps_what_is_hidden_in_that_document(backend: Backend) {
    let site = directory(backend);
    ann(&site)
        .put("users/bob", json!({"_id": "bob", "username": "rob"}))
        .send()
        .expect(200);
    let expected =
        json!({"_id": "bob", "username": "rob", "email": "bob@x", "passwordHash": "hash"});
    assert_eq!(site.document("users/bob"), expected);
}

fn the_fields_of_one_grant_do_not_join_the_documents_of_another(backend: Backend) {
    let site = seeded(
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
    assert_eq!(ann(&site).list("bots"), expected);
    site.refuses(
        ann(&site).patch("bots/b1", json!({"tags": ["x"]})),
        unwritable("tags"),
    );
    site.refuses(
        ann(&site).patch("bots/b2", json!({"name": "x"})),
        unwritable("name"),
    );
    ann(&site)
        .patch("bots/b1", json!({"name": "x"}))
        .send()
        .expect(200);
}

fn a_bulk_patch_reaches_only_documents_in_which_its_fields_are_writable(backend: Backend) {
    let site = directory(backend);
    let patch = ann(&site)
        .patch("users/*", json!({"email": "x@x"}))
        .query("filter", "{username:{$ne:''}}");
    assert_eq!(patch.send().expect(200).json()["matched"], 1);
    assert_eq!(
        [
            site.field("users/ann", "email"),
            site.field("users/bob", "email")
        ],
        ["x@x", "bob@x"]
    );
}

/// Users have the `username` of everyone, and all of their own record.
fn directory(backend: Backend) -> Site {
    seeded(
        backend,
        user_role([
            allow("/routes/users/*", "*"),
            allow("/models/users/username", "*"),
            filtered(allow("/models/users/*", "*"), json!({"_id": "auth_id"})),
        ]),
    )
}
