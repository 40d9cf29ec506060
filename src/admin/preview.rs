//! `?preview`: what a write would change, with the warnings of `check` and the policy diff, and nothing committed.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::call::AdminCall;
use crate::explain::diff::{DEFAULT_BUDGET, diff};
use crate::explain::lint::{Warning, lint};
use crate::gateway::Simulator;
use crate::policy::{Catalog, Policy, RecordKey, RecordKind};
use crate::store::{Preview, RecordChange};

const MAX_LISTED: usize = 100;
/// Somebody is waiting for the answer.
const DIFF_BUDGET: usize = DEFAULT_BUDGET / 5;

pub(super) fn report(call: &AdminCall, preview: &Preview) -> Value {
    let simulator = call.admin.simulator();
    let [before, after] =
        [&preview.before, &preview.after].map(|it| simulator.with_policy(visible(call, it)));
    let mut warnings = unknown_roles(call, preview);
    warnings.extend(warnings_of_check(&before, &after, &preview.changes));
    let changes = preview.changes.iter().take(MAX_LISTED).map(|change| {
        let RecordKey { kind, id, issuer } = &change.key;
        json!({
            "kind": kind.name(), "id": id, "issuer": kind.is_account().then_some(issuer),
            "before": change.before, "after": change.after,
        })
    });
    json!({
        "revision": preview.revision,
        "changes": changes.collect::<Value>(),
        "changes_total": preview.changes.len(),
        "warnings": warnings,
        "diff": policy_diff(call, &before, &after),
    })
}

/// A tenant's root is told about a policy of its own permissions alone, so nothing that it is told
/// depends on any other record.
fn visible(call: &AdminCall, catalog: &Catalog) -> Policy {
    if call.tenant().is_none() {
        return Policy::clone(catalog.policy());
    }
    let own = (catalog.records(RecordKind::Permissions)).filter(|record| call.sees(record));
    let ids: HashSet<_> = own.map(|record| record.key.to_string()).collect();
    catalog.policy().with_only(|rule| ids.contains(&*rule.id))
}

/// `None` for a tenant's root whose permissions use lookups, as it may not know what those are.
fn policy_diff(call: &AdminCall, before: &Simulator, after: &Simulator) -> Option<Value> {
    let (old, new) = (&before.0.policy, &after.0.policy);
    let mut rules = old.rules().iter().chain(new.rules().iter());
    if call.tenant().is_some() && rules.any(|rule| rule.terms.lookups().next().is_some()) {
        return None;
    }
    let mut report = diff(before, old, new, DIFF_BUDGET).to_json();
    report
        .get_mut("findings")?
        .as_array_mut()?
        .truncate(MAX_LISTED);
    Some(report)
}

/// The warnings that the change causes, and those that a changed record still has.
fn warnings_of_check(
    before: &Simulator,
    after: &Simulator,
    changes: &[RecordChange],
) -> Vec<Value> {
    if (before.policy().rules()).is_shared_with(after.policy().rules()) {
        return Vec::new();
    }
    let earlier: HashSet<_> = lint(before).into_iter().map(|it| it.message).collect();
    let changed = changes.iter().map(|change| match change.key.kind {
        RecordKind::Acl | RecordKind::Lookups => change.key.id.clone(),
        _ => change.key.to_string(),
    });
    let changed: HashSet<_> = changed.collect();
    // The rules of a record have ids below its own, such as `roles/clerk/capabilities/1`.
    let is_on_changed = |warning: &Warning| {
        let ends = warning.rule.match_indices('/').map(|(at, _)| at);
        (ends.chain([warning.rule.len()])).any(|end| {
            warning
                .rule
                .get(..end)
                .is_some_and(|id| changed.contains(id))
        })
    };
    let shown = lint(after).into_iter().filter_map(|warning| {
        let is_new = !earlier.contains(&warning.message);
        (is_new || is_on_changed(&warning)).then(|| {
            json!({
                "code": warning.code.name(), "rule": &*warning.rule, "new": is_new,
                "message": warning.message, "advice": warning.advice,
            })
        })
    });
    shown.take(MAX_LISTED).collect()
}

/// What would have been an error without `?allow_unknown_roles`.
fn unknown_roles(call: &AdminCall, preview: &Preview) -> Vec<Value> {
    let unknown = preview.changes.iter().flat_map(|change| {
        let roles = (preview.after).new_unknown_roles(&change.key, &preview.before);
        roles.into_iter().map(move |role| (&change.key, role))
    });
    let warning = |(key, (role, suggestion)): (&RecordKey, (String, String))| {
        // A suggestion names other roles.
        let suggestion = call.tenant().is_none().then(|| format!(" ({suggestion})"));
        let suggestion = suggestion.unwrap_or_default();
        json!({
            "code": "unknown-role", "rule": key.to_string(), "new": true,
            "message": format!("the role `{role}` is not declared, and no other rule is for it{suggestion}"),
            "advice": "it counts for tokens that carry exactly this name",
        })
    };
    unknown.map(warning).take(MAX_LISTED).collect()
}
