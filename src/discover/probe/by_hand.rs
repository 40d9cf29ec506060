//! What is no setting of the backend, but a matter of its deployment or of an app's own code.

use super::report::{Level, Report};
use crate::discover::quote::name;

/// The dialects, what must hold, and why it cannot be asked. No dialect stands for all.
const ROWS: [(&[&str], &str, &str); 2] = [
    (
        &[],
        "the backend is reachable only through the gateway",
        "try its address from where the clients are",
    ),
    (
        &["restify", "custom", "feathers"],
        "the app's code has no alias, validator or route beyond the names and values that were tried",
        "no request lists them; give more names in --alias",
    ),
];

/// The checks that need to write, by dialect.
const UNTRIED: [(&[&str], &str); 2] = [
    (
        &["eve"],
        "`ENFORCE_IF_MATCH`, `etag_ignore_fields`, `dependencies`, unique lookup fields, defaults, and how an update merges",
    ),
    (
        &["restify", "custom", "feathers"],
        "aliases, validators, defaults, and what PATCH and PUT keep",
    ),
];

pub fn add(dialect: &str, scratch: Option<&str>, has_written: bool, report: &mut Report) {
    if let Some(scratch) = scratch.filter(|_| dialect != "restheart") {
        let message = format!("writes were tried only in {}", name(scratch));
        report.add(
            Level::Note,
            "read-only",
            message,
            "another collection has its own defaults and aliases; --write tries each",
        );
    }
    for (_, what, help) in ROWS
        .into_iter()
        .filter(|it| it.0.is_empty() || it.0.contains(&dialect))
    {
        report.add(Level::ByHand, "by-hand", what, help);
    }
    for (_, what) in UNTRIED
        .into_iter()
        .filter(|it| !has_written && it.0.contains(&dialect))
    {
        report.add(
            Level::Note,
            "read-only",
            format!("not tried: {what}"),
            "run again with --write, or --scratch COLLECTION",
        );
    }
}
