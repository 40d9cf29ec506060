//! Fields that a backend joins in or computes by itself.

use serde_json::{Value, json};

use super::*;

fn with_author(backend: Backend) -> Backend {
    backend.seed(
        "people",
        json!([{"_id": {"$oid": oid(7)}, "salary": "secret"}]),
    );
    let part = json!({"_id": {"$oid": oid(8)}, "name": "bolt"});
    seeded(
        backend,
        json!([{"owner": "ann", "author": {"$oid": oid(7)}, "part": part}]),
    )
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_document_that_is_joined_unasked_shows_only_its_id() {
    let relation = json!({"resource": "people", "embeddable": true});
    let schema = json!({
        "owner": {"type": "string"}, "part": {"type": "dict"},
        "author": {"type": "objectid", "data_relation": relation},
    });
    let people = json!({"DOMAIN": {"people": {"schema": {"salary": {"type": "string"}}}}});
    let models = json!({"models": {
        "people": {"schema": {"salary": "String"}},
        "items": {
            "schema": {"owner": "String", "part": "Mixed", "author": {"type": "ObjectId", "ref": "people"}},
            "populate": "author",
        },
    }});
    let by_author = under(json!({"readFilter": {"author": {"$oid": oid(7)}}}));
    for policy in [own_items(), by_author] {
        for backend in [
            eve_with(
                people.clone(),
                schema.clone(),
                json!({"embedded_fields": ["author"]}),
            ),
            Backend::app(Kind::Restify, models.clone()),
        ] {
            let site = site(with_author(backend), policy.clone());
            for shown in [
                ann(&site).read(&item(1)),
                ann(&site).list("items").remove(0),
            ] {
                assert_eq!(shown["author"], json!({"_id": oid(7)}));
                assert_eq!(shown["part"], json!({"_id": oid(8), "name": "bolt"}));
            }
            site.gateway.stderr().wait_for("`embedded_fields`");
        }
    }
}

fn with_virtual(lean: bool, is_strict: bool) -> Backend {
    let model = json!({
        "virtuals": {"hint": "pin"}, "serve": {"lean": lean},
        "options": {"toJSON": {"virtuals": true}, "toObject": {"virtuals": true}, "strictQuery": is_strict},
    });
    let backend = mongoose(json!({"note": "String", "pin": "String"}), model);
    seeded(backend, json!([{"note": "n", "pin": "1234"}]))
}

fn keys(document: &Value) -> Vec<&str> {
    let mut keys = Vec::from_iter(document.as_object().unwrap().keys().map(String::as_str));
    keys.retain(|key| !key.starts_with('_') && *key != "id");
    keys
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_virtual_does_not_show_a_hidden_field() {
    for (lean, is_strict) in [(true, false), (false, false), (false, true)] {
        let site = site(with_virtual(lean, is_strict), hiding("pin"));
        let patched = ann(&site).patch(&item(1), json!({"note": "m"})).send();
        assert_eq!(keys(&patched.expect(200).json()), ["note"]);
        assert_eq!(keys(&ann(&site).read(&item(1))), ["note"]);
        assert_eq!(keys(&ann(&site).list("items")[0]), ["note"]);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_field_that_an_eve_hook_computes_does_not_show_a_hidden_one() {
    let schema = json!({"note": {"type": "string"}, "pin": {"type": "string"}});
    let backend = eve_with(
        json!({"HOOKS": {"computed": {"hint": "pin"}}}),
        schema,
        json!({}),
    );
    let site = site(
        seeded(backend, json!([{"note": "n", "pin": "1234"}])),
        hiding("pin"),
    );
    assert_eq!(keys(&ann(&site).read(&item(1))), ["note"]);
    assert_eq!(keys(&ann(&site).list("items")[0]), ["note"]);
    site.gateway
        .stderr()
        .wait_for("`upstream.schema.items.types`");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_virtual_is_shown_if_it_is_declared_or_listed_or_nothing_is_hidden() {
    let backend = || with_virtual(false, false);
    for site in [
        site_with(
            backend(),
            hiding("note"),
            "schema.items.types.hint",
            "string",
        ),
        site(
            backend(),
            under(json!({"projectResponse": {"_id": 1, "hint": 1}})),
        ),
        site(backend(), under(json!({"readFilter": {"note": "n"}}))),
    ] {
        assert_eq!(ann(&site).read(&item(1))["hint"], "1234");
    }
}
