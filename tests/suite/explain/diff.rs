//! `docgate diff`. Most changes are tried both ways: one is a gain, and the other is proved harmless.

mod command;
mod models;
mod side_effects;

use serde_json::{Value, json};

use crate::support::Setup;
use crate::support::commands::{json_of, offline};

fn between(setup: Setup, old: &Value, new: &Value) -> Setup {
    (setup.file("old.json", old.to_string())).file("new.json", new.to_string())
}

fn on(dialect: &str) -> Setup {
    offline(dialect, json!({"acl": []}))
}

/// The findings of one kind, each as `who summary`.
fn lines(report: &Value, change: &str) -> Vec<String> {
    let findings = report["findings"].as_array().unwrap().iter();
    let line = |it: &Value| {
        format!(
            "{} {}",
            it["who"]["text"].as_str().unwrap(),
            it["summary"].as_str().unwrap()
        )
    };
    findings
        .filter(|it| it["change"] == change)
        .map(line)
        .collect()
}

#[track_caller]
fn report(setup: Setup, old: &Value, new: &Value) -> Value {
    json_of(&between(setup, old, new), &["diff", "old.json", "new.json"])
}

/// From `narrow` to `wide` there are just these gains, and the way back has none.
#[track_caller]
fn widens_on(setup: Setup, narrow: Value, wide: Value, gains: &[&str]) -> Value {
    let setup = between(setup, &narrow, &wide);
    let there = json_of(&setup, &["diff", "old.json", "new.json"]);
    assert_eq!(lines(&there, "gain"), gains, "{there:#}");
    assert_eq!(there["cannot_tell"], 0, "{there:#}");
    let back = json_of(&setup, &["diff", "new.json", "old.json"]);
    assert_eq!(back["verdict"], "no_gain", "{back:#}");
    there
}

#[track_caller]
fn widens(narrow: Value, wide: Value, gains: &[&str]) -> Value {
    widens_on(on("restheart"), narrow, wide, gains)
}
