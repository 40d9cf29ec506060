//! What `check` says about `types`, `service_token` and `[upstream.api]`.

use serde_json::json;

use crate::support::Setup;

/// The exit code, and what was reported.
fn check(dialect: &str, settings: &str) -> (i32, String) {
    let upstream =
        format!("[[upstream]]\nurl = 'http://127.0.0.1:9'\ndialect = '{dialect}'\n{settings}\n");
    let outcome = Setup::usual(&upstream, json!({"acl": []})).run(&["check"]);
    (outcome.code, outcome.stderr)
}

#[test]
fn every_form_of_the_settings_loads() {
    let settings = r#"
        service_token = "Basic YTpi"
        api.update = "shallow"
        schema.notes.defaults = ["status.banned"]
        [upstream.schema.tasks.types]
        project = "objectId"
        watchers = ["objectId"]
        "place.zip" = "string"
        place = { floor = "int" }
        items = [{ cost = "decimal" }]
        "items.key" = "uuid"
    "#;
    let (code, report) = check("eve", settings);
    assert_eq!(code, 0, "{report}");
}

#[test]
fn a_wrong_entry_is_an_error_at_its_place() {
    for (types, expected) in [
        ("a = 'objctId'", "did you mean `objectId`?"),
        ("a = ['int', 'long']", "a list must hold exactly one type"),
        ("a = 16", "`a` must be a type's name"),
        ("'a..b' = 'int'", "`a..b` is not the path of a field"),
        ("'a.0' = 'int'", "`a.0` names a position in a list"),
        ("a = 'int', 'a.b' = 'int'", "`a.b` contradicts or repeats"),
        (
            "'a.b' = 'int', a = { b = 'date' }",
            "`a` contradicts or repeats",
        ),
    ] {
        let (code, report) = check("eve", &format!("schema.tasks.types = {{ {types} }}"));
        assert_ne!(code, 0, "{types}");
        for part in [expected, "gateway.toml:8:"] {
            assert!(report.contains(part), "{report}");
        }
    }
}

#[test]
fn a_default_inside_a_list_is_an_error() {
    let (code, report) = check("eve", "schema.tasks.defaults = ['bans.0.until']");
    assert_ne!(code, 0);
    assert!(report.contains("gateway.toml:8:"), "{report}");
    assert!(report.contains("no position in a list"), "{report}");
}

#[test]
fn a_setting_that_cannot_work_is_an_error() {
    for (dialect, settings, expected) in [
        ("eve", "schema.tasks.type = {}", "did you mean `types`?"),
        (
            "restify",
            "schema = { a = {}, A = {} }",
            "`A` has two schemas",
        ),
        ("eve", "api.update = 'shalow'", "did you mean `shallow`?"),
        ("restheart", "api.update = 'deep'", "`update` has no effect"),
        ("eve", "service_token = ' '", "`service_token` is empty"),
        (
            "eve",
            "service_token = 'hunter2é'",
            "does not fit in a header",
        ),
    ] {
        let (code, report) = check(dialect, settings);
        assert_ne!(code, 0, "{settings}");
        assert!(report.contains(expected), "{report}");
        assert!(!report.contains("hunter2"), "{report}");
    }
}

#[test]
fn an_error_on_the_line_of_the_service_token_does_not_quote_it() {
    for settings in ["service_token = 'hunter2", "service_tokn = 'hunter2'"] {
        let (code, report) = check("eve", settings);
        assert_ne!(code, 0, "{settings}");
        assert!(!report.contains("hunter2"), "{report}");
    }
}
