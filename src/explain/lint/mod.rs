//! What loads, but is unlikely to do what its author meant.
//!
//! A warning is given only with a request that shows it, or with proof about all requests. The
//! exception is one that asks for a setting, which a doubt is reason enough to give.

mod dialects;
mod exposure;
mod issuers;
mod order;
mod restheart_order;
mod semantics;

pub use dialects::unenforceable;
pub use issuers::shared_ids;
pub use semantics::SemanticsLog;

use crate::document::FieldPath;
use crate::gateway::Simulator;
use crate::policy::{Principal, Rule, RuleId};
use crate::source::ValuePath;

#[derive(Debug)]
pub struct Warning {
    pub code: Code,
    /// Or the name of the issuer that it is about.
    pub rule: RuleId,
    /// Where that issuer stands.
    pub value_path: Option<ValuePath>,
    pub message: String,
    pub advice: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Code {
    NeverWins,
    PriorityTie,
    CancelledRestriction,
    UnfilteredWrites,
    AnonymousWrite,
    Unenforceable,
    ProjectionWithoutId,
    SharedIds,
    UnfilteredCreates,
    CollectionDrop,
    AclOrder,
    RolesVariable,
    UnknownVariable,
    TextOperators,
    LiteralTenant,
    NoAudience,
    SharedAudience,
    NoBreakSpace,
}

/// At most one warning of a kind for each rule.
pub fn lint(simulator: &Simulator) -> Vec<Warning> {
    let policy = simulator.policy();
    let mut warnings = order::warnings(policy);
    warnings.extend(exposure::warnings(simulator));
    warnings.extend(unenforceable(policy, simulator.upstreams()));
    warnings.extend(policy.rules().iter().filter_map(projection_without_id));
    warnings.extend(policy.rules().iter().filter_map(no_break_space));
    warnings.extend(shared_ids(policy, simulator.issuers()));
    warnings.extend(simulator.issuers().profiles().filter_map(issuers::audience));
    warnings.extend(semantics::warnings(policy));
    warnings.sort_by(|a, b| (&a.rule, a.code).cmp(&(&b.rule, b.code)));
    warnings.dedup_by(|a, b| (&a.rule, a.code) == (&b.rule, b.code));
    warnings
}

/// It comes with a name that is pasted from a web page, and looks like a plain space.
fn no_break_space(rule: &Rule) -> Option<Warning> {
    let role = rule
        .principals
        .iter()
        .find_map(|principal| match principal {
            Principal::Role(name) if name.contains(['\u{a0}', '\u{202f}']) => Some(name),
            _ => None,
        })?;
    Some(Code::NoBreakSpace.on(
        rule,
        &format!("is for the role `{role}`, whose name has a no-break space in it"),
        "type a plain space, unless the tokens have the same character",
    ))
}

fn projection_without_id(rule: &Rule) -> Option<Warning> {
    let projection = rule.acl()?.mongo.get("projectResponse")?;
    let is_unmentioned = projection.get("_id").is_none();
    (is_unmentioned && !rule.terms.readable.touches(&FieldPath::id())).then(|| {
        Code::ProjectionWithoutId.on(
            rule,
            "lists the fields to show, and `_id` is not among them; unlike in MongoDB, it is hidden",
            "add `\"_id\": 1` to `projectResponse`, or `\"_id\": 0` if that is meant",
        )
    })
}

impl Warning {
    pub fn log(&self) {
        tracing::warn!("{} [{}]; {}", self.message, self.code.name(), self.advice);
    }
}

impl Code {
    pub const ALL: [Self; 18] = [
        Self::NeverWins,
        Self::PriorityTie,
        Self::CancelledRestriction,
        Self::UnfilteredWrites,
        Self::AnonymousWrite,
        Self::Unenforceable,
        Self::ProjectionWithoutId,
        Self::SharedIds,
        Self::UnfilteredCreates,
        Self::CollectionDrop,
        Self::AclOrder,
        Self::RolesVariable,
        Self::UnknownVariable,
        Self::TextOperators,
        Self::LiteralTenant,
        Self::NoAudience,
        Self::SharedAudience,
        Self::NoBreakSpace,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::NeverWins => "never-wins",
            Self::PriorityTie => "priority-tie",
            Self::CancelledRestriction => "cancelled-limit",
            Self::UnfilteredWrites => "unfiltered-writes",
            Self::AnonymousWrite => "anonymous-write",
            Self::Unenforceable => "unenforceable-filter",
            Self::ProjectionWithoutId => "projection-without-id",
            Self::SharedIds => "shared-ids",
            Self::UnfilteredCreates => "unfiltered-creates",
            Self::CollectionDrop => "collection-drop",
            Self::AclOrder => "acl-order",
            Self::RolesVariable => "roles-variable",
            Self::UnknownVariable => "unknown-variable",
            Self::TextOperators => "text-operators",
            Self::LiteralTenant => "literal-tenant",
            Self::NoAudience => "no-audience",
            Self::SharedAudience => "shared-audience",
            Self::NoBreakSpace => "no-break-space",
        }
    }

    fn on(self, rule: &Rule, finding: &str, advice: &'static str) -> Warning {
        Warning {
            code: self,
            rule: rule.id.clone(),
            value_path: None,
            message: format!("rule `{}` {finding}", rule.id),
            advice,
        }
    }
}
