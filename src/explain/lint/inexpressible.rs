//! Filters that the syntax of a described backend cannot say, whatever their variables hold.

use serde_json::{Value, json};

use super::dialects::may_reach;
use super::{Warning, WarningCode};
use crate::config::{Handler, UpstreamConfig};
use crate::dialect::DataRequest;
use crate::document::{Filter, Verdict};
use crate::policy::{Actions, Effect, Lookup, Policy, Rule, RuleScope};
use crate::refusal::Cause;

/// The filter of a create is not sent.
const METHODS: [&str; 4] = ["GET", "PUT", "PATCH", "DELETE"];

pub fn warnings(policy: &Policy, upstreams: &[&UpstreamConfig]) -> Vec<Warning> {
    if !upstreams.iter().any(|it| it.dialect.is_described()) {
        return Vec::new();
    }
    let rules = policy.rules().iter();
    let lookups = policy.lookups().filter_map(|it| in_lookup(it, upstreams));
    (rules.filter_map(|it| in_rule(it, upstreams)).chain(lookups)).collect()
}

fn in_rule(rule: &Rule, upstreams: &[&UpstreamConfig]) -> Option<Warning> {
    let reaches = |upstream: &&UpstreamConfig| match &rule.scope {
        RuleScope::Predicate(entry) => may_reach(entry, &METHODS, upstream, upstreams),
        RuleScope::Collection { actions, .. } | RuleScope::Resource { actions, .. } => {
            *actions != Actions::CREATE
        }
        RuleScope::Route { .. } | RuleScope::Named { .. } => false,
    };
    let filters = [&rule.terms.read_filter, &rule.terms.write_filter];
    let samples = filters.into_iter().flatten().map(|it| it.sample());
    let faults = samples.filter(|it| *it != json!({})).filter_map(|filter| {
        let filter = match rule.effect {
            Effect::Allow => filter,
            Effect::Deny => json!({"$nor": [filter]}),
        };
        fault(&filter, upstreams.iter().copied().filter(reaches))
    });
    let fault = faults.max_by_key(|it| it.is_everywhere)?;
    // The gateway itself tests what a handler answers.
    let mut handlers = upstreams.iter().flat_map(|it| &it.handlers);
    let is_certain = fault.is_everywhere && !handlers.any(|it| may_apply(rule, it));
    Some(code(is_certain).on(rule, &fault.finding, fault.advice))
}

fn in_lookup(lookup: &Lookup, upstreams: &[&UpstreamConfig]) -> Option<Warning> {
    let mut filters = lookup.conditions().map(|it| it.sample());
    let fault = filters.find_map(|it| fault(&it, upstreams.iter().copied()))?;
    // A path names one upstream, which may be another.
    (fault.is_everywhere || !lookup.from.starts_with('/')).then(|| Warning {
        code: code(fault.is_everywhere),
        rule: lookup.name.as_str().into(),
        value_path: None,
        message: format!("lookup `{}` {}", lookup.name, fault.finding),
        advice: fault.advice,
    })
}

fn code(is_certain: bool) -> WarningCode {
    match is_certain {
        true => WarningCode::InexpressibleFilter,
        false => WarningCode::Unenforceable,
    }
}

fn may_apply(rule: &Rule, handler: &Handler) -> bool {
    match &rule.scope {
        RuleScope::Predicate(entry) => {
            let start = handler.path.split("/*").next().unwrap_or_default();
            let mut methods = METHODS.iter().chain(&["POST"]);
            methods.any(|it| entry.predicate.test_all_under(start, it) != Verdict::No)
        }
        RuleScope::Collection {
            name: Some(name), ..
        } => name.eq_ignore_ascii_case(&handler.collection),
        _ => true,
    }
}

struct Fault {
    finding: String,
    advice: &'static str,
    /// Whether no upstream with collections can be sent the filter.
    is_everywhere: bool,
}

fn fault<'a>(filter: &Value, upstreams: impl Iterator<Item = &'a UpstreamConfig>) -> Option<Fault> {
    let upstreams = upstreams.filter(|it| it.dialect.filtering().is_some());
    let obstacles = Vec::from_iter(upstreams.map(|it| Some((it, obstacle(filter, it)?))));
    let (upstream, (what, advice)) = obstacles.iter().flatten().next()?;
    Some(Fault {
        finding: format!(
            "has a filter that {what}; under {} such requests are refused",
            upstream.prefix
        ),
        advice,
        is_everywhere: obstacles.iter().all(Option::is_some),
    })
}

/// What keeps the filter from being sent, and the remedy.
fn obstacle(filter: &Value, upstream: &UpstreamConfig) -> Option<(&'static str, &'static str)> {
    let dialect = Some(upstream.dialect).filter(|it| it.is_described())?;
    let list = dialect.encode(DataRequest {
        restriction: Some(filter.clone()),
        ..dialect.probe(1)
    });
    let is_unwritable = list.is_err_and(|it| it.cause == Cause::Unenforceable);
    if dialect.has_filter_in_brackets() {
        return is_unwritable.then_some((
            "brackets in a query cannot say",
            "use equality, `$ne`, `$in`, `$nin` and comparisons, with no null, and no comparison in a deny or a negation",
        ));
    }
    let fields = Filter::parse(filter).ok()?.fields().ok()?;
    // A declared type would cast the text.
    let mut types = upstream.schemas.iter().map(|it| &it.1.types);
    let is_typed = types.any(|types| fields.iter().any(|it| types.declares(it)));
    (is_unwritable && !is_typed).then_some((
        "has 24 hex digits where they cannot be sent both as text and as an ObjectId",
        "write `{\"$oid\": …}`, or declare the field as an `objectId` in `upstream.schema`",
    ))
}
