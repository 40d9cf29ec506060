//! Rules that an upstream's dialect cannot enforce.

use serde_json::json;

use super::{Warning, WarningCode};
use crate::config::UpstreamConfig;
use crate::dialect::DataRequest;
use crate::document::Verdict;
use crate::policy::{AclEntry, Actions, Effect, Policy, Rule, RuleScope};
use crate::refusal::Cause;

/// Cheap enough to run at every start and reload.
pub fn unenforceable<'a>(
    policy: &Policy,
    upstreams: impl Iterator<Item = &'a UpstreamConfig>,
) -> Vec<Warning> {
    let upstreams: Vec<_> = upstreams.collect();
    let is_plain = |upstream: &UpstreamConfig| upstream.dialect.filtering().is_none();
    let no_collections = (upstreams.iter()).all(|it| is_plain(it) && it.handlers.is_empty());
    let warning = |rule: &Rule| {
        let finding = match &rule.scope {
            RuleScope::Predicate(entry)
                if rule.terms.filters().next().is_some() || !rule.terms.writable.is_all() =>
            {
                let upstream = (upstreams.iter())
                    .find(|it| is_plain(it) && may_reach(entry, it, &upstreams))?;
                format!(
                    "has a filter, which dialect `http` cannot enforce; under {} such requests are refused",
                    upstream.prefix
                )
            }
            RuleScope::Collection {
                name: Some(name), ..
            } if no_collections => format!(
                "is about the collection `{name}`, but dialect `http` knows no collections; it has no effect"
            ),
            _ => return None,
        };
        let advice =
            "set the upstream's `dialect` to its backend, or narrow the rule to other paths";
        Some(WarningCode::Unenforceable.on(rule, &finding, advice))
    };
    let mut warnings: Vec<_> = policy.rules().iter().filter_map(warning).collect();
    for upstream in upstreams
        .iter()
        .filter(|it| it.dialect.has_filter_in_brackets())
    {
        let rules = policy.rules().iter();
        warnings.extend(rules.filter_map(|rule| beyond_brackets(rule, upstream, &upstreams)));
    }
    warnings.dedup_by(|a, b| a.message == b.message);
    warnings
}

/// A filter that cannot be written whatever its variables hold.
fn beyond_brackets(
    rule: &Rule,
    upstream: &UpstreamConfig,
    all: &[&UpstreamConfig],
) -> Option<Warning> {
    let filters = [&rule.terms.read_filter, &rule.terms.write_filter]
        .into_iter()
        .flatten();
    let is_unwritable = |filter: serde_json::Value| {
        let restriction = Some(filter)
            .filter(|it| *it != json!({}))
            .map(|it| match rule.effect {
                Effect::Allow => it,
                Effect::Deny => json!({"$nor": [it]}),
            });
        let list = upstream.dialect.encode(DataRequest {
            restriction,
            ..upstream.dialect.probe(1)
        });
        list.is_err_and(|it| it.cause == Cause::Unenforceable)
    };
    let reaches = || match &rule.scope {
        RuleScope::Predicate(entry) => may_reach(entry, upstream, all),
        // The filter of a create is not sent.
        RuleScope::Collection { actions, .. } | RuleScope::Resource { actions, .. } => {
            *actions != Actions::CREATE
        }
        RuleScope::Route { .. } | RuleScope::Named { .. } => false,
    };
    (filters.map(|it| it.sample()).any(is_unwritable) && reaches()).then(|| {
        let finding = format!(
            "has a filter that brackets in a query cannot say; under {} such requests are refused",
            upstream.prefix
        );
        let advice = "use equality, `$ne`, `$in`, `$nin` and comparisons, with no null, and no comparison in a deny or a negation";
        WarningCode::Unenforceable.on(rule, &finding, advice)
    })
}

fn may_reach(entry: &AclEntry, upstream: &UpstreamConfig, all: &[&UpstreamConfig]) -> bool {
    let goes_elsewhere = |segment: &String| {
        all.iter().any(|other| {
            other.prefix != upstream.prefix
                && other.prefix.eq_ignore_ascii_case(&format!("/{segment}"))
        })
    };
    let is_shadowed = upstream.prefix == "/"
        && (entry.predicate.prefixes().iter())
            .all(|prefix| prefix.first().is_some_and(goes_elsewhere));
    let methods = ["GET", "POST", "PUT", "PATCH", "DELETE"];
    !is_shadowed
        && (methods.iter())
            .any(|method| entry.predicate.test_all_under(&upstream.prefix, method) != Verdict::No)
}
