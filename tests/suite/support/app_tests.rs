//! The apps that tests describe are built as described: other tests rest on that.

use serde_json::json;

use super::{Backend, Kind, oid};

const UUID: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_eve_app_has_its_own_types_hooks_and_tokens() {
    let schema = json!({
        "cost": {"type": "decimal"},
        "key": {"type": "uuid", "coerce": "uuid"},
        "login": {"type": "dict", "schema": {"password": {"type": "string"}}},
    });
    let eve = Backend::app(
        Kind::Eve,
        json!({
            "DOMAIN": {"orders": {"schema": schema}},
            "ITEMS": "rows",
            "HOOKS": {"hash": "login.password", "computed": {"price": "cost"}},
            "TOKENS": ["t"],
        }),
    );
    let body = json!({"cost": "1.50", "key": UUID, "login": {"password": "p"}});
    eve.direct.post("/orders").json(&body).send().expect(401);
    let id = eve.created_id(&eve.direct.post("/orders").bearer("t").json(body).send());
    let stored = eve.stored_canonical("orders", &id).unwrap();
    assert_eq!(stored["cost"], json!({"$numberDecimal": "1.50"}));
    assert_eq!(stored["key"]["$binary"]["subType"], "04");
    assert_eq!(stored["login"]["password"], "hashed(p)");
    let row = &eve.direct.get("/orders").bearer("t").send().json()["rows"][0];
    assert_eq!([&row["price"], &row["key"]], ["1.50", UUID]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_restify_app_has_its_own_types_hooks_and_joins() {
    let orders = json!({
        "schema": {
            "_id": "Number",
            "n": {"type": "Int32", "default": 3},
            "flags": {"type": "Map", "of": "Boolean"},
            "by": {"type": "ObjectId", "ref": "users"},
            "login": {"$schema": {"password": "String"}, "$options": {"_id": false}},
            "tags": {"type": ["String"], "default": "$undefined"},
        },
        "options": {"toJSON": {"virtuals": true}, "id": false, "versionKey": false},
        "virtuals": {"count": "n"},
        "populate": "by",
        "serve": {"outputFn": {"envelope": "data"}, "preUpdate": {"hash": "login.password"}},
    });
    let users = json!({"schema": {"key": "UUID"}});
    let models = json!({"models": {"orders": orders, "users": users}});
    let restify = Backend::app(Kind::Restify, models);
    restify.seed(
        "users",
        json!([{"_id": {"$oid": oid(1)}, "key": {"$uuid": UUID}}]),
    );
    let (list, item) = (restify.path("orders"), restify.item_path("orders", "7"));
    let body = json!({"_id": 7, "by": oid(1), "flags": {"a": true}});
    restify.direct.post(list).json(body).send().expect(201);
    let change = json!({"login": {"password": "p"}});
    restify.direct.patch(&item).json(change).send().expect(200);
    let stored = json!({
        "_id": {"$numberInt": "7"}, "n": {"$numberInt": "3"}, "flags": {"a": true},
        "by": {"$oid": oid(1)}, "login": {"password": "hashed(p)"},
    });
    assert_eq!(restify.stored_canonical("orders", "7"), Some(stored));
    let read = restify.direct.get(&item).send().json();
    assert_eq!(read["data"]["by"]["_id"], oid(1));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn restify_apps_keep_their_private_fields_apart() {
    let apps = [json!(["pin"]), json!([])].map(|private| {
        let model = json!({"schema": {"pin": "String"}, "serve": {"private": private}});
        let app = Backend::app(Kind::Restify, json!({"models": {"cards": model}}));
        app.seed("cards", json!([{"pin": "1"}]));
        app.direct.get(app.path("cards")).send().expect(200);
        app
    });
    let pins = apps.map(|app| app.direct.get(app.path("cards")).send().json()[0]["pin"].take());
    assert_eq!(pins, [json!(null), json!("1")]);
}
