//! `docgate test`

use std::fs;
use std::path::Path;

use serde_json::json;

use crate::support::commands::{offline, rule, shop};
use crate::support::{SECRET, Setup};

const SAMPLES: &str = "\
callers:
  ann: { sub: ann, roles: [user] }
documents:
  orders:
    - { _id: 1, owner: ann, item: tea, notes: x }
    - { _id: 2, owner: bob, item: jam }
cases:
";

fn with_cases(cases: &str) -> Setup {
    offline("restheart", shop()).file("cases.yaml", format!("{SAMPLES}{cases}"))
}

#[test]
fn every_shipped_policy_has_cases_that_pass_reach_all_its_rules_and_raise_no_warning() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let examples = fs::read_dir(root.join("examples")).unwrap();
    let folders = examples.map(|entry| entry.unwrap().path());
    let folders: Vec<_> = (folders.chain([root.to_owned()]))
        .filter(|folder| folder.join("gateway.toml").exists())
        .collect();
    assert!(folders.len() >= 6, "{folders:?}");
    for folder in folders {
        let cases = if folder == root {
            "tests/cases.yaml"
        } else {
            "cases.yaml"
        };
        let config = folder.join("gateway.toml").display().to_string();
        let cases = fs::read_to_string(folder.join(cases)).unwrap();
        for dialect in ["restheart", "eve", "restify"] {
            let setup = Setup::new("")
                .file("cases.yaml", as_served_by(dialect, &cases))
                .env("JWT_SECRET", SECRET)
                .env("UPSTREAM_DIALECT", dialect);
            for command in [&["test", "cases.yaml"][..], &["check"]] {
                let outcome = setup.run(&[command, &["--strict", "--config", &config]].concat());
                assert_eq!(
                    outcome.code, 0,
                    "{config} {dialect}\n{}{}",
                    outcome.stdout, outcome.stderr
                );
            }
        }
    }
}

/// Eve and restify serve an ObjectId as text.
fn as_served_by(dialect: &str, cases: &str) -> String {
    if dialect == "restheart" {
        return cases.to_owned();
    }
    let mut parts = cases.split("{ $oid: ");
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |text, part| text + &part.replacen(" }", "", 1))
}

#[test]
fn a_failure_shows_each_difference_and_what_became_of_the_rules() {
    let setup = with_cases(
        "
  - { name: rows, caller: ann, request: GET /orders, expect: { rows: [2], fields: [_id, owner, item, notes] } }
  - { name: shows, caller: ann, request: GET /orders/1, expect: { shows: { _id: 1, owner: ann, item: jam, notes: x } } }
  - { name: sends, caller: ann, request: POST /orders, body: {}, expect: { sends: { owner: bob }, rules: read } }
  - { name: outcome, caller: ann, request: DELETE /orders/1, expect: allowed }
  - { name: status, request: GET /orders, expect: { status: 403, message: no rule } }
  - { name: samples, caller: ann, request: GET /orders/1, documents: [], expect: { rows: [] } }
  - { caller: ann, request: GET /orders/2, expect: { status: 404 } }
",
    );
    let outcome = setup.run(&["test", "cases.yaml"]);
    assert_eq!(outcome.code, 1, "{outcome:?}");
    let lines: Vec<_> = outcome.stdout.lines().map(str::trim).collect();
    assert!(
        lines.contains(&"rule read: method(GET) is false"),
        "{lines:#?}"
    );
    assert_eq!(
        Vec::from_iter(lines.into_iter().filter(|it| !it.starts_with("rule "))),
        [
            "cases.yaml",
            "FAIL  rows",
            "rows: expected [2], got [1]; missing 2; unexpected 1",
            "fields: expected [_id, item, notes, owner], got [_id, item, owner]; missing notes",
            "FAIL  shows",
            r#"shows[0].item: expected "jam", got "tea""#,
            r#"shows[0].notes: expected "x", got nothing"#,
            "FAIL  sends",
            "rules: expected [read], got [place]; missing read; unexpected place",
            r#"sends.owner: expected "bob", got "ann""#,
            "FAIL  outcome",
            "outcome: expected allowed, got refused with 403 (no rule allows this request)",
            "FAIL  status",
            "status: expected 403, got refused with 401 (this request needs a bearer token)",
            "message: expected one with `no rule`, got this request needs a bearer token",
            "FAIL  samples",
            "outcome: expected allowed, got refused with 404 (no such document)",
            "ok    GET /orders/2 as ann",
            "",
            "No case reached 1 rule",
            "change",
            "",
            "1 passed, 6 failed",
        ]
    );
}

#[test]
fn rules_are_reached_across_files_and_strict_wants_them_all() {
    let rest = json!({"cases": [
        {"caller": {"sub": "a", "roles": "user"}, "request": "POST /orders", "body": {}, "expect": "allowed"},
        {"caller": {"sub": "a", "roles": "user"}, "request": "PATCH /orders/1", "body": {"qty": 1}, "expect": "allowed"},
    ]});
    let setup = with_cases("  - { caller: ann, request: GET /orders, expect: allowed }\n")
        .file("rest.json", rest.to_string());
    let some = setup.run(&["test", "cases.yaml"]);
    assert_eq!(some.code, 0);
    assert!(
        some.stdout
            .contains("No case reached 2 rules\n  place\n  change\n"),
        "{some:?}"
    );
    assert_eq!(setup.run(&["test", "cases.yaml", "--strict"]).code, 1);
    assert_eq!(
        setup
            .run(&["test", "cases.yaml", "rest.json", "--strict"])
            .code,
        0
    );
}

