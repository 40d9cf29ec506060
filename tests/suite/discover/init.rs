//! `init` on each backend: its files load, pass their cases and the probe, and enforce.

use std::fs;

use serde_json::json;

use super::app::{ALL, App, PIN, probe};
use crate::support::{SECRET, Setup, oid};

pub fn empty_folder() -> Setup {
    let setup = Setup::new("").env("JWT_SECRET", SECRET);
    fs::remove_file(setup.folder().join("gateway.toml")).unwrap();
    setup
}

/// Returns the folder, and the text of its three files.
#[track_caller]
fn init(app: &App, args: &[&str]) -> (Setup, String) {
    let setup = empty_folder().env("DOCGATE_LISTEN", "127.0.0.1:0");
    let outcome = setup.run(&[&["init", "--url", &app.url], args].concat());
    assert_eq!(outcome.code, 0, "{} {outcome:?}", app.url);
    let files = ["gateway.toml", "policy.yaml", "cases.yaml"]
        .map(|it| fs::read_to_string(setup.folder().join(it)).unwrap());
    let files = files.concat();
    for command in [&["check", "--strict"][..], &["test", "cases.yaml"]] {
        let outcome = setup.run(command);
        assert_eq!(
            outcome.code, 0,
            "{}{}{files}",
            outcome.stdout, outcome.stderr
        );
    }
    for value in [PIN, "teapot", "Oslo", &oid(1), &oid(7)] {
        assert!(
            !files.contains(value) && !outcome.stdout.contains(value),
            "{value} in {files}"
        );
    }
    (setup, files)
}

