//! What `probe` finds by reading, on any backend.

use serde_json::{Value, json};

use super::app::{ALL, App, ENVELOPE, FILTER, probe};
use crate::support::{Recorder, Reply, Setup, oid};

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_right_configuration_passes_and_nothing_is_written() {
    for server in ALL {
        let app = App::new(server, "test").with_orders();
        let before = app.stored("orders");
        let probed = app.probe("", &[]);
        probed.passes(&[
            "envelope", "id", "filter", "paging", "fields", "joins", "computed", "types",
        ]);
        probed.has("check-by-hand", "reachable only through the gateway");
        assert_eq!(probed.at("warning"), [""; 0], "{server}");
        assert_eq!(app.stored("orders"), before);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_misspelt_field_is_a_problem() {
    for server in ALL {
        let app = App::new(server, "test").with_orders();
        probe(&app.setup("", app.hiding("Pin")), &[]).has("problem", "did you mean `pin`?");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn strict_fails_on_a_warning() {
    let app = App::new("EVE", "test");
    app.probe("", &[]).has("warning", "the collection is empty");
    assert_eq!(
        app.setup("", app.hiding("pin"))
            .run(&["probe", "--strict"])
            .code,
        1
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_wrong_type_is_a_problem_and_a_right_one_is_not() {
    for server in ALL {
        let app = App::new(server, "test").with_orders();
        let types = |types: &str| {
            app.probe(
                &format!("[upstream.schema.orders]\ntypes = {{ {types} }}"),
                &[],
            )
        };
        types("owner = 'objectId'").has("problem", "`owner` is declared as objectId");
        types("owner = 'string', customer = 'objectId', due = 'date', qty = 'number'")
            .passes(&["types"]);
        if server != "FEATHERS" {
            types("customer = 'string'").has("problem", ".types]\ncustomer = \"objectId\"");
        }
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_owner_that_is_an_object_id_gets_its_type() {
    let app = App::new("RESTHEART", "test").with_orders();
    let policy = app.rule("orders", json!({"readFilter": {"customer": "@user._id"}}));
    probe(&app.setup("", policy), &[]).has("warning", ".types]\ncustomer = \"objectId\"");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_wrong_description_is_a_problem() {
    let (express, fastapi) = (
        App::new("EXPRESS", "test").with_orders(),
        App::new("FASTAPI", "test").with_orders(),
    );
    let envelope =
        "envelope = { list = \"data\", total = \"total\", one = \"data\", keep = [\"success\"] }";
    for (app, api, expected) in [
        (&express, FILTER.to_owned(), envelope),
        (
            &express,
            format!("{FILTER}\nenvelope = {{ list = 'data', total = 'total' }}"),
            envelope,
        ),
        (
            &express,
            format!("{FILTER}\n{ENVELOPE}\nid = 'key'"),
            "id = \"_id\"",
        ),
        (
            &express,
            format!("{FILTER}\n{ENVELOPE}\nlimit = 'size'"),
            "correct `api.limit`",
        ),
        (
            &express,
            format!("filter = {{ name = 'where' }}\n{ENVELOPE}"),
            "finds nothing",
        ),
        (&fastapi, FILTER.to_owned(), "ignores the filter"),
        (
            &fastapi,
            "filter = { in = 'header', name = 'X-Filter' }".to_owned(),
            "`syntax`",
        ),
    ] {
        probe(
            &app.described(&format!("[upstream.api]\n{api}"), app.hiding("pin")),
            &[],
        )
        .has("problem", expected);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_total_that_ignores_the_filter_is_a_problem() {
    for (server, variant) in [("EXPRESS", "alltotal"), ("FEATHERS", "estimated")] {
        App::new(server, variant)
            .with_orders()
            .probe("", &[])
            .has("problem", "total ignores the filter");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_filter_that_is_not_cast_is_a_problem() {
    let app = App::new("FEATHERS", "bare").with_orders();
    app.probe("", &[]).passes(&["filter"]);
    let policy = app.rule("orders", json!({"readFilter": {"qty": {"$ne": 1}}}));
    probe(&app.setup("", policy), &[]).has("problem", "a filter on `qty`");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_filter_that_mongoose_drops_is_a_problem() {
    let model = json!({"schema": {"pin": "String"}, "options": {"strictQuery": true}});
    let app = App::own("RESTIFY", json!({"models": {"orders": model}})).with_orders();
    app.probe("", &[])
        .has("problem", "a filter on `owner` is ignored");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_join_by_the_backend_gets_its_line() {
    let schema = json!({"owner": "String", "customer": {"type": "ObjectId", "ref": "customers"}});
    let models = json!({"orders": {"schema": schema, "populate": "customer"}, "customers": {"schema": {"name": "String"}}});
    let relation = json!({"type": "objectid", "data_relation": {"resource": "customers", "field": "_id", "embeddable": true}});
    let orders = json!({"schema": {"owner": {}, "pin": {}, "customer": relation}, "embedded_fields": ["customer"]});
    let domain = json!({"orders": orders, "customers": {"schema": {"name": {}}}});
    for app in [
        App::own("RESTIFY", json!({"models": models})),
        App::own("EVE", json!({"DOMAIN": domain})),
    ] {
        let (app, lines) = (
            app.with_orders(),
            "[upstream.schema.orders.references]\ncustomer = \"customers\"",
        );
        app.probe("", &[]).has("problem", lines);
        app.probe(lines, &[]).passes(&["joins"]);
        app.probe(&lines.replace("customers", "orders"), &[])
            .has("problem", lines);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_computed_copy_of_a_hidden_field_is_a_problem_once_it_is_shown() {
    let model = json!({"schema": {"owner": "String", "pin": "String"}, "virtuals": {"hint": "pin"}, "options": {"toJSON": {"virtuals": true}, "toObject": {"virtuals": true}}, "serve": {"lean": false}});
    let app = App::own("RESTIFY", json!({"models": {"orders": model}})).with_orders();
    app.probe("", &[])
        .has("note", "served and not stored: `hint`")
        .passes(&["computed"]);
    app.probe("[upstream.schema.orders]\ntypes = { hint = 'string' }", &[])
        .has("problem", "`hint` repeats the hidden `pin`");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_text_index_with_an_undeclared_field_is_a_problem() {
    for server in ["RESTHEART", "EVE", "RESTIFY", "FASTAPI"] {
        let app = App::new(server, "test").with_orders();
        app.index_text("item", "pin");
        let line = "text = [\"item\", \"pin\"]";
        app.probe("[upstream.schema.orders]\ntext = ['item']", &[])
            .has("problem", line);
        app.probe(&format!("[upstream.schema.orders]\n{line}"), &[])
            .passes(&["text"]);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn collections_come_from_every_model_and_from_the_backends_list() {
    let app = App::new("EVE", "test").with_orders();
    app.seed("notes", json!([{"_id": {"$oid": oid(5)}, "title": "a"}]));
    let permission = |collection| json!({"permissions": [{"role_Id": "user", "collection": collection, "action": "read", "fields": ["Title"]}]});
    for collection in ["notes", "*"] {
        probe(&app.setup("", permission(collection)), &[]).has("problem", "did you mean `title`?");
    }
    probe(&app.setup("", permission("*")), &["--collection", "orders"]).passes(&["filter"]);
    probe(&app.setup("", permission("nothing")), &[]).has("problem", "GET /nothing answers 404");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eves_own_format_for_dates_must_be_described() {
    for (format, is_usual) in [
        ("%Y-%m-%dT%H:%M:%SZ", true),
        ("%Y-%m-%d %H:%M:%S.%f", true),
        ("%d %B %Y, %H:%M", false),
    ] {
        let orders = json!({"schema": {"owner": {}, "pin": {}}});
        let settings = json!({"DOMAIN": {"orders": orders}, "DATE_FORMAT": format});
        let app = App::own("EVE", settings).with_orders();
        let lines = format!("[upstream.api]\ndate_format = \"{format}\"");
        let advice = if is_usual {
            &lines
        } else {
            "`api.date_format`"
        };
        app.probe("", &[]).has("problem", advice);
        app.probe(&lines, &[]).passes(&["dates"]);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eves_own_name_for_the_total_gets_its_line() {
    let orders = json!({"schema": {"owner": {}, "pin": {}}});
    let app = App::own("EVE", json!({"DOMAIN": {"orders": orders}, "META": "info"})).with_orders();
    let lines = "[upstream.api]\nenvelope = { list = \"_items\", total = \"info.total\" }";
    app.probe("", &[]).has("warning", lines);
    app.probe(lines, &[]).passes(&["envelope"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_second_name_is_a_warning() {
    let orders = json!({"schema": {"owner": {}, "pin": {}}, "datasource": {"source": "orders"}});
    let app = App::own(
        "EVE",
        json!({"DOMAIN": {"orders": orders, "sales": orders}}),
    )
    .with_orders();
    app.probe("", &["--collection", "orders", "--collection", "sales"])
        .has("warning", "it serves a document of `orders`");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn the_service_token_is_sent_and_not_printed() {
    let settings =
        json!({"DOMAIN": {"orders": {"schema": {"owner": {}, "pin": {}}}}, "TOKENS": ["s3rv1ce"]});
    let app = App::own("EVE", settings).with_orders();
    app.probe("", &[]).has("problem", "`service_token`");
    let outcome = app
        .setup("service_token = 's3rv1ce'", app.hiding("pin"))
        .run(&["probe"]);
    assert!(
        outcome.code == 0 && !format!("{outcome:?}").contains("s3rv1ce"),
        "{outcome:?}"
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_database_comes_from_a_rules_path_or_from_a_flag() {
    let app = App::new("RESTHEART", "test").with_orders();
    let (root, db) = app.url.rsplit_once('/').unwrap();
    let upstream = format!(
        "[[upstream]]\nurl = '{root}'\ndialect = 'restheart'\ncollections = '/{{db}}/{{collection}}'"
    );
    let by_path = app.rule(
        &format!("{db}/orders"),
        json!({"projectResponse": {"Pin": 0}}),
    );
    probe(&Setup::usual(&upstream, by_path), &[]).has("problem", "did you mean `pin`?");
    let by_name = Setup::usual(&upstream, reading("orders"));
    probe(&by_name, &[]).has("warning", "--db");
    probe(&by_name, &["--db", db]).passes(&["fields"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_collection_need_be_on_only_one_upstream() {
    let app = App::new("EVE", "test").with_orders();
    let other = App::own("EVE", json!({"DOMAIN": {"notes": {}}}));
    let second = format!(
        "[[upstream]]\nprefix = '/b'\nstrip_prefix = true\nurl = '{}'\ndialect = 'eve'",
        other.url
    );
    probe(&app.setup(&second, reading("orders")), &[]).passes(&["fields"]);
    probe(&app.setup(&second, reading("nothing")), &[]).has("problem", "404");
}

fn reading(collection: &str) -> Value {
    json!({"permissions": [{"role_Id": "user", "collection": collection, "action": "read", "fields": ["item"]}]})
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_route_of_the_apps_own_that_serves_documents_is_a_warning() {
    let app = App::new("EXPRESS", "extra").with_orders();
    let probed = app.probe("", &[]);
    let mut lines = String::new();
    for path in ["/api/orders/all", "/api/orders/*/customer"] {
        let handler = format!("[[upstream.handlers]]\npath = \"{path}\"\ncollection = \"orders\"");
        probed.has("warning", &handler);
        lines += &(handler + "\n");
    }
    app.probe(&lines, &[]).passes(&["routes"]);
}

#[test]
fn the_routes_in_an_apis_own_description_are_named() {
    let paths = json!({"paths": {"/orders": {}, "/orders/{id}": {}, "/orders/{id}/pay": {}, "/other/x": {}}});
    let upstream = Recorder::seeing_checks(move |request| match request.path() {
        "/openapi.json" => Reply::json(200, &paths),
        "/orders" => Reply::json(200, "[]"),
        _ => Reply::json(404, "{}"),
    });
    let setup = Setup::usual(&upstream.upstream("feathers"), reading("orders"));
    let mut notes = probe(&setup, &[]).at("note");
    notes.retain(|it| it.contains("handlers"));
    assert!(
        notes.len() == 1 && notes[0].contains("/orders/*/pay"),
        "{notes:?}"
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn an_object_that_is_joined_or_may_be_gets_its_line() {
    let schema = json!({"owner": "String", "pin": "String"});
    let app = App::own(
        "FEATHERS",
        json!({"models": {"orders": {"schema": schema}}}),
    )
    .with_orders();
    let lines = "[upstream.schema.orders.types]\nprofile = \"object\"";
    app.probe("", &[]).has("problem", lines);
    app.probe(lines, &[]).passes(&["joins"]);

    let app = App::new("EXPRESS", "populate_noid").with_orders();
    let lines = "[upstream.schema.orders.references]\ncustomer = \"COLLECTION\"";
    app.probe("", &[]).has("problem", lines);
    app.probe(&lines.replace("COLLECTION", "customers"), &[])
        .passes(&["joins"]);
}
