//! What is no setting of the backend, but a matter of its deployment or of an app's own code.

use super::report::{Level, Report};
use crate::discover::quote::name;

/// The dialects, what must hold, and why it cannot be asked. No dialect stands for all.
const ROWS: [(&[&str], &str, &str); 4] = [
    (
        &[],
        "the backend is reachable only through the gateway",
        "try its address from where the clients are",
    ),
    (
        &["restify", "custom", "feathers"],
        "no alias, setter or hook writes a protected field under another name",
        "no request lists them; --write tries the likely names, and those in --alias",
    ),
    (
        &["restify", "custom", "feathers"],
        "no validator ties a hidden field to a writable one",
        "it is code, and shows only for the right pair of values",
    ),
    (
        &["custom", "feathers"],
        "the app's other routes under a collection's path serve no documents",
        "no request lists them; name each in `handlers`, or give no rule for it",
    ),
];

/// The checks that need to write, by dialect.
const UNTRIED: [(&[&str], &str); 3] = [
    (
        &["eve"],
        "`ENFORCE_IF_MATCH`, `dependencies`, defaults, and how an update merges",
    ),
    (
        &["restify", "custom"],
        "aliases, defaults, and how PATCH and PUT merge",
    ),
    (
        &["feathers"],
        "aliases, defaults, and how PATCH and PUT merge",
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
