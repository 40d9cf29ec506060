//! The settings of RESTHeart and Eve that only the operator can see to, each with a twin that is right.

use serde_json::{Value, json};

use super::app::{App, PIN, probe};
use crate::support::{Recorder, Reply, Setup, relay};

fn restheart(properties: Value) -> App {
    let app = App::new("RESTHEART", "test").with_orders();
    app.client()
        .put("/orders")
        .json(properties)
        .send()
        .expect(200);
    app
}

fn eve(mut settings: Value, mut orders: Value) -> App {
    for field in ["owner", "item", "pin"] {
        if orders["schema"][field].is_null() {
            orders["schema"][field] = json!({"type": "string"});
        }
    }
    settings["DOMAIN"]["orders"] = orders;
    App::own("EVE", settings).with_orders()
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn restheart_users_need_a_stamp_on_roles_and_a_mask_on_password() {
    let app = App::new("RESTHEART", "test");
    app.seed(
        "users",
        json!([{"_id": "ann", "roles": ["user"], "password": "$2a$12$abc"}]),
    );
    let own = json!({"_id": "@user._id"});
    let open = probe(
        &app.setup(
            "",
            app.rule("users", json!({"readFilter": own, "writeFilter": own})),
        ),
        &[],
    );
    open.has("problem", "choose their own `roles`")
        .has("problem", "can sort by `password`");
    let closed = json!({"readFilter": own, "mergeRequest": {"roles": ["user"]}, "projectResponse": {"password": 0}});
    probe(&app.setup("", app.rule("users", closed)), &[]).passes(&["roles", "password"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn restheart_must_not_serve_a_password_in_clear() {
    let app = App::new("RESTHEART", "test");
    app.seed("users", json!([{"_id": "ann", "password": PIN}]));
    let policy = app.rule(
        "users",
        json!({"projectResponse": {"password": 0}, "mergeRequest": {"roles": []}}),
    );
    probe(&app.setup("", policy), &[]).has("problem", "stored and served in clear");
}

/// The shared server has one `prop-password`, so a relay keeps another back as RESTHeart would.
#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn restheart_passwords_are_found_under_any_name_in_any_collection() {
    const KEY: &str = "Kenn-wort";
    let mut app = App::new("RESTHEART", "test");
    app.seed(
        "customers",
        json!([{"_id": "ann", KEY: "$2a$12$abc"}, {"_id": "bob"}]),
    );
    let relay = relay::to(&app.url, |_, send| {
        let mut response = send();
        let mut json: Value = serde_json::from_slice(&response.bytes).unwrap_or_default();
        let documents = match &mut json {
            Value::Array(list) => list.as_mut_slice(),
            one => std::slice::from_mut(one),
        };
        for document in documents.iter_mut().filter_map(Value::as_object_mut) {
            document.shift_remove(KEY);
        }
        response.bytes = json.to_string().into();
        response
    });
    app.url = relay.url();
    let under = |mongo| probe(&app.setup("", app.rule("customers", mongo)), &[]);
    under(json!({"readFilter": {"_id": "@user._id"}}))
        .has("problem", "can sort by `Kenn-wort`")
        .has("problem", "choose their own `roles`");
    let closed = json!({"projectResponse": {KEY: 0}, "mergeRequest": {"roles": ["user"]}});
    under(closed.clone()).passes(&["password", "address"]);
    app.seed("customers", json!([{"_id": "cat", KEY: PIN}]));
    under(closed).has("problem", "a `Kenn-wort` is stored in clear");
    assert!(relay.requests().iter().all(|it| it.method == "GET"));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eve_files_must_not_be_open_at_the_media_endpoint() {
    let settings = json!({"RETURN_MEDIA_AS_URL": true, "RETURN_MEDIA_AS_BASE64_STRING": false, "MEDIA_ENDPOINT": "blobs"});
    let app = eve(settings, json!({"schema": {"scan": {"type": "media"}}}));
    let client = app.client();
    let upload = client
        .post("/orders")
        .multipart(&[("owner", "bob")], &[("scan", b"abc")]);
    upload.send().expect(201);
    let beside = |role: &str, predicate: &str| {
        let mut policy = app.hiding("pin");
        let rule = json!({"_id": "rest", "roles": [role], "predicate": predicate, "priority": 1});
        policy["acl"].as_array_mut().unwrap().push(rule);
        probe(&app.setup("", policy), &[])
    };
    beside("user", "not path-prefix('/orders')")
        .has("problem", "from Eve's media endpoint `blobs`");
    beside("admin", "path-prefix('/')").passes(&["media"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn restheart_request_properties_need_a_mask() {
    let app = restheart(json!({"addRequestProperties": {"log": ["userName"]}}));
    app.probe("", &[])
        .has("problem", "`addRequestProperties` writes to `log`");
    probe(&app.setup("", app.hiding("log")), &[]).passes(&["properties"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn restheart_stages_on_a_claim_need_an_else() {
    let stage = json!({"$match": {"owner": {"$var": "@user._id"}}});
    let app = |operand: Value| {
        restheart(
            json!({"aggrs": [{"uri": "mine", "type": "pipeline", "stages": [{"$ifvar": operand}]}]}),
        )
    };
    app(json!(["@user._id", stage]))
        .probe("", &[])
        .has("problem", "`mine` skips a stage");
    app(json!(["@user._id", stage, {"$limit": 1}]))
        .probe("", &[])
        .passes(&["properties"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn restheart_schemas_must_not_tie_a_hidden_field_to_another() {
    let app = App::new("RESTHEART", "test").with_orders();
    let cases = [
        json!({"pin": {"enum": ["1"]}}),
        json!({"qty": {"maximum": 5}}),
    ];
    let schema = json!({"_id": "s", "anyOf": cases.map(|case| json!({"properties": case}))});
    let client = app.client();
    client.put("/_schemas").send().expect(201);
    client.post("/_schemas").json(schema).send().expect(201);
    client
        .put("/orders")
        .json(json!({"jsonSchema": {"schemaId": "s"}}))
        .send()
        .expect(200);
    // The stand-in does not serve a schema.
    if client.get("/_schemas/s").send().status != 200 {
        app.probe("", &[])
            .has("check-by-hand", "`jsonSchema` cannot be read");
        return;
    }
    app.probe("", &[])
        .has("problem", "ties the hidden `pin` to `qty`");
    probe(&app.setup("", app.hiding("item")), &[]).passes(&["validation"]);
}

/// The shared server cannot be set to forbid it.
#[test]
fn restheart_must_take_expr() {
    let upstream = Recorder::seeing_checks(|request| {
        match request.query("filter").concat().contains("$expr") {
            true => Reply::json(403, "{}"),
            false => Reply::json(200, "[]"),
        }
    });
    let policy = json!({"permissions": [{"role_Id": "user", "collection": "orders", "action": "read", "fields": ["item"]}]});
    probe(&Setup::usual(&upstream.upstream("restheart"), policy), &[])
        .has("problem", "`filterOperatorsBlacklist`");
    assert!(upstream.requests().iter().all(|it| it.method == "GET"));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eve_must_check_etags() {
    eve(json!({"IF_MATCH": false}), json!({}))
        .probe("", &[])
        .has("problem", "turn `IF_MATCH` on");
    eve(json!({"ENFORCE_IF_MATCH": false}), json!({}))
        .probe("", &["--write"])
        .has("problem", "turn `ENFORCE_IF_MATCH` on");
    eve(json!({}), json!({})).probe("", &["--write"]).passes(&[
        "if-match",
        "embedded",
        "validation",
    ]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eve_with_another_name_for_embedded_gets_its_line() {
    let (app, lines) = (
        eve(json!({"QUERY_EMBEDDED": "expand"}), json!({})),
        "[upstream.api]\njoins = \"expand\"",
    );
    app.probe("", &[]).has("problem", lines);
    app.probe(lines, &[]).passes(&["embedded"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eve_aggregations_and_the_oplog_are_no_collections() {
    let pipeline = json!({"datasource": {"aggregation": {"pipeline": [{"$match": {}}]}}});
    eve(json!({}), pipeline)
        .probe("", &[])
        .has("problem", "the resource is no aggregation");
    let app = eve(
        json!({"OPLOG": true, "OPLOG_ENDPOINT": "changes"}),
        json!({}),
    );
    app.client()
        .post("/orders")
        .json(json!({"item": "tea"}))
        .send()
        .expect(201);
    probe(
        &app.setup(
            "",
            app.rule("changes", json!({"projectResponse": {"ip": 0}})),
        ),
        &[],
    )
    .has("problem", "Eve's oplog");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eve_defaults_that_are_kept_back_get_their_line() {
    let app = eve(
        json!({}),
        json!({"schema": {"pin": {"type": "string", "default": "0000"}}, "datasource": {"projection": {"pin": 0}}}),
    );
    let lines = "[upstream.schema.orders]\ndefaults = [\"pin\"]";
    app.probe("", &[])
        .has("note", "`pin` is stored and not served");
    app.probe("", &["--write"]).has("problem", lines);
    app.probe(lines, &["--write"]).passes(&["defaults"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eve_with_allowed_filters_must_neither_copy_nor_keep_back() {
    let allowed = json!(["_id", "owner"]);
    let hooked = eve(
        json!({"HOOKS": {"computed": {"hint": "pin"}}}),
        json!({"allowed_filters": allowed}),
    );
    hooked
        .probe("", &[])
        .has("problem", "`hint` repeats the hidden `pin`");
    let kept_back = eve(
        json!({}),
        json!({"allowed_filters": allowed, "datasource": {"projection": {"pin": 0}}}),
    );
    kept_back
        .probe("", &[])
        .has("problem", "a PUT can erase it");
    eve(json!({}), json!({"allowed_filters": allowed}))
        .probe("", &[])
        .passes(&["computed", "kept-back"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eve_must_have_no_dependency_on_a_hidden_field() {
    for on in [json!(["pin"]), json!({"pin": ["1"]})] {
        let app = eve(
            json!({}),
            json!({"schema": {"qty": {"type": "integer", "dependencies": on}}}),
        );
        app.probe("", &["--write", "--document", r#"{"item": "tea"}"#])
            .has("problem", "`qty` depends on the hidden `pin`");
        app.probe("", &["--write"])
            .has("problem", "`qty` depends on the hidden `pin`");
        assert_eq!(app.stored("orders").len(), 2);
    }
}
