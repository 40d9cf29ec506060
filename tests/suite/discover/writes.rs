//! What `probe` finds by writing, and that it leaves nothing behind.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::app::{ALL, App, probe};
use crate::support::{Recorder, Reply, Setup};

fn mongoose(pin: Value, options: Value) -> App {
    let schema = json!({"owner": "String", "item": "String", "pin": pin});
    App::own(
        "RESTIFY",
        json!({"models": {"orders": {"schema": schema, "options": options}}}),
    )
    .with_orders()
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn writing_passes_and_leaves_the_documents_as_they_were() {
    for server in ALL {
        let app = App::new(server, "test").with_orders();
        let before = app.stored("orders");
        app.probe("", &["--write"])
            .passes(&["defaults", "put", "cleanup"]);
        assert_eq!(app.stored("orders"), before, "{server}");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_scratch_collection_is_the_only_one_written_to() {
    let app = App::new("FASTAPI", "test").with_orders();
    app.database
        .run_command(mongodb::bson::doc! {"profile": 2})
        .run()
        .unwrap();
    app.probe("", &["--scratch", "things"])
        .has("note", "update = \"shallow\"")
        .passes(&["cleanup"]);
    let mut writes = app.stored("system.profile");
    writes.retain(|it| it.get_str("op") == Ok("insert"));
    assert!(
        !writes.is_empty()
            && writes
                .iter()
                .all(|it| it.get_str("ns").unwrap().ends_with(".things"))
    );
    assert_eq!(app.stored("things"), []);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_wrong_kind_of_update_or_put_gets_its_line() {
    for (variant, wrong, right) in [
        ("test", "update = 'deep'", "update = \"shallow\""),
        ("deep", "update = 'shallow'", "update = \"deep\""),
        ("putonly", "", "put = \"update\""),
        ("test", "put = 'update'", "put = \"replace\""),
    ] {
        let app = App::new("EXPRESS", variant).with_orders();
        app.probe(wrong, &["--write"]).has("problem", right);
        app.probe(right, &["--write"]).passes(&["update", "put"]);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_alias_of_a_protected_field_is_a_problem() {
    let app = mongoose(json!({"type": "String", "alias": "secret"}), json!({}));
    let probed = app.probe("", &["--write"]);
    assert_eq!(
        probed
            .has("problem", "writing `secret` sets the protected `pin`")
            .at("problem")
            .len(),
        1
    );
    assert_eq!(app.stored("orders").len(), 2);

    let app = mongoose(
        json!({"type": "String", "alias": "code"}),
        json!({"translateAliases": true}),
    );
    app.probe("", &["--write"])
        .has("check-by-hand", "--alias")
        .passes(&["aliases"]);
    app.probe("", &["--write", "--alias", "code"])
        .has("problem", "a filter on `code` tests the hidden `pin`");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_indexed_field_that_is_never_served_is_found_by_writing() {
    let app = mongoose(json!({"type": "String", "select": false}), json!({}));
    app.index_text("item", "pin");
    let text = "[upstream.schema.orders]\ntext = ['item']";
    app.probe(text, &[])
        .has("note", "whether the text index has `pin`");
    app.probe(text, &["--write"])
        .has("problem", "text = [\"item\", \"pin\"]");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_backend_that_rejects_made_up_values_takes_a_given_document() {
    let app = mongoose(
        json!({"type": "String", "required": true, "enum": ["1"]}),
        json!({}),
    );
    app.probe("", &["--write"]).has("warning", "--document");
    app.probe("", &["--write", "--document", r#"{"pin": "1"}"#])
        .passes(&["aliases", "cleanup"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_document_that_cannot_be_deleted_is_named_and_stays_the_only_one() {
    let orders =
        json!({"schema": {"owner": {}, "pin": {}, "item": {}}, "item_methods": ["GET", "PATCH"]});
    let app = App::own("EVE", json!({"DOMAIN": {"orders": orders}})).with_orders();
    let probed = probe(&app.setup("", app.hiding("pin")), &["--write"]);
    let [_, _, left] = &app.stored("orders")[..] else {
        panic!("one more is expected")
    };
    probed.has("problem", &left.get_object_id("_id").unwrap().to_hex());
}

#[test]
fn a_document_that_is_stored_in_spite_of_an_error_is_removed() {
    let stored = Arc::new(Mutex::new(Vec::<Value>::new()));
    let seen = Arc::clone(&stored);
    let upstream = Recorder::seeing_checks(move |request| {
        let mut stored = seen.lock().unwrap();
        match (request.method.as_str(), request.path()) {
            ("POST", _) => {
                stored.push(request.json());
                stored[0]["_id"] = "new".into();
                Reply::json(500, "{}")
            }
            ("DELETE", "/things/new") => Reply::json(200, stored.remove(0)),
            ("GET", "/things") => Reply::json(200, json!(*stored)),
            _ => Reply::json(404, "{}"),
        }
    });
    let setup = Setup::usual(&upstream.upstream("restify"), json!({"acl": []}));
    probe(&setup, &["--scratch", "things"]).passes(&["cleanup"]);
    assert!(upstream.requests().iter().any(|it| it.method == "POST"));
    assert!(stored.lock().unwrap().is_empty());
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_validator_that_reads_a_hidden_field_is_a_problem() {
    let probe = |variant| {
        App::new("EXPRESS", variant)
            .with_orders()
            .probe("", &["--write"])
    };
    probe("assign_tied").has(
        "problem",
        "a write to `item` is taken depends on the hidden `pin`",
    );
    probe("assign").passes(&["validation", "cleanup"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_etag_that_hashes_a_hidden_field_is_a_warning() {
    let probe = |ignored: Value| {
        let schema = json!({"owner": {}, "pin": {}, "item": {}});
        let orders = json!({"schema": schema, "etag_ignore_fields": ignored});
        let app = App::own("EVE", json!({"DOMAIN": {"orders": orders}})).with_orders();
        app.probe("", &["--write"])
    };
    probe(json!(["item"])).has("warning", "`etag_ignore_fields`");
    let ignoring = probe(json!(["pin"]));
    ignoring.passes(&["etag", "cleanup"]);
    assert!(!ignoring.at("note").concat().contains("etag"));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_lookup_field_needs_a_unique_index() {
    let orders = json!({
        "schema": {"owner": {}, "pin": {}, "item": {"type": "string"}},
        "additional_lookup": {"url": "regex('[a-z]+')", "field": "item"},
    });
    let app = App::own("EVE", json!({"DOMAIN": {"orders": orders}})).with_orders();
    let probe = || app.probe("lookup_fields = { orders = ['item'] }", &["--write"]);
    probe().has("problem", "two documents can have the same `item`");
    let index = mongodb::bson::doc! {"name": "item", "key": {"item": 1}, "unique": true};
    let command = mongodb::bson::doc! {"createIndexes": "orders", "indexes": [index]};
    app.database.run_command(command).run().unwrap();
    probe().passes(&["unique", "cleanup"]);
}
