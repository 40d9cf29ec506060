//! A warning, and the stable code of each kind.

use clap::ValueEnum;

use crate::policy::{Rule, RuleId};
use crate::source::ValuePath;

#[derive(Debug)]
pub struct Warning {
    pub code: WarningCode,
    /// Or the issuer, lookup or path that it is about.
    pub rule: RuleId,
    /// Where that issuer is configured.
    pub value_path: Option<ValuePath>,
    pub message: String,
    pub advice: &'static str,
}

/// A variant's name in kebab case is its released code, unless `value` gives another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum WarningCode {
    NeverWins,
    PriorityTie,
    #[value(name = "cancelled-limit")]
    CancelledRestriction,
    UnfilteredWrites,
    AnonymousWrite,
    #[value(name = "unenforceable-filter")]
    Unenforceable,
    InexpressibleFilter,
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
    UnlikelyClaim,
    SelfGrant,
    LookupSource,
    TenancyGap,
    UnloggedClaim,
    ServedStore,
}

impl Warning {
    pub fn log(&self) {
        tracing::warn!("{} [{}]; {}", self.message, self.code.name(), self.advice);
    }
}

impl WarningCode {
    /// What the log keeps is no fault of the policy, and a claim may be left out on purpose.
    pub fn fails_strict(self) -> bool {
        self != Self::UnloggedClaim
    }

    /// `check` fails on it. The gateway still starts, and refuses the requests that need the rule.
    pub fn is_error(self) -> bool {
        self == Self::InexpressibleFilter
    }

    pub fn name(self) -> String {
        let value = self.to_possible_value().unwrap_or_default();
        value.get_name().to_owned()
    }

    pub(super) fn on(self, rule: &Rule, finding: &str, advice: &'static str) -> Warning {
        self.about(&rule.id, format!("rule `{}` {finding}", rule.id), advice)
    }

    pub(super) fn about(self, name: &str, message: String, advice: &'static str) -> Warning {
        Warning {
            code: self,
            rule: name.into(),
            value_path: None,
            message,
            advice,
        }
    }
}
