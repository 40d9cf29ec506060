//! The letters of `crud` for each group.

use serde_json::{Value, json};

use crate::support::refusal::{no_rule, no_token, unwritable};
use crate::support::shop::admin;
use crate::support::stack::Site;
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
    let site = notes(
        backend,
        json!({"admin": "crud", "owner": "rud", "user": "cr", "all": "r"}),
    );
    let (ann, bob, nobody) = (
        site.user("ann", &[]),
        site.user("bob", &[]),
        site.anonymous(),
    );
    let note = ann.create("notes", json!({"title": "a", "_owner_id": "bob"}));
    assert_eq!(site.field(&note, "_owner_id"), "ann");
    assert_eq!(nobody.list("notes"), site.stored("notes"));
    site.refuses(nobody.post("notes", json!({"title": "b"})), no_token());
    site.refuses(nobody.delete(&note), no_token());
    let missing = format!("notes/{}", oid(9));
    site.cannot_tell(
        bob.patch(&note, json!({"title": "b"})),
        bob.patch(&missing, json!({"title": "b"})),
    );
    site.cannot_tell(bob.delete(&note), bob.delete(&missing));
    ann.put(&note, json!({"title": "b"})).send().expect(200);
    admin(&site)
        .put(&note, json!({"title": "c"}))
        .send()
        .expect(200);
    assert_eq!(
        (site.field(&note, "title"), site.field(&note, "_owner_id")),
        ("c".into(), "ann".into())
    );
    ann.delete(&note).send().expect(204);
}

fn owner_is_a_filter_on_lists_too(backend: Backend) {
    let site = notes(backend, json!({"owner": "RUD", "user": "c"}));
    let (ann, bob) = (site.user("ann", &[]), site.user("bob", &[]));
    let note = ann.create("notes", json!({"title": "a"}));
    site.seed("notes", json!([{"title": "ownerless"}]));
    assert_eq!(ann.list("notes"), [site.document(&note)]);
    assert_eq!((ann.count("notes"), bob.count("notes")), (1, 0));
    site.refuses(
        site.claiming(json!({"name": "no id"})).get("notes"),
        no_rule(),
    );
}

fn no_update_changes_the_owner(backend: Backend) {
    let site = notes(backend, json!({"admin": "crud", "owner": "crud"}));
    let note = site.user("ann", &[]).create("notes", json!({"title": "a"}));
    for caller in [site.user("ann", &[]), admin(&site)] {
        for method in ["PUT", "PATCH"] {
            let write = |owner| {
                caller
                    .request(method, &note)
                    .json(json!({"_owner_id": owner, "title": "b"}))
            };
            site.refuses(write("root"), unwritable("_owner_id"));
            write("ann").send().expect(200);
        }
    }
}

fn an_anonymous_create_has_no_owner(backend: Backend) {
    let site = notes(backend, json!({"all": "c"}));
    site.refuses(
        site.anonymous().post("notes", json!({"_owner_id": "ann"})),
        unwritable("_owner_id"),
    );
    let note = site.anonymous().create("notes", json!({"title": "a"}));
    assert_eq!(site.document(&note).get("_owner_id"), None);
}

fn admin_gets_only_its_letters_and_an_unlisted_model_is_private(backend: Backend) {
    let site = notes(backend, json!({"admin": "r"}));
    assert_eq!(admin(&site).count("notes"), 0);
    site.refuses(admin(&site).post("notes", json!({"title": "a"})), no_rule());
    site.refuses(admin(&site).get("orders"), no_rule());
}

fn a_custom_group_comes_from_the_token_or_from_the_policy(backend: Backend) {
    let policy = json!({"models": {"notes": {"editors": "cr"}}, "users": [{"_id": "ann", "groups": ["editors"]}]});
    let site = Site::new(backend, policy);
    site.user("ann", &[]).create("notes", json!({"title": "a"}));
    assert_eq!(site.user("bob", &["editors"]).count("notes"), 1);
    site.refuses(site.user("cy", &["owner", "all"]).get("notes"), no_rule());
}

fn notes(backend: Backend, groups: Value) -> Site {
    Site::new(backend, json!({"models": {"notes": groups}}))
}
