//! The settings of RESTHeart that the gateway cannot make up for.

use serde_json::{Value, json};

use super::passwords;
use super::report::{Level, ProbeReport};
use super::subject::ProbeSubject;
use super::usage::restricts;
use crate::dialect::encode_segment;
use crate::discover::quote::{name, names};
use crate::discover::remote::Remote;
use crate::discover::site::Asked;
use crate::document::FieldPath;
use crate::policy::{Actions, Principal, Rule};

pub async fn check(subject: &ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<()> {
    let remote = &subject.remote;
    if subject.usage.is_restricted() {
        if remote
            .finds(json!({"$expr": {"$lt": ["a", "B"]}}))
            .await?
            .is_none()
        {
            let message = "`$expr` is forbidden, so a write that loses a race can be answered 200";
            report.add(
                Level::Problem,
                "expr",
                message,
                "take `$expr` out of `filterOperatorsBlacklist`",
            );
        }
        report.ran("expr");
    }
    let secrets = passwords::fields(subject, report).await?;
    if !secrets.is_empty() {
        roles(subject, report);
        passwords::check(subject, &secrets, report).await?;
    }
    let Some(properties) = remote.describe("_meta").await? else {
        report.add(
            Level::Warning,
            "properties",
            "the collection's `_meta` cannot be read",
            "set `service_token`",
        );
        return Ok(());
    };
    request_properties(subject, &properties, report);
    optional_stages(&properties, report);
    json_schema(subject, &properties, report).await?;
    report.ran("properties");
    Ok(())
}

fn roles(subject: &ProbeSubject<'_>, report: &mut ProbeReport) {
    let Ok(roles) = FieldPath::parse("roles") else {
        return;
    };
    let is_open = |rule: &&Rule| {
        let is_for_all = rule
            .principals
            .iter()
            .any(|it| matches!(it, Principal::Anonymous | Principal::Authenticated));
        let is_tested = rule.acl().is_some_and(|it| {
            it.predicate.reads_body() && it.predicate.words().any(|it| it.contains("roles"))
        }) || rule
            .terms
            .check_filter
            .as_ref()
            .is_some_and(|it| it.fields().contains(&roles));
        (is_for_all || restricts(rule))
            && !is_tested
            && rule.terms.writable.touches(&roles)
            && rule.terms.stamps.iter().all(|it| it.path != roles)
    };
    let usage = &subject.usage;
    let is_denied = usage
        .denies(Actions::WRITE)
        .any(|it| it.terms.writable.covers(&roles));
    let open = Vec::from_iter(
        usage
            .allows(Actions::WRITE)
            .filter(is_open)
            .map(|it| it.id.as_str()),
    );
    if !is_denied && !open.is_empty() {
        let message = format!("under {} callers can choose their own `roles`", names(open));
        report.add(
            Level::Problem,
            "roles",
            message,
            "stamp `roles`, or leave it out of the writable fields",
        );
    }
    report.ran("roles");
}

fn request_properties(subject: &ProbeSubject<'_>, properties: &Value, report: &mut ProbeReport) {
    let added = properties
        .get("addRequestProperties")
        .and_then(Value::as_object);
    for field in added
        .into_iter()
        .flatten()
        .filter_map(|it| FieldPath::parse(it.0).ok())
    {
        let showing = subject.usage.showing(&field);
        if !showing.is_empty() {
            let message = format!(
                "`addRequestProperties` writes to {}, which can hold the policy's filter",
                name(field.as_str())
            );
            report.add(
                Level::Problem,
                "properties",
                message,
                format!("hide it in {}", names(showing)),
            );
        }
    }
}

fn optional_stages(properties: &Value, report: &mut ProbeReport) {
    let definitions = ["aggrs", "streams"]
        .into_iter()
        .filter_map(|it| properties.get(it)?.as_array());
    for definition in definitions.flatten() {
        let skips = |(key, operand): (&str, &Value)| {
            let on_claim = operand
                .get(0)
                .is_some_and(|it| it.to_string().contains("@user"));
            key.trim_start_matches('_') == "$ifvar" && on_claim && operand.get(2).is_none()
        };
        if members(definition).into_iter().any(skips) {
            let uri = definition
                .get("uri")
                .and_then(Value::as_str)
                .unwrap_or_default();
            let message = format!(
                "the pipeline {} skips a stage for a token that lacks a claim",
                name(uri)
            );
            report.add(
                Level::Problem,
                "properties",
                message,
                "give its `$ifvar` an else stage",
            );
        }
    }
}

async fn json_schema(
    subject: &ProbeSubject<'_>,
    properties: &Value,
    report: &mut ProbeReport,
) -> Asked<()> {
    const TIES: [&str; 6] = [
        "anyOf",
        "oneOf",
        "not",
        "dependencies",
        "dependentRequired",
        "dependentSchemas",
    ];
    let ProbeSubject { remote, usage, .. } = subject;
    let Some(id) = properties
        .pointer("/jsonSchema/schemaId")
        .filter(|_| !usage.hidden.is_none())
    else {
        return Ok(());
    };
    let db = properties
        .pointer("/jsonSchema/schemaStoreDb")
        .and_then(Value::as_str);
    let store = Remote::new(&remote.site, db.unwrap_or(&remote.db), "_schemas");
    let id = id.get("$oid").unwrap_or(id).as_str().unwrap_or_default();
    let Some(schema) = store.describe(&encode_segment(id)).await? else {
        let help = "see that it ties no hidden field to a writable one";
        report.add(
            Level::ByHand,
            "validation",
            "the collection's `jsonSchema` cannot be read",
            help,
        );
        return Ok(());
    };
    let all = [vec![("", &schema)], members(&schema)].concat();
    let conditions = all.iter().filter_map(|(key, value)| match value.get("if") {
        Some(test) => Some(json!([test, value.get("then"), value.get("else")])),
        None => TIES.contains(key).then(|| (*value).clone()),
    });
    for text in conditions.map(|it| it.to_string()) {
        let is_named =
            |field: &&FieldPath| text.contains(&json!(field.segments().next_back()).to_string());
        let (hidden, others): (Vec<_>, Vec<_>) = subject
            .known_fields()
            .into_iter()
            .filter(is_named)
            .partition(|it| usage.hidden.covers(it));
        if let (Some(hidden), Some(other)) = (hidden.first(), others.first()) {
            let message = format!(
                "the `jsonSchema` ties the hidden {} to {}",
                name(hidden.as_str()),
                name(other.as_str())
            );
            report.add(
                Level::Problem,
                "validation",
                message,
                "a write's status tells about the hidden value, so remove that condition",
            );
        }
    }
    report.ran("validation");
    Ok(())
}

/// Every member of every object in the value.
fn members(value: &Value) -> Vec<(&str, &Value)> {
    match value {
        Value::Array(items) => items.iter().flat_map(members).collect(),
        Value::Object(object) => (object.iter())
            .flat_map(|(key, it)| [vec![(key.as_str(), it)], members(it)].concat())
            .collect(),
        _ => Vec::new(),
    }
}
