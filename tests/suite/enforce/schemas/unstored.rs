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
        let embedding = json!({"embedded_fields": ["author"]});
        for (backend, setting) in [
            (
                eve_with(people.clone(), schema.clone(), embedding),
                "`embedded_fields`",
            ),
            (Backend::app(Kind::Restify, models.clone()), "`populate`"),
        ] {
            let stack = stack(with_author(backend), policy.clone());
            for shown in [
                ann(&stack).read(&item(1)),
                ann(&stack).list("items").remove(0),
            ] {
                assert_eq!(shown["author"], json!({"_id": oid(7)}));
                assert_eq!(shown["part"], json!({"_id": oid(8), "name": "bolt"}));
            }
            stack.gateway.stderr().wait_for(setting);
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
        let stack = stack(with_virtual(lean, is_strict), hiding("pin"));
        let patched = ann(&stack).patch(&item(1), json!({"note": "m"})).send();
        assert_eq!(keys(&patched.expect(200).json()), ["note"]);
        assert_eq!(keys(&ann(&stack).read(&item(1))), ["note"]);
        assert_eq!(keys(&ann(&stack).list("items")[0]), ["note"]);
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
    let stack = stack(
        seeded(backend, json!([{"note": "n", "pin": "1234"}])),
        hiding("pin"),
    );
    assert_eq!(keys(&ann(&stack).read(&item(1))), ["note"]);
    assert_eq!(keys(&ann(&stack).list("items")[0]), ["note"]);
    stack
        .gateway
        .stderr()
        .wait_for("`upstream.schema.items.types`");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_virtual_is_shown_if_it_is_declared_or_listed_or_nothing_is_hidden() {
    let backend = || with_virtual(false, false);
    for stack in [
        stack_with(
            backend(),
            hiding("note"),
            "schema.items.types.hint",
            "string",
        ),
        stack(
            backend(),
            under(json!({"projectResponse": {"_id": 1, "hint": 1}})),
        ),
        stack(backend(), under(json!({"readFilter": {"note": "n"}}))),
    ] {
        assert_eq!(ann(&stack).read(&item(1))["hint"], "1234");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_join_is_found_without_its_id_and_beside_an_older_copy() {
    let author = json!({"type": "ObjectId", "ref": "people"});
    for populate in [
        json!("author"),
        json!({"path": "author", "select": "-_id salary"}),
    ] {
        let models = json!({"models": {
            "people": {"schema": {"salary": "String"}},
            "items": {"schema": {"owner": "String", "author": author}, "populate": populate},
        }});
        let backend = with_author(Backend::app(Kind::Restify, models));
        let copy = json!({"_id": {"$oid": oid(9)}, "salary": "old"});
        backend.seed("items", json!([{"owner": "bob", "author": copy}]));
        let stack = stack(backend, own_items());
        let shown = ann(&stack).read(&item(1));
        assert!(!shown.to_string().contains("secret"), "{shown}");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_subdocument_that_is_stored_without_an_id_is_no_join() {
    let schema = json!({"owner": "String", "address": {"$schema": {"city": "String"}}});
    let backend = seeded(mongoose(schema, json!({})), json!([{"owner": "ann"}]));
    let stack = stack(backend, own_items());
    let patch = ann(&stack).patch(&item(1), json!({"address": {"city": "Oslo"}}));
    assert_eq!(patch.send().expect(200).json()["address"]["city"], "Oslo");
    let created = ann(&stack).create("items", json!({"address": {"city": "Rome"}}));
    assert_eq!(ann(&stack).read(&created)["address"]["city"], "Rome");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_embedded_document_stays_whole_where_eve_cannot_be_asked() {
    let schema = json!({"owner": {"type": "string"}, "part": {"type": "dict"}});
    let backend = eve(schema, json!({"allowed_filters": ["owner", "_id"]}));
    let stack = stack(with_author(backend), own_items());
    assert_eq!(ann(&stack).read(&item(1))["part"]["name"], "bolt");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_old_field_under_its_name_does_not_make_a_virtual_show() {
    let text = json!({"type": "string"});
    let hooks = json!({"HOOKS": {"computed": {"hint": "pin"}}});
    let model = json!({
        "virtuals": {"hint": "pin"}, "serve": {"lean": false},
        "options": {"toJSON": {"virtuals": true}, "toObject": {"virtuals": true}},
    });
    let new = json!({"note": "n", "pin": "1234"});
    for old in [
        json!({"hint": "old"}),
        json!({"hint": "1234", "pin": "1234"}),
    ] {
        for first in [1, 2] {
            for backend in [
                eve_with(
                    hooks.clone(),
                    json!({"note": text, "pin": text, "hint": text}),
                    json!({}),
                ),
                mongoose(json!({"note": "String", "pin": "String"}), model.clone()),
            ] {
                let stack = stack(seeded(backend, json!([old, new])), hiding("pin"));
                let ann = ann(&stack);
                let shown = json!([ann.read(&item(first)), ann.list("items")]);
                assert!(!shown.to_string().contains("1234"), "{shown}");
                assert_eq!(keys(&ann.read(&item(2))), ["note"]);
            }
        }
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_field_that_is_always_loaded_or_has_a_default_is_no_virtual() {
    let members = json!({"pin": "String", "size": {"type": "Number", "default": 1}});
    let schema = json!({
        "note": {"type": "String", "select": true}, "nested": members,
        "one": {"$schema": members}, "many": [{"$schema": members}],
    });
    let model = json!({"serve": {"lean": false}, "options": {"toJSON": {"virtuals": true}}});
    let part = json!({"pin": "1234", "size": 1});
    let document = json!({"note": "n", "nested": part, "one": part, "many": [part]});
    let mask = json!({"projectResponse": {"nested.pin": 0, "one.pin": 0, "many.pin": 0}});
    let stack = stack(
        seeded(mongoose(schema, model), json!([document])),
        under(mask),
    );
    let shown = ann(&stack).read(&item(1));
    assert_eq!(shown["note"], "n");
    for part in [&shown["nested"], &shown["one"], &shown["many"][0]] {
        assert_eq!(part["size"], 1, "{shown}");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_old_copy_in_the_callers_own_document_does_not_make_a_join_show() {
    let author = json!({"type": "ObjectId", "ref": "people"});
    let models = json!({"models": {
        "people": {"schema": {"salary": "String"}},
        "items": {"schema": {"owner": "String", "author": author}, "populate": "author"},
    }});
    let backend = with_author(Backend::app(Kind::Restify, models));
    let copy = json!({"_id": {"$oid": oid(7)}, "salary": "old"});
    backend.seed(
        "items",
        json!([{"_id": {"$oid": oid(2)}, "owner": "ann", "author": copy}]),
    );
    let stack = stack(backend, own_items());
    for number in [2, 1] {
        assert_eq!(
            ann(&stack).read(&item(number))["author"],
            json!({"_id": oid(7)})
        );
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_old_copy_does_not_make_a_populated_virtual_show() {
    let person =
        json!({"ref": "people", "localField": "author", "foreignField": "_id", "justOne": true});
    for lean in [true, false] {
        let models = json!({"models": {
            "people": {"schema": {"salary": "String"}},
            "items": {
                "schema": {"owner": "String", "author": "ObjectId", "part": "Mixed"},
                "virtuals": {"person": person}, "populate": "person", "serve": {"lean": lean},
                "options": {"toJSON": {"virtuals": true}, "toObject": {"virtuals": true}},
            },
        }});
        let backend = with_author(Backend::app(Kind::Restify, models));
        let copy = json!({"_id": {"$oid": oid(7)}, "salary": "old"});
        let old = json!({"_id": {"$oid": oid(2)}, "owner": "ann", "author": {"$oid": oid(7)}, "person": copy});
        backend.seed("items", json!([old]));
        let stack = stack(backend, own_items());
        for number in [2, 1] {
            let shown = ann(&stack).read(&item(number));
            assert_eq!(shown["person"], json!({"_id": oid(7)}));
        }
        assert_eq!(ann(&stack).read(&item(1))["part"]["name"], "bolt");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_old_copy_does_not_make_a_virtual_of_a_visible_and_a_hidden_field_show() {
    let model = json!({
        "virtuals": {"label": ["note", "pin"]}, "serve": {"lean": false},
        "options": {"toJSON": {"virtuals": true}, "toObject": {"virtuals": true}},
    });
    let backend = mongoose(json!({"note": "String", "pin": "String"}), model);
    let documents = json!([{"note": "n", "pin": "1234"}, {"label": "old"}]);
    let stack = stack(seeded(backend, documents), hiding("pin"));
    assert_eq!(keys(&ann(&stack).read(&item(1))), ["note"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_stored_document_is_no_join_where_eve_ignores_an_exclusion() {
    let part = json!({"_id": {"$oid": oid(8)}, "name": "bolt", "_updated": "then"});
    let document = json!({"owner": "ann", "part": part, "box": {"size": 1, "part": part}});
    let schema =
        json!({"owner": {"type": "string"}, "part": {"type": "dict"}, "box": {"type": "dict"}});
    for resource in [
        json!({}),
        json!({"allow_unknown": true}),
        json!({"projection": false}),
    ] {
        let backend = eve_with(json!({}), schema.clone(), resource);
        let stack = stack(seeded(backend, json!([document])), own_items());
        let shown = ann(&stack).read(&item(1));
        assert_eq!(shown["part"]["name"], "bolt");
        assert_eq!(shown["box"]["part"]["name"], "bolt");
    }
}

fn reading(permissions: Value) -> Value {
    let complete = |mut permission: Value| {
        permission["path"] =
            format!("/models/items/{}", permission["path"].as_str().unwrap()).into();
        permission["action"] = "read".into();
        permission
    };
    let mut permissions = Vec::from_iter(
        permissions
            .as_array()
            .unwrap()
            .iter()
            .cloned()
            .map(complete),
    );
    permissions.push(json!({"path": "/routes/*", "action": "*", "allow": true}));
    json!({"roles": [{"_id": "user", "permissions": permissions}]})
}

fn with_hint(name: &str, has_id: bool, documents: Value) -> Backend {
    let model = json!({
        "virtuals": {name: "pin"}, "serve": {"lean": false},
        "options": {"toJSON": {"virtuals": true}, "toObject": {"virtuals": true}, "id": has_id},
    });
    let schema = json!({"owner": "String", "note": "String", "pin": "String", "profile": {"city": "String"}});
    seeded(mongoose(schema, model), documents)
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_nested_virtual_is_left_out_and_its_neighbours_stay() {
    let new = json!({"pin": "1234", "profile": {"city": "Oslo"}});
    let old = json!({"profile": {"city": "Rome", "hint": "old"}});
    let only_profile = reading(json!([{"path": "profile", "allow": true}]));
    for has_id in [true, false] {
        for documents in [json!([new]), json!([new, old])] {
            for policy in [hiding("pin"), only_profile.clone()] {
                let stack = stack(with_hint("profile.hint", has_id, documents.clone()), policy);
                for shown in [
                    ann(&stack).list("items").remove(0),
                    ann(&stack).read(&item(1)),
                ] {
                    assert_eq!(shown["profile"], json!({"city": "Oslo"}));
                }
            }
        }
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_old_copy_does_not_make_a_virtual_show_where_grants_differ_by_document() {
    let policy = reading(json!([
        {"path": "*", "allow": true, "filter": {"owner": "auth_id"}},
        {"path": "note", "allow": true},
        {"path": "pin", "allow": false},
    ]));
    let documents =
        json!([{"owner": "ann", "note": "n", "pin": "1234"}, {"note": "m", "hint": "old"}]);
    let stack = stack(with_hint("hint", true, documents), policy);
    let shown = json!([ann(&stack).read(&item(1)), ann(&stack).list("items")]);
    assert!(!shown.to_string().contains("1234"), "{shown}");
    assert_eq!([&shown[0]["owner"], &shown[1][1]["note"]], ["ann", "m"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_list_shows_what_each_of_many_undecided_grants_gives() {
    let grant = |n| json!({"path": "*", "allow": true, "filter": {"project": {"$oid": oid(n)}}});
    let mut permissions = Vec::from_iter((1..=40).map(grant));
    permissions.push(json!({"path": "note", "allow": true}));
    let documents = (1..=40).map(|n| json!({"project": {"$oid": oid(n)}, "pin": "1234"}));
    let schema = json!({"project": "ObjectId", "note": "String", "pin": "String"});
    let backend = seeded(mongoose(schema, json!({})), documents.collect());
    let stack = stack(backend, reading(permissions.into()));
    let shown = ann(&stack).list("items");
    assert_eq!(shown.iter().filter(|it| it["pin"] == "1234").count(), 40);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_mask_leaves_bytes_maps_and_subdocuments_as_they_are_served() {
    let schema = json!({
        "pin": "String", "bytes": "Buffer", "notes": {"type": "Map", "of": "String"},
        "lines": [{"qty": "Number", "tags": ["String"]}], "extra": "Mixed",
    });
    let document = json!({
        "pin": "1234", "bytes": {"$binary": {"base64": "AQI=", "subType": "00"}},
        "notes": {"a b": "c"}, "lines": [{"_id": {"$oid": oid(9)}, "qty": 1}],
        "extra": {"grid": [[{"x": 1}]], "0": null, "deep": {"er": {}}},
    });
    for (lean, is_strict) in [(true, false), (false, false), (true, true), (false, true)] {
        let model = json!({"serve": {"lean": lean}, "options": {"strictQuery": is_strict}});
        let served = |policy| {
            let backend = seeded(mongoose(schema.clone(), model.clone()), json!([document]));
            ann(&stack(backend, policy)).read(&item(1))
        };
        let mut whole = served(under(json!({})));
        whole.as_object_mut().unwrap().remove("pin");
        assert_eq!(served(hiding("pin")), whole, "{model}");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_mask_leaves_a_map_whose_keys_differ_in_every_document() {
    let document = |n| json!({"pin": "1234", "likes": {format!("user{n}"): "yes"}});
    let schema = json!({"pin": "String", "likes": {"type": "Map", "of": "String"}});
    let options = json!({"virtuals": true, "flattenMaps": true});
    let with_virtuals =
        json!({"serve": {"lean": false}, "options": {"toJSON": options, "toObject": options}});
    for model in [json!({}), with_virtuals] {
        let backend = seeded(
            mongoose(schema.clone(), model),
            (0..100).map(document).collect(),
        );
        let shown = json!(ann(&stack(backend, hiding("pin"))).list("items"));
        assert_eq!(shown.to_string().matches("yes").count(), 100);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_nested_virtual_is_left_out_of_a_writes_answer_though_no_list_has_it() {
    let model = json!({
        "virtuals": {"profile.hint": "pin"},
        "options": {"toJSON": {"virtuals": true}, "toObject": {"virtuals": true}, "id": false},
    });
    let schema = json!({"note": "String", "pin": "String", "profile": {"city": "String"}});
    let documents = json!([{"pin": "1234", "profile": {"city": "Oslo"}}]);
    let stack = stack(seeded(mongoose(schema, model), documents), hiding("pin"));
    let answer = ann(&stack)
        .patch(&item(1), json!({"note": "new"}))
        .send()
        .expect(200);
    assert_eq!(answer.json()["profile"], json!({"city": "Oslo"}));
}
