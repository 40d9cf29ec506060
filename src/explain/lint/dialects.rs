//! Rules that an upstream's dialect cannot enforce.

use super::{Warning, WarningCode, inexpressible};
use crate::config::UpstreamConfig;
use crate::document::Verdict;
use crate::policy::{AclEntry, Policy, Rule, RuleScope};

const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];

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
                    .find(|it| is_plain(it) && may_reach(entry, &METHODS, it, &upstreams))?;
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
    warnings.extend(inexpressible::warnings(policy, &upstreams));
    warnings.dedup_by(|a, b| a.message == b.message);
    warnings
}

pub(super) fn may_reach(
    entry: &AclEntry,
    methods: &[&str],
    upstream: &UpstreamConfig,
    all: &[&UpstreamConfig],
) -> bool {
    let goes_elsewhere = |segment: &String| {
        all.iter().any(|other| {
            other.prefix != upstream.prefix
                && other.prefix.eq_ignore_ascii_case(&format!("/{segment}"))
        })
    };
    let is_shadowed = upstream.prefix == "/"
        && (entry.predicate.prefixes().iter())
            .all(|prefix| prefix.first().is_some_and(goes_elsewhere));
    !is_shadowed
        && (methods.iter())
            .any(|method| entry.predicate.test_all_under(&upstream.prefix, method) != Verdict::No)
}
