//! What `check`, `explain`, `test`, `replay` and shadow mode make of lookups and tenancy.

use serde_json::{Value, json};

use super::replay::log_of;
use crate::support::commands::{json_of, offline, rule};
use crate::support::tracker::{self, APOLLO, example, id};
use crate::support::{Kind, SECRET, Setup};

fn mine() -> Value {
    json!({"_id": "mine", "from": "memberships", "where": {"user": "@user._id"}, "select": "project"})
}

fn policy(more_rules: &[Value]) -> Value {
    let tasks = rule(
        "tasks",
        1,
        "path-prefix('/tasks')",
        json!({"readFilter": in_mine(), "writeFilter": in_mine(), "checkFilter": in_mine()}),
    );
    json!({"lookups": [mine()], "acl": ([&[tasks], more_rules].concat())})
}

fn in_mine() -> Value {
    json!({"project": {"$in": "@lookup.mine"}})
}

fn explain(setup: &Setup, flags: &[&str]) -> Value {
    let claims = r#"{"sub": "ann", "roles": ["user"]}"#;
    json_of(
        setup,
        &[&["explain", "GET", "/tasks", "--claims", claims], flags].concat(),
    )
}

fn warnings(setup: &Setup, code: &str) -> Vec<String> {
    let report = json_of(setup, &["check"]);
    let found = report["warnings"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| it["code"] == code);
    found
        .map(|it| it["message"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn the_project_tracker_is_short_has_no_warning_and_passes_its_cases() {
    let files = ["policy.yaml", "cases.yaml"].into_iter();
    let setup = files.fold(Setup::new(&example("gateway.toml")), |it, name| {
        it.file(name, example(name))
    });
    let setup = setup.env("JWT_SECRET", SECRET);
    for command in [&["check", "--strict"][..], &["test", "cases.yaml"]] {
        let outcome = setup.run(command);
        assert_eq!(outcome.code, 0, "{}{}", outcome.stdout, outcome.stderr);
    }
    assert!(example("policy.yaml").lines().count() < 100);
}

#[test]
fn explain_shows_each_lookups_request_and_result_or_says_that_it_has_none() {
    let setup = offline("restheart", policy(&[]));
    let unsettled = explain(&setup, &[]);
    assert_eq!(unsettled["outcome"], "needs_lookup");
    assert_eq!(unsettled["access"]["read"]["filter"], in_mine());
    let url = unsettled["policy_lookups"][0]["request"]["url"]
        .as_str()
        .unwrap();
    assert!(
        url.contains("/memberships?filter=") && url.contains("ann"),
        "{url}"
    );

    let documents =
        json!({"memberships": [{"user": "ann", "project": 1}, {"user": "bob", "project": 2}]});
    let settled = explain(&setup, &["--documents", &documents.to_string()]);
    assert_eq!(settled["outcome"], "allowed");
    assert_eq!(settled["policy_lookups"][0]["values"], json!([1]));
    assert_eq!(
        settled["access"]["read"]["filter"],
        json!({"project": {"$in": [1]}})
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn explain_reads_a_lookup_from_the_upstream_when_told_to() {
    let backend = tracker::seeded(tracker::backend(Kind::Restheart));
    let setup = Setup::usual(&backend.upstream(), policy(&[]));
    assert_eq!(
        explain(&setup, &["--fetch"])["policy_lookups"][0]["values"],
        json!([id(APOLLO)])
    );
}

#[test]
fn shadow_mode_and_replay_say_that_they_cannot_settle_a_lookup() {
    let log = log_of(
        &policy(&[]),
        |setup| setup.set("mode", "shadow"),
        &["ann GET /tasks"],
    );
    assert_eq!(log.parse::<Value>().unwrap()["would"], "needs_lookup");
    let report = json_of(
        &offline("restheart", policy(&[])).file("log", log),
        &["replay", "log"],
    );
    let group = &report["groups"][0];
    assert_eq!(
        [&group["kind"], &group["what"]],
        ["unsettled", "the decision needs the lookup `mine`"]
    );
}

#[test]
fn check_warns_of_callers_who_can_write_their_own_memberships() {
    let joining = |method: &str, mongo| {
        let predicate = format!("path-prefix('/memberships') and method({method})");
        warnings(
            &offline("restheart", policy(&[rule("join", 2, &predicate, mongo)])),
            "self-grant",
        )
        .len()
    };
    let own = json!({"user": "@user._id"});
    assert_eq!(joining("POST", json!({"mergeRequest": own})), 1);
    assert_eq!(joining("POST", json!({"writeFilter": in_mine()})), 2);
    assert_eq!(joining("PATCH", json!({"writeFilter": own})), 1);
    assert_eq!(joining("POST", json!({"checkFilter": in_mine()})), 0);
    assert_eq!(
        joining(
            "PATCH",
            json!({"writeFilter": own, "writableFields": ["nickname"]})
        ),
        0
    );
    assert_eq!(joining("DELETE", json!({})), 0);
}

#[test]
fn check_says_where_tenancy_and_lookups_cannot_apply() {
    let confined = |dialect| {
        offline(dialect, policy(&[]))
            .set("issuer.tenant_claim", "org")
            .set("tenancy.field", "org")
    };
    assert_eq!(warnings(&confined("eve"), "tenancy-gap"), [""; 0]);
    assert_eq!(
        warnings(&confined("http"), "tenancy-gap"),
        ["`[tenancy]` cannot apply to /, whose dialect knows no collections"]
    );
    assert_eq!(warnings(&confined("http"), "lookup-source").len(), 1);
    let mounted = confined("restify").set("upstream.collections", "/api/{collection}");
    assert_eq!(
        warnings(&mounted, "tenancy-gap"),
        ["`[tenancy]` cannot apply to the routes under / that lie outside /api"]
    );
}

#[test]
fn a_wrong_lookup_is_a_load_error_at_its_place() {
    let uses = |name: &str| json!({"a": {"$in": format!("@lookup.{name}")}});
    let link = |name: &str, next: &str| json!({"_id": name, "from": "c", "where": uses(next)});
    let ruling =
        |predicate, mongo| json!({"lookups": [mine()], "acl": [rule("r", 1, predicate, mongo)]});
    let chain = [
        link("a", "b"),
        link("b", "c"),
        link("c", "d"),
        link("d", "mine"),
        mine(),
    ];
    for (policy, message, on_its_line) in [
        (
            ruling("true", json!({"readFilter": uses("mien")})),
            "unknown lookup `@lookup.mien`: did you mean `mine`?",
            "@lookup.mien",
        ),
        (
            json!({"lookups": [link("a", "z")]}),
            "unknown lookup",
            "@lookup.z",
        ),
        (
            json!({"lookups": [link("a", "b"), link("b", "a")]}),
            "a cycle: a → b → a",
            "where",
        ),
        (json!({"lookups": chain}), "more than 4 deep", "where"),
        (
            ruling("true", json!({"readFilter": {"a": "@lookup.mine"}})),
            "only the whole operand of `$in`",
            "@lookup.mine",
        ),
        (
            ruling("true", json!({"mergeRequest": {"a": "@lookup.mine"}})),
            "only the whole operand of `$in`",
            "@lookup.mine",
        ),
        (
            ruling("in(value=@user._id, array=@lookup.mine)", json!({})),
            "cannot be used in a predicate",
            "@lookup.mine",
        ),
        (
            json!({"lookups": [{"_id": "a", "from": "c", "where": {"a": "@request.body.a"}}]}),
            "cannot be used in a lookup",
            "@request",
        ),
        (
            json!({"lookups": [{"_id": "a", "from": "c?x", "where": {}}]}),
            "neither a collection's name",
            "from",
        ),
    ] {
        let text = format!("{policy:#}");
        let setup = offline("restheart", json!({})).file("policy.json", &text);
        let report: Value = serde_json::from_str(&setup.run(&["check", "--json"]).stdout).unwrap();
        let error = &report["errors"][0];
        assert!(
            error["message"].as_str().unwrap().contains(message),
            "{report}"
        );
        let line = text
            .lines()
            .nth(error["line"].as_u64().unwrap() as usize - 1)
            .unwrap();
        assert!(line.contains(on_its_line), "{line} for {message}");
    }
}
