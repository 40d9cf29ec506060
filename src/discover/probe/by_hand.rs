//! What no request can show, as it depends on the deployment or on an app's own code.

use super::report::{Level, ProbeReport};
use crate::dialect::Dialect;
use crate::discover::quote::name;

pub fn add(
    dialect: &dyn Dialect,
    scratch: Option<&str>,
    has_written: bool,
    report: &mut ProbeReport,
) {
    report.add(
        Level::ByHand,
        "by-hand",
        "the backend is reachable only through the gateway",
        "try its address from where the clients are",
    );
    let untried = match dialect.name() {
        "restheart" => return,
        "eve" => {
            "`ENFORCE_IF_MATCH`, `etag_ignore_fields`, `dependencies`, unique lookup fields, defaults, and how an update merges"
        }
        _ => {
            report.add(
                Level::ByHand,
                "by-hand",
                "the app's code has no alias, validator or route beyond the names and values that were tried",
                "no request lists them; give more names in --alias",
            );
            "aliases, validators, defaults, and what PATCH and PUT keep"
        }
    };
    if let Some(scratch) = scratch {
        let message = format!("writes were tried only in {}", name(scratch));
        let help = "another collection has its own defaults and aliases; --write tries each";
        report.add(Level::Note, "read-only", message, help);
    }
    if !has_written {
        let help = "run again with --write, or --scratch COLLECTION";
        report.add(
            Level::Note,
            "read-only",
            format!("not tried: {untried}"),
            help,
        );
    }
}
