//! Rules that mean something else here than in the system that they may have been written for.

use std::collections::HashSet;
use std::sync::Mutex;

use super::{Warning, WarningCode, restheart_order};
use crate::document::ClaimPath;
use crate::policy::{Ambiguity, Policy, Rule, Rules};
use crate::sync::lock;

/// Logs these warnings for a policy that changes while it is served, each when it first appears.
#[derive(Default)]
pub struct SemanticsLog(Mutex<(Rules, HashSet<String>)>);

/// For each code, at one time.
const MAX_LOGGED: usize = 10;

pub(super) fn warnings(policy: &Policy) -> Vec<Warning> {
    let mut warnings = restheart_order::warnings(policy);
    for rule in policy.rules().iter() {
        warnings.extend(rule.ambiguities.iter().map(|it| ambiguity(rule, it)));
        warnings.extend(literal_tenant(rule));
        warnings.extend(rule.claims().find_map(|path| unlikely_claim(rule, path)));
    }
    warnings
}

impl SemanticsLog {
    pub fn update(&self, policy: &Policy) {
        let (rules, known) = &mut *lock(&self.0);
        if rules.is_shared_with(policy.rules()) {
            return;
        }
        *rules = policy.rules().clone();
        let (earlier, mut new) = (std::mem::take(known), warnings(policy));
        new.retain(|it| known.insert(it.message.clone()) && !earlier.contains(&it.message));
        new.sort_by_key(|warning| warning.code);
        for alike in new.chunk_by(|a, b| a.code == b.code) {
            alike.iter().take(MAX_LOGGED).for_each(Warning::log);
            if let Some(next) = alike.get(MAX_LOGGED) {
                let more = alike.len() - MAX_LOGGED;
                tracing::warn!("and {more} more of the kind [{}]", next.code.name());
            }
        }
    }
}

fn ambiguity(rule: &Rule, ambiguity: &Ambiguity) -> Warning {
    const SET_ROLES: &str = "under `[policy]`, set `roles_variable = true` to make it the caller's roles, or `false` to keep it text";
    match ambiguity {
        Ambiguity::RolesInPredicate => WarningCode::RolesVariable.on(
            rule,
            "tests `@roles`, which takes access away but gives none until `roles_variable` is set",
            SET_ROLES,
        ),
        Ambiguity::RolesInFilterOrStamp => WarningCode::RolesVariable.on(
            rule,
            "has `@roles` in a filter or stamp, where it is text until `roles_variable` is set",
            SET_ROLES,
        ),
        Ambiguity::UnknownVariable(name) => WarningCode::UnknownVariable.on(
            rule,
            &format!("tests `{name}`, which is no known variable, so that test is undecided"),
            "put it in quotes if it is text; a claim of the token is `@user.NAME`",
        ),
        Ambiguity::VariableLookalike(name) => WarningCode::UnknownVariable.on(
            rule,
            &format!("has `{name}`, which is no known variable, so it is plain text"),
            "the caller's id is `@user._id`, and a claim of the token is `@user.NAME`",
        ),
        Ambiguity::TextOperator(name) => {
            let meaning = match name.as_str() {
                "startsWith" | "endsWith" => {
                    "takes exact text here, but in Baasix a pattern in any letter case"
                }
                _ => "must match the whole text here, but in Baasix any part of it",
            };
            WarningCode::TextOperators.on(
                rule,
                &format!("uses `{name}`, which {meaning}"),
                "under `[policy]`, set `text_operators = \"baasix\"`, or `\"sql\"` to keep this meaning",
            )
        }
    }
}

fn unlikely_claim(rule: &Rule, path: &ClaimPath) -> Option<Warning> {
    let (finding, advice) = match path.names() {
        [name] if name == "userid" => (
            "which is the user's id in RESTHeart's `users.yml`, but which tokens seldom have",
            "write `@user._id` for the caller's id",
        ),
        [url, _, ..]
            if url
                .split_once("://")
                .is_some_and(|it| !it.1.contains(['.', '/'])) =>
        {
            (
                "whose dots split a URL into several names",
                "put the claim's name in brackets, as in `@user['https://shop.example/org']`",
            )
        }
        _ => return None,
    };
    let finding = format!("reads the claim `{path}`, {finding}");
    Some(WarningCode::UnlikelyClaim.on(rule, &finding, advice))
}

fn literal_tenant(rule: &Rule) -> Option<Warning> {
    let tenant = rule.terms.tenant.as_ref()?.as_str()?;
    let is_variable =
        (["$CURRENT_", "@USER"].iter()).any(|it| tenant.to_uppercase().starts_with(it));
    (tenant.contains('*') || is_variable).then(|| {
        WarningCode::LiteralTenant.on(
            rule,
            &format!("has `tenant_Id: {tenant}`, which is no wildcard or variable; it serves only a tenant of that very name"),
            "write one permission for each tenant, or a rule of another model with the filter `tenant_Id: $CURRENT_TENANT`",
        )
    })
}