const BOTH: [&str; 4] = ["--collection", "orders", "--collection", "customers"];

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn every_backend_is_recognised_and_then_enforced() {
    let variants = [
        ("EXPRESS", "brackets"),
        ("FEATHERS", "koa"),
        ("FEATHERS", "flat"),
        ("FEATHERS", "bare"),
    ];
    for (server, variant) in ALL.map(|it| (it, "test")).into_iter().chain(variants) {
        let app = App::new(server, variant).with_orders();
        let before = app.stored("orders");
        let (setup, files) = init(&app, &BOTH);
        let dialect = format!("dialect = \"{}\"", app.dialect());
        for line in [
            &dialect,
            "mode = \"shadow\"",
            "customer = \"customers\"",
            "due = \"date\"",
        ] {
            assert!(files.contains(line), "no {line} in {files}");
        }
        probe(&setup, &[]).passes(&["filter"]);
        assert_eq!(app.stored("orders"), before);

        let token = setup
            .run(&["token", "--sub", "ann", "--role", "user"])
            .stdout;
        let gateway = setup.set("mode", "enforce").start();
        let list = gateway
            .get(format!("{}/orders", app.prefix()))
            .bearer(token.trim())
            .send()
            .expect(200)
            .text();
        assert!(
            list.contains("teapot") && !list.contains("marmalade") && !list.contains(PIN),
            "{server} {variant}: {list}"
        );
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_hand_written_api_is_described() {
    let (_, express) = init(&App::new("EXPRESS", "test").with_orders(), &BOTH);
    let expected = r#"[upstream.api]
filter = { in = "query", name = "filter", syntax = "json" }
limit = "limit"
skip = "skip"
sort = "sort"
select = "fields"
joins = "populate"
envelope = { list = "data", total = "total", one = "data", keep = ["success"] }
"#;
    assert!(express.contains(expected), "{express}");
    let (_, fastapi) = init(&App::new("FASTAPI", "test").with_orders(), &BOTH);
    assert!(
        fastapi.contains(r#"filter = { in = "header", name = "X-Filter", syntax = "ejson" }"#),
        "{fastapi}"
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn listed_collections_need_no_flag() {
    let app = App::new("EVE", "test").with_orders();
    app.seed(
        "users",
        json!([{"_id": "ann", "passwordHash": PIN, "name": "Ann"}]),
    );
    let (_, files) = init(&app, &[]);
    for line in [
        "_id: read-orders",
        "_id: read-notes",
        "projectResponse: { passwordHash: 0 }",
        "readFilter: { _id: \"@user._id\" }",
    ] {
        assert!(files.contains(line), "no {line} in {files}");
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eve_with_other_names_is_described() {
    let orders = json!({"schema": {"owner": {}}});
    let app = App::own("EVE", json!({"DOMAIN": {"orders": orders}, "URL_PREFIX": "api", "ITEMS": "rows", "QUERY_WHERE": "q", "DATE_FORMAT": "%Y-%m-%dT%H:%M:%SZ"})).with_orders();
    let (setup, files) = init(&app, &[]);
    assert!(
        files.contains("filter = { name = \"q\" }") && files.contains("list = \"rows\""),
        "{files}"
    );
    probe(&setup, &[]).passes(&["filter", "envelope", "dates"]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_document_that_a_resolver_joins_under_another_name_is_a_reference() {
    let resolvers = json!({"buyer": ["customer", "customers", true]});
    let orders = json!({"schema": {"owner": "String", "pin": "String"}, "resolvers": resolvers});
    let models = json!({"models": {"orders": orders, "customers": {"schema": {}}}});
    let app = App::own("FEATHERS", models).with_orders();
    let (setup, files) = init(&app, &BOTH);
    assert!(files.contains("\nbuyer = \"customers\""), "{files}");
    assert!(!files.contains("buyer = \"object\""), "{files}");
    let problems = probe(&setup, &[]).at("problem").concat();
    assert!(!problems.contains("buyer"), "{problems}");
    app.probe("", &["--collection", "orders", "--collection", "customers"])
        .has("problem", ".references]\nbuyer = \"customers\"");
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn odd_names_of_fields_stay_text() {
    let names = [
        "secret\"\nmode = \"enforce\"\n#",
        "token: {a: [b]}, c",
        "${JWT_SECRET}token",
        "x ${JWT_SECRET} secret",
        "a.secret",
        "secret\u{2028}\u{85}\u{1b}[2J\\",
        "@secret",
        "*secret",
        "null",
        "пароль😀token",
    ];
    let app = App::new("FASTAPI", "test");
    let mut order = json!({"_id": {"$oid": oid(1)}, "owner": "ann", "item": "teapot"});
    for name in names {
        order[name] = json!({"$date": "2030-01-02T10:00:00Z"});
    }
    app.seed("orders", json!([order]));
    let (setup, files) = init(&app, &["--collection", "orders"]);
    assert!(
        files
            .chars()
            .all(|it| it == '\n' || !(it.is_control() || it == '\u{2028}')),
        "{files}"
    );
    let config: toml::Table = fs::read_to_string(setup.folder().join("gateway.toml"))
        .unwrap()
        .parse()
        .unwrap();
    assert_eq!(config["mode"].as_str(), Some("shadow"));
    assert_eq!(
        config["upstream"][0]["schema"]["orders"]["types"][names[0]].as_str(),
        Some("date")
    );

    let token = setup
        .run(&["token", "--sub", "ann", "--role", "user"])
        .stdout;
    let gateway = setup.set("mode", "enforce").start();
    let list = gateway
        .get("/v1/orders")
        .bearer(token.trim())
        .send()
        .expect(200)
        .json();
    let shown = |name: &&str| list[0].get(name).is_some();
    assert!(
        names
            .into_iter()
            .filter(shown)
            .all(|it| [names[2], names[4], "null"].contains(&it)),
        "{list}"
    );
    assert!(
        shown(&"null") && files.contains("No rule can name `${JWT_SECRET}token`, `a.secret`"),
        "{files}"
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn odd_names_of_collections_stay_text() {
    let resource = json!({"schema": {"owner": {}}});
    let names = ["a\"b: [c] #d", "true", "it's", "größe"];
    let domain = serde_json::Value::from_iter(names.map(|it| (it, resource.clone())));
    let app = App::own("EVE", json!({"DOMAIN": domain}));
    names
        .iter()
        .for_each(|it| app.seed(it, json!([{"owner": "ann"}])));
    let (setup, files) = init(&app, &[]);
    assert!(
        files.contains("There is no rule for `it's`") && files.contains("read-größe"),
        "{files}"
    );
    assert!(setup.run(&["check"]).stdout.contains("10 rules"), "{files}");
}
