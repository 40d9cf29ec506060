//! The explanation of one request, as JSON. `docs/reference/commands.md` describes the members.

use bytes::Bytes;
use http::Request;
use serde_json::{Value, json};

use super::DescribedRequest;
use super::refused_example;
use crate::auth::Issuers;
use crate::clock::now_millis;
use crate::dialect::{Operation, parse_params, with_query};
use crate::document::all_of;
use crate::enforce::LookupError;
use crate::gateway::{LookupRun, Outcome, Simulator, Stage};
use crate::policy::{
    Access, Actions, Caller, Effect, Grant, RuleOutcome, TracedRule, describe_stamps,
};

/// It shows rules and their content, so it is for operators only.
pub async fn explain(simulator: &Simulator, described: &DescribedRequest) -> Value {
    let described = described.clone().with_own_samples(simulator).await;
    let run = described.trace(simulator, Stage::Response).await;
    let mut for_others: Vec<_> = (simulator.policy().rules().iter())
        .filter(|rule| !run.caller.holds(rule))
        .map(|rule| &rule.id)
        .collect();
    for_others.dedup();
    for_others.retain(|id| run.trace.rules.iter().all(|held| held.id != **id));
    let endpoint = run.route.as_ref().map(|route| {
        json!({
            "dialect": route.dialect.name(),
            "operation": operation(route.endpoint.operation),
            "collection": route.endpoint.collection,
            "id": route.endpoint.id,
        })
    });
    let access = run.granted.as_ref().map(|(actions, decision)| {
        let named = |(action, it): (Actions, _)| (action.names().concat(), access(it));
        decision.accesses(*actions).map(named).collect::<Value>()
    });
    let (outcome, refusal, doubt) = match &run.outcome {
        Outcome::Refused(refusal) => ("refused", Some(refusal.to_json()), None),
        Outcome::Unpredictable(doubt) => (run.outcome.code(), None, Some(doubt)),
        other => (other.code(), None, None),
    };
    let example = refused_example(simulator, &described, &run, now_millis()).await;
    let request = |it| request(it, simulator.issuers());
    json!({
        "outcome": outcome,
        "refusal": refusal,
        "doubt": doubt,
        "example": example,
        "request": format!("{} {}", described.method, described.uri),
        "caller": caller(&run.caller),
        "endpoint": endpoint,
        "decided_by": Value::from_iter(run.rules.iter().map(|id| &**id)),
        "rules": Value::from_iter(run.trace.rules.iter().map(traced_rule)),
        "rules_for_others": for_others.len(),
        "access": access,
        "lookups": Value::from_iter(run.lookups.iter().map(request)),
        "policy_lookups": Value::from_iter(run.policy_lookups.iter().map(policy_lookup)),
        "upstream": run.sent.as_ref().map(request),
        "shown": run.served.and_then(|served| served.shown),
    })
}

fn policy_lookup(run: &LookupRun) -> Value {
    let error = run.found.as_ref().err().map(|error| match error {
        LookupError::TooLarge => "it has too many values".to_owned(),
        LookupError::Rejected(fault) | LookupError::Failed(fault) => fault.clone(),
        LookupError::Unsettled => format!("what `{}` holds is not known", run.collection),
    });
    json!({
        "name": run.name,
        "request": {"method": "GET", "url": with_query(&run.url, &run.params), "query": run.params, "headers": [], "body": null},
        "values": run.found.as_ref().ok().map(|found| found.list()),
        "error": error,
    })
}

fn caller(caller: &Caller) -> Value {
    caller.identity.as_ref().map_or(Value::Null, |identity| {
        json!({
            "id": caller.id,
            "roles": Value::from_iter(caller.roles()),
            "tenant": identity.tenant,
            "actor": identity.actor,
            "issuer": identity.issuer,
        })
    })
}

fn operation(operation: Operation) -> &'static str {
    match operation {
        Operation::List => "list",
        Operation::Count => "count",
        Operation::Read | Operation::Outline => "read",
        Operation::Contents => "file contents",
        Operation::Pipeline => "aggregation or change stream",
        Operation::Insert => "insert",
        Operation::Replace(_) => "replace",
        Operation::Update(_) => "update",
        Operation::Delete => "delete",
        Operation::UpdateMany => "bulk update",
        Operation::DeleteMany => "bulk delete",
        Operation::Manage => "management",
        Operation::Unknown => "unknown",
        Operation::Elsewhere | Operation::Plain => "route",
        Operation::Handler => "handler",
    }
}

fn traced_rule(rule: &TracedRule) -> Value {
    let (verdict, clause) = match &rule.outcome {
        RuleOutcome::Applies => ("applies", None),
        RuleOutcome::GivesNothing(_) => ("gives_nothing", None),
        RuleOutcome::Outranked(_) => ("outranked", None),
        RuleOutcome::Fails { clause, .. } => ("no_match", Some(clause)),
        RuleOutcome::Unrelated(_) => ("no_match", None),
    };
    json!({
        "id": &*rule.id,
        "effect": if rule.effect == Effect::Allow { "allow" } else { "deny" },
        "priority": rule.priority,
        "verdict": verdict,
        "reason": reason(&rule.outcome),
        "clause": clause,
    })
}

pub(super) fn reason(outcome: &RuleOutcome) -> Option<String> {
    Some(match outcome {
        RuleOutcome::Applies => return None,
        RuleOutcome::GivesNothing(reason) | RuleOutcome::Unrelated(reason) => reason.clone(),
        RuleOutcome::Outranked(winner) => format!("it matches, but `{winner}` comes first"),
        RuleOutcome::Fails { clause, is_false } => match is_false {
            true => format!("{clause} is false"),
            false => format!("{clause} needs a value that is missing or ambiguous"),
        },
    })
}

fn access(access: &Access) -> Value {
    let part = |grant: &Grant| {
        let filter = grant.documents.as_ref().map(|condition| condition.json());
        json!({"filter": filter, "fields": grant.fields.in_words()})
    };
    let stamps = access.grants.iter().flat_map(|grant| &grant.stamps);
    let (always, ever) = (access.fields_always(), access.fields_ever());
    json!({
        "filter": access.filter(),
        "fields": always.in_words(),
        "fields_in_some": (ever != always).then(|| ever.in_words()),
        "stamps": describe_stamps(stamps),
        "check": all_of(access.grants.iter().flat_map(|it| &it.checks).map(|it| it.json().clone())),
        "grants": access.grants.iter().map(part).collect::<Value>(),
        "denies": access.denies.iter().map(part).collect::<Value>(),
    })
}

fn request(request: &Request<Bytes>, issuers: &Issuers) -> Value {
    let headers = request.headers().iter().map(|(name, value)| {
        let text = match issuers.may_hold_token(name) {
            true => "[redacted]".into(),
            false => String::from_utf8_lossy(value.as_bytes()),
        };
        json!([name.as_str(), text])
    });
    let query = parse_params(request.uri().query().unwrap_or_default().as_bytes());
    json!({
        "method": request.method().as_str(),
        "url": request.uri().to_string(),
        "query": query.unwrap_or_default(),
        "headers": headers.collect::<Value>(),
        "body": (!request.body().is_empty()).then(|| String::from_utf8_lossy(request.body())),
    })
}

pub(super) fn word(allowed: bool) -> &'static str {
    if allowed { "allowed" } else { "refused" }
}
