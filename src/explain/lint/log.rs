//! Claims that rules read and the decision log omits.

use std::collections::HashSet;

use super::{Warning, WarningCode};
use crate::observe::LogSettings;
use crate::policy::Policy;

/// Each claim is named once, with the first rule that reads it.
pub(super) fn unlogged_claims(policy: &Policy, log: &LogSettings) -> Vec<Warning> {
    let mut named = HashSet::new();
    let rules = policy.rules().iter().filter(|_| log.format.is_some());
    let warnings = rules.filter_map(|rule| {
        let omitted = rule.claims().map(|it| it.root()).filter(|it| !log.keeps_claim(it) && named.insert(*it));
        let omitted = Vec::from_iter(omitted.map(|it| format!("`{it}`")));
        (!omitted.is_empty()).then(|| {
            WarningCode::UnloggedClaim.on(
                rule,
                &format!("reads the token's {}, which the decision log omits, so `replay` cannot settle its requests", omitted.join(" and ")),
                "add the claim to `[log] claims`, unless its value must stay out of the log",
            )
        })
    });
    warnings.collect()
}
