//! Compares two policies with no traffic, and says who gains or loses what.
//!
//! `changes` pairs the rules, and `paths` lists one path of each kind where a rule has changed. For
//! each request to one, `model` gives both decisions as formulas, and `aspects` the ways in which one
//! could allow more. If the solver in `logic` rules them all out, there is no gain. Otherwise `search`
//! has a `sample` made of its answer, and only the real pipeline can `confirm` that as a gain.

mod aspects;
mod assignments;
mod changes;
mod confirm;
mod logic;
mod model;
mod paths;
mod permissions;
mod report;
mod requests;
mod sample;
mod search;

use std::sync::Arc;

pub use report::{AccessChange, Conclusion, Diff, Finding};

use crate::clock::now_millis;
use crate::gateway::Simulator;
use crate::policy::Policy;
use changes::{Both, Changes, Side};
use logic::Circuit;
use model::Modellers;
use search::Findings;

/// How much work a comparison may take. A step is about one node of a formula.
pub const DEFAULT_BUDGET: usize = 100_000_000;

/// What every part of one comparison reads.
struct PolicyComparison<'a> {
    circuit: &'a Circuit,
    changes: &'a Changes<'a>,
    modellers: &'a Modellers<'a>,
    simulator: Both<Simulator>,
    runtime: tokio::runtime::Runtime,
    /// Milliseconds since 1970.
    now: i64,
}

/// Both policies must have been loaded with the configuration of `simulator`, whose own policy is
/// ignored. It can take seconds, so call it from a thread that may block.
pub fn diff(simulator: &Simulator, old: &Arc<Policy>, new: &Arc<Policy>, budget: usize) -> Diff {
    // Dry runs need a runtime, and the caller's thread may be inside one already.
    let compared = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .spawn_scoped(scope, || compare(simulator, Both { old, new }, budget));
        thread.ok()?.join().ok()?
    });
    compared.unwrap_or_else(|| Diff {
        findings: vec![Finding::noted("the comparison could not be run")],
        is_complete: false,
    })
}

fn compare(simulator: &Simulator, policy: Both<&Arc<Policy>>, budget: usize) -> Option<Diff> {
    let (issuers, now) = (simulator.issuers(), now_millis());
    let circuit = &Circuit::new(budget);
    let changes = &Changes::of(
        Both::of(|side| &***policy.get(side)),
        issuers.names().first().unwrap_or(&""),
        now,
    );
    let upstreams = &Vec::from_iter(simulator.upstreams());
    let comparison = PolicyComparison {
        circuit,
        changes,
        modellers: &Modellers::new(circuit, changes, upstreams, issuers.multi_tenant()),
        simulator: Both::of(|side| simulator.with_policy(Policy::clone(policy.get(side)))),
        runtime: tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()
            .ok()?,
        now,
    };
    let paths = paths::PathTree::of_requests(changes, upstreams).classes(changes, circuit);
    let kinds = comparison.request_kinds(&paths);
    let mut findings = Findings::default();
    // Gains come first, so that the search for losses cannot use up their budget.
    for more in [Side::New, Side::Old] {
        comparison.compare_requests(&kinds, more, &mut findings);
        comparison.compare_permissions(more, &mut findings);
        if more == Side::New && circuit.is_exhausted() {
            findings.add(Finding::noted(
                "the change reaches too many rules or paths to be compared in full; make it in smaller steps",
            ));
        }
        comparison.compare_assignments(more, &mut findings);
        comparison.compare_revocations(more, &mut findings);
    }
    Some(Diff {
        findings: findings.into_sorted(),
        is_complete: !circuit.is_exhausted(),
    })
}
