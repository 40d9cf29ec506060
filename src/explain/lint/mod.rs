//! Warnings about a policy that loads, but is unlikely to do what its author meant.
//!
//! A warning needs a request that shows the problem, or proof about all requests. Only a warning
//! that asks for a setting is given on a mere doubt.

mod dialects;
mod exposure;
mod inexpressible;
mod issuers;
mod log;
mod order;
mod references;
mod restheart_order;
mod semantics;
mod store;
mod warning;

pub use dialects::unenforceable;
pub use issuers::shared_ids;
pub use semantics::SemanticsLog;
pub use store::served_store;
pub use warning::{Warning, WarningCode};

use crate::document::FieldPath;
use crate::gateway::Simulator;
use crate::policy::Rule;

/// At most one warning of a kind for each rule.
pub fn lint(simulator: &Simulator) -> Vec<Warning> {
    let policy = simulator.policy();
    let mut warnings = order::warnings(policy);
    warnings.extend(exposure::warnings(
        &simulator.with_policy(policy.without_tenancy()),
    ));
    warnings.extend(references::warnings(simulator));
    warnings.extend(unenforceable(policy, simulator.upstreams()));
    warnings.extend(policy.rules().iter().filter_map(projection_without_id));
    warnings.extend(policy.rules().iter().filter_map(no_break_space));
    warnings.extend(shared_ids(policy, simulator.issuers()));
    warnings.extend(simulator.issuers().profiles().filter_map(issuers::audience));
    warnings.extend(semantics::warnings(policy));
    warnings.extend(log::unlogged_claims(policy, &simulator.0.log));
    warnings.sort_by(|a, b| (&a.rule, a.code).cmp(&(&b.rule, b.code)));
    warnings.dedup_by(|a, b| (&a.rule, a.code) == (&b.rule, b.code));
    warnings
}

/// It comes with a name that is pasted from a web page, and looks like a plain space.
fn no_break_space(rule: &Rule) -> Option<Warning> {
    let role = rule
        .roles()
        .find(|name| name.contains(['\u{a0}', '\u{202f}']))?;
    Some(WarningCode::NoBreakSpace.on(
        rule,
        &format!("is for the role `{role}`, whose name has a no-break space in it"),
        "type a plain space, unless the tokens have the same character",
    ))
}

fn projection_without_id(rule: &Rule) -> Option<Warning> {
    let mongo = rule.acl()?.mongo.unpack();
    let projection = mongo.get("projectResponse")?;
    let is_unmentioned = projection.get("_id").is_none();
    (is_unmentioned && !rule.terms.readable.touches(&FieldPath::id())).then(|| {
        WarningCode::ProjectionWithoutId.on(
            rule,
            "lists the fields to show, and `_id` is not among them; unlike in MongoDB, it is hidden",
            "add `\"_id\": 1` to `projectResponse`, or `\"_id\": 0` if that is meant",
        )
    })
}
