//! Finds who can do more than a rule suggests, by asking the evaluator on behalf of the least
//! privileged caller who holds that rule.

mod checks;
mod creates;
mod self_grants;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use super::Warning;
use crate::document::{Document, Identity};
use crate::gateway::Simulator;
use crate::policy::{Effect, Principal, Rule};
use checks::RuleCheck;

pub(super) fn warnings(simulator: &Simulator) -> Vec<Warning> {
    let policy = simulator.policy();
    let mut by_id = HashMap::<_, Vec<_>>::new();
    for rule in policy.rules().iter() {
        by_id.entry(&*rule.id).or_default().push(rule);
    }
    let claims = creates::sample_claims(policy);
    let (nobody, mut warnings) = (policy.caller(None, 0), Vec::new());
    for rule in policy.rules().iter() {
        let check = |identity| RuleCheck {
            simulator,
            by_id: &by_id,
            rule,
            identity,
        };
        let mut callers: Vec<_> = (rule.principals.iter())
            .filter_map(|principal| Some(Some(sample_identity(simulator, principal, rule)?)))
            .collect();
        let with_claims = callers
            .iter()
            .map(|it| creates::with_claims(it.as_deref(), &claims[1]));
        warnings.extend(
            with_claims
                .filter(|_| rule.terms.lookups().next().is_some())
                .find_map(|it| check(it).self_grant()),
        );
        if rule.effect == Effect::Deny {
            continue;
        }
        if nobody.holds(rule) {
            warnings.extend(check(None).anonymous_write());
            // It is normal for callers with a token to have more rights than those without.
            if rule.acl().is_none()
                && rule
                    .terms
                    .read_filter
                    .as_ref()
                    .is_none_or(|it| !it.names_caller())
            {
                callers.clear();
            }
            callers.push(None);
        }
        for check in callers.into_iter().map(check) {
            warnings.extend(check.cancelled_restriction());
            warnings.extend(check.unfiltered_writes());
            warnings.extend(check.unfiltered_creates(&claims));
            warnings.extend(check.collection_drop());
        }
    }
    warnings
}

/// A caller with a token who is this principal and nothing else.
fn sample_identity(
    simulator: &Simulator,
    principal: &Principal,
    rule: &Rule,
) -> Option<Arc<Identity>> {
    let (roles, account) = match principal {
        Principal::Role(role) => (vec![role.to_string()], None),
        Principal::Authenticated => (Vec::new(), None),
        Principal::User(account) | Principal::Tool(account) => (Vec::new(), Some(account)),
        Principal::Anonymous => return None,
    };
    let first_issuer = || (*simulator.issuers().names().first().unwrap_or(&"")).to_owned();
    Some(Arc::new(Identity {
        id: Some(account.map_or("{self}", |account| &account.id).to_owned()),
        roles,
        tenant: rule.terms.tenant.as_deref().cloned(),
        actor: None,
        issuer: (account.and_then(|account| account.issuer.clone())).unwrap_or_else(first_issuer),
        expires: SystemTime::UNIX_EPOCH,
        claims: Document::new(),
    }))
}