#[test]
fn junit_xml_has_each_case_and_keeps_text_as_text() {
    let setup = with_cases(
        "
  - { name: \"<a> & \\\"b\\\" \\e\", request: GET /orders, expect: refused }
  - { name: open, request: GET /orders, expect: allowed }
",
    );
    assert_eq!(
        setup
            .run(&["test", "cases.yaml", "--junit", "out.xml"])
            .code,
        1
    );
    let failure =
        "outcome: expected allowed, got refused with 401 (this request needs a bearer token)";
    assert_eq!(
        fs::read_to_string(setup.folder().join("out.xml")).unwrap(),
        format!(
            r#"<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="docgate" tests="2" failures="1" errors="0">
  <testsuite name="cases.yaml" tests="2" failures="1" errors="0">
    <testcase classname="cases.yaml" name="&lt;a&gt; &amp; &quot;b&quot; �"/>
    <testcase classname="cases.yaml" name="open">
      <failure message="{failure}">{failure}</failure>
    </testcase>
  </testsuite>
</testsuites>
"#
        )
    );
}

#[test]
fn a_case_that_lacks_its_documents_fails_rather_than_guess() {
    let cases = json!({"cases": [
        {"caller": {"sub": "a", "roles": "user"}, "request": "GET /orders", "expect": {"rows": []}},
        {"caller": {"sub": "a", "roles": "user"}, "request": "PATCH /orders/1", "body": {"qty": 1}, "expect": "refused"},
    ]});
    let setup = offline("eve", shop()).file("cases.json", cases.to_string());
    let printed = setup.run(&["test", "cases.json"]).stdout;
    assert_eq!(
        printed.matches("the case needs sample `documents`").count(),
        2,
        "{printed}"
    );
}

#[test]
fn an_outcome_that_only_the_upstream_knows_is_not_taken_for_a_refusal() {
    let (target, stored) = ("/orders?filter={", json!([{"_id": 1}]));
    let case =
        |expect| json!({"request": format!("GET {target}"), "documents": stored, "expect": expect});
    let cases = json!({"cases": [case("refused"), case("allowed")]});
    let open = json!({"acl": [{"_id": "open", "roles": ["$unauthenticated"], "predicate": "path-prefix('/orders')"}]});
    let setup = offline("restheart", open).file("cases.json", cases.to_string());
    let doubt = "only the real upstream can tell what `filter` selects";

    let printed = setup.run(&["test", "cases.json"]).stdout;
    let failure = format!("the outcome cannot be predicted: {doubt}");
    assert_eq!(printed.matches(&failure).count(), 2, "{printed}");
    assert!(printed.contains("0 passed, 2 failed"), "{printed}");

    let printed = setup
        .run(&["explain", "GET", target, "--stored", &stored.to_string()])
        .stdout;
    let outcome = format!(": cannot be predicted\n  {doubt}\n");
    assert!(printed.contains(&outcome), "{printed}");
}

#[test]
fn samples_pass_through_every_dialect_whatever_the_id_looks_like() {
    let (me, other) = ("a".repeat(24), "b".repeat(24));
    let documents = json!([{"_id": 1, "owner": me, "notes": 1}, {"_id": 2, "owner": other}]);
    let case = |shows| {
        json!({"cases": [{"caller": {"sub": me, "roles": "user"}, "request": "GET /orders",
        "documents": documents, "expect": {"shows": shows}}]})
        .to_string()
    };
    let masked = json!({"acl": [rule("r", 1, "true", json!({"projectResponse": {"owner": 0, "notes": 0}}))]});
    for (dialect, policy, shows) in [
        ("restheart", shop(), json!([{"_id": 1, "owner": me}])),
        ("eve", shop(), json!([{"_id": 1, "owner": me}])),
        ("restify", shop(), json!([{"_id": 1, "owner": me}])),
        ("http", masked, json!([{"_id": 1}, {"_id": 2}])),
    ] {
        let outcome = offline(dialect, policy)
            .file("c.json", case(shows))
            .run(&["test", "c.json"]);
        assert_eq!(outcome.code, 0, "{dialect} {outcome:?}");
    }
}

#[test]
fn a_file_that_would_assert_less_than_it_seems_to_is_refused_with_all_its_faults() {
    let setup = with_cases(
        "
  - { caller: anne, request: GET /orders, expect: allowed }
  - { request: GET /orders, expect: { row: [1] } }
  - { request: GET /orders, expect: { status: 403, rows: [1] } }
  - { request: GET /orders, expect: { outcome: allowed, rows: null } }
  - { request: GET /orders, expect: {} }
  - { request: /orders }
",
    );
    let outcome = setup
        .file("empty.yaml", "cases: []")
        .run(&["test", "cases.yaml", "empty.yaml"]);
    assert_eq!((outcome.code, &*outcome.stdout), (1, ""));
    for part in [
        "did you mean `ann`?",
        "did you mean `rows`?",
        "`rows` has no meaning for a request that is refused",
        "this expects nothing",
        "`outcome` is missing",
        "`expect` is missing",
        "`request` must be a method and a path",
        "there is no case",
        "8 problems",
    ] {
        assert!(
            outcome.stderr.contains(part),
            "{part} in {}",
            outcome.stderr
        );
    }
}
