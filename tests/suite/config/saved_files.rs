//! Files as people save them load the same as clean ones.

use serde_json::{Value, json};

use crate::explain::replay::log_of;
use crate::support::Setup;
use crate::support::commands::{json_of, offline, shop};

const JSON: &str = r#"{"acl": [
  {"_id": "café", "roles": ["rédacteur"], "priority": 10,
   "predicate": "path-prefix('/crêpes') and method(GET)",
   "mongo": {"readFilter": {"région": "Île"}}}
]}
"#;
const YAML: &str = "acl:
  - _id: café
    roles: [rédacteur]
    priority: 10
    predicate: path-prefix('/crêpes') and method(GET)
    mongo:
      readFilter: { région: Île }
";
const TOML: &str = r#"[[acl]]
_id = "café"
roles = ["rédacteur"]
priority = 10
predicate = "path-prefix('/crêpes') and method(GET)"
mongo.readFilter = { "région" = "Île" }
"#;

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(bytes)
        .collect()
}

fn savings(text: &str) -> [Vec<u8>; 5] {
    let windows = text.replace('\n', "\r\n");
    [
        format!("\u{feff}{text}").into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        format!("\n\n{}\n", text.replace('\n', "\n\n")).into(),
        windows.into(),
    ]
}

fn with_policy(name: &str, content: impl AsRef<[u8]>) -> Setup {
    offline("restheart", json!({}))
        .set("policy.files", name)
        .file(name, content)
}

#[track_caller]
fn assert_loads_as_meant(setup: &Setup) {
    let claims = r#"{"sub":"zoé","roles":["rédacteur"]}"#;
    let explanation = json_of(setup, &["explain", "--claims", claims, "GET", "/crêpes"]);
    let found = [
        "/decided_by/0",
        "/rules/0/priority",
        "/access/read/filter",
        "/access/read/fields",
    ];
    let found: Vec<&Value> = found
        .iter()
        .filter_map(|it| explanation.pointer(it))
        .collect();
    assert_eq!(json!(found), json!(["café", 10, {"région": "Île"}, "all"]));
}

#[test]
fn a_byte_order_mark_utf16_crlf_accents_and_blank_lines_change_nothing() {
    for (name, text) in [("p.json", JSON), ("p.yaml", YAML), ("p.toml", TOML)] {
        for saved in savings(text) {
            assert_loads_as_meant(&with_policy(name, saved));
        }
    }
    let clean = with_policy("p.json", JSON);
    let config = std::fs::read_to_string(clean.folder().join("gateway.toml")).unwrap();
    for saved in savings(&config) {
        assert_loads_as_meant(&with_policy("p.json", JSON).file("gateway.toml", saved));
    }
}

#[test]
fn other_spellings_of_a_rule_change_nothing() {
    let unused =
        r#""mongo": {"writeFilter": null, "projectResponse": null, "allowBulkPatch": null, "#;
    let block = "predicate: |\n      path-prefix('/crêpes')\n\n      and method(GET)";
    for (name, text, from, to) in [
        ("p.json", JSON, ": 10", r#": "10""#),
        ("p.json", JSON, ": 10", r#": {"$numberInt": "10"}"#),
        ("p.json", JSON, r#"["rédacteur"]"#, r#""rédacteur""#),
        ("p.json", JSON, r#""mongo": {"#, unused),
        ("p.json", JSON, ") and", r")\r\n\tand"),
        ("p.yaml", YAML, ": 10", ": '10'"),
        ("p.yaml", YAML, "[rédacteur]", "rédacteur"),
        ("p.yaml", YAML, "mongo:", "mongo:\n      writeFilter: null"),
        (
            "p.yaml",
            YAML,
            "predicate: path-prefix('/crêpes') and method(GET)",
            block,
        ),
        (
            "p.toml",
            TOML,
            r#""path-prefix('/crêpes') and method(GET)""#,
            "\"\"\"\npath-prefix('/crêpes')\nand method(GET)\n\"\"\"",
        ),
    ] {
        assert!(text.contains(from), "{from}");
        assert_loads_as_meant(&with_policy(name, text.replace(from, to)));
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_its_cause() {
    let latin1: Vec<u8> = YAML.chars().map(|c| c as u8).collect();
    for (content, cause) in [
        (
            latin1,
            "line 2 is not UTF-8, so the file may be in a code page",
        ),
        (
            utf16(YAML, u16::to_le_bytes).split_off(2),
            "UTF-16 without a byte-order mark",
        ),
        (
            YAML.replace(": 10", ": '1.000'").into(),
            "`priority` must be a whole number, in plain digits",
        ),
        (YAML.replace("[rédacteur]", "a, b").into(), "a, b"),
    ] {
        let outcome = with_policy("p.yaml", content).run(&["check"]);
        assert_eq!(outcome.code, 1);
        assert!(
            outcome.stderr.contains(cause),
            "{cause} in {}",
            outcome.stderr
        );
    }
}

#[test]
fn cases_and_logs_may_be_saved_in_those_ways_too() {
    let cases = "cases:\n  - caller: { sub: zoé, roles: rédacteur }\n    request: GET /crêpes\n    \
        documents: [{ _id: é, région: Île }, { _id: e }]\n    expect: { rows: é }\n";
    for saved in savings(cases) {
        let outcome = with_policy("p.json", JSON)
            .file("c.yaml", saved)
            .run(&["test", "c.yaml"]);
        assert!(
            outcome.stdout.ends_with("1 passed, 0 failed\n"),
            "{outcome:?}"
        );
    }
    let log = log_of(
        &shop(),
        |setup| setup,
        &["zoé GET /orders", "- GET /orders"],
    );
    for saved in savings(&log) {
        let report = json_of(
            &offline("restheart", shop()).file("log", saved),
            &["replay", "log"],
        );
        assert_eq!([&report["unchanged"], &report["unreadable_lines"]], [2, 0]);
    }
}
