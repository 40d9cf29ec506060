//! Issuers that accept more tokens, or whose ids match more users, than the operator may think.

use super::{Warning, WarningCode};
use crate::auth::{Issuers, TokenProfile};
use crate::policy::Policy;

/// There is one cause, so only the first rule that it affects is named.
pub fn shared_ids(policy: &Policy, issuers: &Issuers) -> Option<Warning> {
    let [one, other] = issuers.sharing_ids()?;
    let rule = policy.rules().iter().find(|rule| {
        let filters = [&rule.terms.read_filter, &rule.terms.write_filter];
        filters.into_iter().flatten().any(|it| it.names_caller())
    })?;
    Some(WarningCode::SharedIds.on(
        rule,
        &format!("filters by the caller, and takes equal ids from {one} and {other} for one user"),
        "give one of the issuers an `id_prefix`, or both `id_prefix = \"\"` if they have the same users",
    ))
}

pub(super) fn audience(issuer: &TokenProfile) -> Option<Warning> {
    let (code, finding) = if issuer.audiences.is_empty() {
        (
            WarningCode::NoAudience,
            "has no `audience`, so the tokens that it signs for any other application are accepted",
        )
    } else if issuer.audiences.iter().any(|name| name == "account") {
        (
            WarningCode::SharedAudience,
            "accepts the audience `account`, which Keycloak puts in the tokens of every client in a realm",
        )
    } else {
        return None;
    };
    let message = format!("issuer `{}` {finding}", issuer.name());
    let advice = "set `audience` to a name that only the tokens for this API have";
    Some(Warning {
        value_path: issuer.value_path.clone(),
        ..code.about(issuer.name(), message, advice)
    })
}
