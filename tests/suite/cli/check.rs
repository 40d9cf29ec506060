//! `docgate check`: errors, its flags, and the help of the command line.

use serde_json::{Value, json};

use crate::support::commands::{json_of, offline, rule};
use crate::support::{Setup, docgate};

const TYPOS: &str = "\
acl:
  - _id: a
    roles: [user]
    predicate: path-prefx('/orders')
  - _id: b
    roles: [user]
    predicate: 'true'
    mongo:
      readFiltr: { owner: '@user._id' }
";

const SIGN_UP: &str = "\
acl:
  - { _id: browse, roles: [user], predicate: method(GET) }

  - _id: sign-up
    roles: [$unauthenticated]
    predicate: path('/users') and method(POST)
";

fn yaml(policy: &str) -> Setup {
    (offline("restheart", json!({})).set("policy.files", "policy.yaml")).file("policy.yaml", policy)
}

#[test]
fn every_error_of_every_file_comes_at_once_with_its_place_and_a_suggestion() {
    let outcome = yaml(TYPOS).set("mode", "shadw").run(&["check"]);
    assert_eq!((outcome.code, &*outcome.stdout), (1, ""));
    for part in [
        "did you mean `shadow`?",
        "policy.yaml:4:16",
        "predicate: path-prefx('/orders')",
        "did you mean `path-prefix`?",
        "policy.yaml:9:7",
        "did you mean `readFilter`?",
        "3 problems",
    ] {
        assert!(
            outcome.stderr.contains(part),
            "{part} in {}",
            outcome.stderr
        );
    }
}

#[test]
fn json_holds_the_errors_for_ci() {
    let outcome = yaml(TYPOS).run(&["check", "--json"]);
    assert_eq!((outcome.code, &*outcome.stderr), (1, ""));
    let errors = json!([
        {"file": "policy.yaml", "line": 4, "column": 16, "path": "acl[0].predicate",
         "message": "unknown predicate `path-prefx`", "help": "did you mean `path-prefix`?"},
        {"file": "policy.yaml", "line": 9, "column": 7, "path": "acl[1].mongo.readFiltr",
         "message": "unknown key `readFiltr`", "help": "did you mean `readFilter`?"},
    ]);
    assert_eq!(
        serde_json::from_str::<Value>(&outcome.stdout).unwrap(),
        json!({"ok": false, "errors": errors, "warnings": []})
    );
}

#[test]
fn a_warning_points_at_its_rule_and_fails_only_a_strict_check() {
    let setup = yaml(SIGN_UP);
    let warning = "warning: rule `sign-up` lets callers with no token write, as with POST /users\n  \
        at policy.yaml:4 [anonymous-write]\n  help: allow only reads, or give it to a role\n\n";
    for (args, code, verdict) in [
        (&["check"][..], 0, "is valid"),
        (&["check", "--strict"], 1, "fails --strict"),
    ] {
        let outcome = setup.run(args);
        let summary = format!("gateway.toml {verdict}: 2 rules, 1 upstream, 1 warning\n");
        assert_eq!(
            (outcome.code, outcome.stdout, &*outcome.stderr),
            (code, summary, warning)
        );
    }
    let report = json_of(&setup, &["check"]);
    let found = ["code", "rule", "file", "line"].map(|key| &report["warnings"][0][key]);
    assert_eq!(
        json!(found),
        json!(["anonymous-write", "sign-up", "policy.yaml", 4])
    );
    assert_eq!(setup.run(&["check", "--json", "--strict"]).code, 1);
}

#[test]
fn a_warning_that_is_meant_can_be_allowed_for_its_rule_alone() {
    let setup = yaml(SIGN_UP);
    let strict = |allowed| setup.run(&["check", "--strict", "--allow", allowed]);
    assert_eq!(strict("anonymous-write").code, 0);
    assert_eq!(strict("anonymous-write:sign-up").code, 0);
    assert_eq!(strict("anonymous-write:browse").code, 1);
    assert_eq!(strict("never-wins").code, 1);
    assert!(
        strict("anonymus-write")
            .stderr
            .contains("did you mean `anonymous-write`?")
    );
}

#[test]
fn colour_comes_only_when_it_is_wanted() {
    for policy in [TYPOS, SIGN_UP] {
        let has_colour = |setup: Setup| setup.run(&["check"]).stderr.contains("\x1b[");
        let forced = || yaml(policy).env("CLICOLOR_FORCE", "1");
        assert!(!has_colour(yaml(policy)));
        assert!(has_colour(forced()));
        assert!(!has_colour(forced().env("NO_COLOR", "1")));
    }
}

#[test]
fn many_rules_under_one_prefix_raise_no_false_alarm() {
    let rules: Vec<_> = (0..300)
        .map(|n| {
            rule(
                &format!("r{n}"),
                1,
                &format!("path-prefix('/api/c{n}')"),
                json!({}),
            )
        })
        .collect();
    let report = json_of(&offline("eve", json!({"acl": rules})), &["check"]);
    assert_eq!(report["warnings"], json!([]));
}

#[test]
fn each_shell_gets_completions_for_the_commands_and_their_flags() {
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        let outcome = docgate(&["completions", shell]);
        assert_eq!(outcome.code, 0);
        for word in ["replay", "as-served", "junit"] {
            assert!(outcome.stdout.contains(word), "{word} for {shell}");
        }
    }
}
