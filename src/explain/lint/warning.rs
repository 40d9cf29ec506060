//! A warning, and the stable code of each kind.

use crate::policy::{Rule, RuleId};
use crate::source::ValuePath;

#[derive(Debug)]
pub struct Warning {
    pub code: WarningCode,
    /// Or the name of the issuer that it is about.
    pub rule: RuleId,
    /// Where that issuer is configured.
    pub value_path: Option<ValuePath>,
    pub message: String,
    pub advice: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WarningCode {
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

impl Warning {
    pub fn log(&self) {
        tracing::warn!("{} [{}]; {}", self.message, self.code.name(), self.advice);
    }
}

impl WarningCode {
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

    pub(super) fn on(self, rule: &Rule, finding: &str, advice: &'static str) -> Warning {
        Warning {
            code: self,
            rule: rule.id.clone(),
            value_path: None,
            message: format!("rule `{}` {finding}", rule.id),
            advice,
        }
    }
}
