//! The promise of `docs/security.md` as a seeded property test, through the real binary.
//!
//! Each seed gives a policy with its meaning, pairs of datasets that look the same to the caller, and
//! requests. Every request is sent to both datasets of a pair, and judged by `leak`, `forgery` and
//! `service`. `plain` does that on the shared apps, and `typed` on apps with types and settings of
//! their own.

mod dataset;
mod described;
mod documents;
mod files;
mod forgery;
mod joins;
mod leak;
mod lookups;
mod model;
mod mutations;
mod ordinary;
mod pipelines;
mod plain;
mod policies;
mod probe;
mod runner;
mod schema;
mod service;
mod spelling;
mod typed;

use serde_json::Value;

use crate::support::Response;

/// What one request did in one dataset.
struct Outcome<'w> {
    response: Response,
    before: &'w [Value],
    /// Empty after a read.
    after: Vec<Value>,
    /// The ids of the documents that differ, if only in the backend's bookkeeping.
    touched: Vec<Value>,
}

/// The error says what is wrong.
type Verdict = Result<(), String>;

fn require(condition: bool, fault: impl FnOnce() -> String) -> Verdict {
    condition.then_some(()).ok_or_else(fault)
}

fn setting(name: &str, default: u64) -> u64 {
    let name = format!("DOCGATE_PROMISE_{name}");
    std::env::var(&name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a whole number"))
    })
}
