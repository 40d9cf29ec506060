//! Whether a collection's fields are there, stored, and of their declared types.

use serde_json::{Value, json};

use super::report::{Level, ProbeReport, in_schema_table};
use super::subject::ProbeSubject;
use crate::dialect::DataRequest;
use crate::discover::quote::{declaration, name, names};
use crate::discover::remote::page;
use crate::discover::sample::{folded, is_object};
use crate::discover::site::Asked;
use crate::document::{Document, FieldPath, FieldType, values_at};

/// A misspelt name in a mask hides nothing, and one in a filter matches nothing.
pub async fn named(subject: &ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<()> {
    let ProbeSubject {
        remote,
        usage,
        sample,
        ..
    } = subject;
    let is_own = |field: &&FieldPath| !remote.dialect.fields().contains(field.root());
    for field in usage
        .named
        .iter()
        .filter(is_own)
        .filter(|it| !sample.serves(it))
    {
        let is_stored = match remote
            .finds(json!({field.as_str(): {"$exists": true}}))
            .await?
        {
            // A backend that drops the condition finds everything.
            Some(true) => remote
                .finds(json!({field.as_str(): {"$in": []}}))
                .await?
                .map(|it| !it),
            answer => answer,
        };
        if is_stored == Some(true) {
            continue;
        }
        let is_alike = |other: &&FieldPath| {
            !usage.named.contains(other)
                && strsim::damerau_levenshtein(&folded(other.as_str()), &folded(field.as_str()))
                    <= field.as_str().len() / 5
        };
        let alike = sample.fields.iter().find(is_alike);
        let is_sure = alike.is_some() || (is_stored.is_some() && usage.owners.contains(field));
        let holders = if is_stored.is_some() {
            "no document"
        } else {
            "no sampled document"
        };
        report.add(
            if is_sure {
                Level::Problem
            } else {
                Level::Warning
            },
            "fields",
            format!(
                "the policy names {}, which {holders} has",
                name(field.as_str())
            ),
            alike.map_or("correct the name, or fill the field in".to_owned(), |it| {
                format!("did you mean {}?", name(it.as_str()))
            }),
        );
    }
    report.ran("fields");
    Ok(())
}

pub async fn types(subject: &ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<()> {
    let ProbeSubject {
        remote,
        usage,
        sample,
        ..
    } = subject;
    let declared = subject.config().types(&remote.name);
    let lines = |field: &FieldPath, kind: &str| {
        let declared = declaration(field.as_str(), kind, sample.is_list(field));
        in_schema_table(&remote.name, "types", [declared])
    };
    let stored = sample
        .fields
        .iter()
        .filter(|it| !subject.computed.contains(it));
    for field in stored.chain([remote.id_field()]) {
        let (shown, values) = (name(field.as_str()), sample.values(field));
        let Some((id, _)) = values.first() else {
            continue;
        };
        let Some(own) = declared.at(field) else {
            if usage.owners.contains(field)
                && let Some((kind, true)) = sample.hidden_type(remote, field).await?
            {
                let message =
                    format!("{shown} is stored as {kind}, and a rule compares it with a claim");
                report.add_with(
                    Level::Warning,
                    "types",
                    message,
                    "declare it, so that the claim is cast",
                    lines(field, kind),
                );
            }
            continue;
        };
        let kind = FieldType::NAMES
            .iter()
            .find(|it| it.1 == own)
            .map_or("", |it| it.0);
        let is_right = match own {
            FieldType::Array => Some(sample.is_list(field)),
            FieldType::Object => Some(values.iter().all(|it| is_object(it.1))),
            _ => {
                let asked = if own == FieldType::Uuid {
                    "binData"
                } else {
                    kind
                };
                let fits = || {
                    values
                        .iter()
                        .all(|it| is_object(it.1) || own.cast(it.1).is_some())
                };
                remote
                    .holds(id, field, json!({"$type": asked}))
                    .await?
                    .or_else(|| Some(fits()))
            }
        };
        if is_right == Some(false) {
            let actual = actual_type(subject, id, field).await?;
            let stored = actual.map_or("another type".to_owned(), str::to_owned);
            let message = format!("{shown} is declared as {kind}, and stored as {stored}");
            let lines = actual.map(|it| lines(field, it)).unwrap_or_default();
            report.add_with(
                Level::Problem,
                "types",
                message,
                "the gateway trusts a declaration, so correct it",
                lines,
            );
        }
    }
    report.ran("types");
    Ok(())
}

async fn actual_type(
    subject: &ProbeSubject<'_>,
    id: &Value,
    field: &FieldPath,
) -> Asked<Option<&'static str>> {
    for kind in [
        "string", "objectId", "date", "int", "long", "double", "decimal", "bool", "object",
    ] {
        if subject
            .remote
            .holds(id, field, json!({"$type": kind}))
            .await?
            == Some(true)
        {
            return Ok(Some(kind));
        }
    }
    Ok(None)
}

/// Returns the fields that are served and not stored.
pub async fn computed(
    subject: &ProbeSubject<'_>,
    joined: &[FieldPath],
    report: &mut ProbeReport,
) -> Asked<Vec<FieldPath>> {
    let ProbeSubject {
        remote,
        usage,
        sample,
        ..
    } = subject;
    let mut computed: Vec<FieldPath> = Vec::new();
    for field in &sample.fields {
        let is_covered = joined
            .iter()
            .chain(&computed)
            .any(|it| field.starts_with(it));
        let Some((id, _)) = sample.first(field).filter(|_| !is_covered) else {
            continue;
        };
        let is_unstored = match remote.holds(id, field, json!({"$exists": false})).await? {
            Some(is_unstored) => Some(is_unstored),
            None => outlasts_projection(subject, id, field)
                .await?
                .then_some(true),
        };
        let (shown, source) = (name(field.as_str()), copied_from(subject, field));
        let is_declared = subject.config().types(&remote.name).declares(field);
        // The gateway leaves a computed field out only if it can tell, and nobody has vouched for it.
        let is_left_out = is_unstored == Some(true)
            && !is_declared
            && !usage.named.contains(field)
            && takes_exists(subject, id, field).await?;
        if let Some(source) = source.filter(|_| !is_left_out) {
            let message = format!(
                "{shown} repeats the hidden {} in every sampled document",
                name(source.as_str())
            );
            report.add(
                Level::Problem,
                "computed",
                message,
                format!("hide {shown} too"),
            );
        } else if is_unstored == Some(true) && usage.filtered.contains(field) {
            let message = format!("a filter names {shown}, which is served where it is not stored");
            report.add(
                Level::Problem,
                "computed",
                message,
                "filter by a stored field, or store the default in every document",
            );
        }
        computed.extend((is_unstored == Some(true)).then(|| field.clone()));
    }
    if !computed.is_empty() {
        let message = format!(
            "served and not stored: {}",
            names(computed.iter().map(FieldPath::as_str))
        );
        let help = "under a mask such a field is left out, unless a field list names it or its type is declared";
        report.add(Level::Note, "computed", message, help);
    }
    report.ran("computed");
    Ok(computed)
}

async fn takes_exists(subject: &ProbeSubject<'_>, id: &Value, field: &FieldPath) -> Asked<bool> {
    Ok(subject
        .remote
        .holds(id, field, json!({"$exists": true}))
        .await?
        .is_some())
}

/// For a backend that takes no `$exists`: a hook adds its field whatever was selected.
async fn outlasts_projection(
    subject: &ProbeSubject<'_>,
    id: &Value,
    field: &FieldPath,
) -> Asked<bool> {
    let remote = &subject.remote;
    let request = DataRequest {
        projection: Some(Document::from_iter([(
            remote.id_field().to_string(),
            1.into(),
        )])),
        ..page(Some(remote.with_id(id)), 1)
    };
    let whole = subject
        .sample
        .documents
        .iter()
        .find(|it| it.0 == *id)
        .map_or(0, |it| it.1.len());
    let part = remote
        .list(request)
        .await?
        .and_then(|it| it.documents.into_iter().next());
    Ok(part.is_some_and(|it| it.len() < whole && !values_at(&it, field).is_empty()))
}

/// The hidden field whose text this visible one always has. Short texts can agree by chance.
fn copied_from<'a>(subject: &'a ProbeSubject<'_>, field: &FieldPath) -> Option<&'a FieldPath> {
    let (sample, hidden) = (&subject.sample, &subject.usage.hidden);
    let values = sample.values(field);
    let is_telling = values
        .iter()
        .all(|it| it.1.as_str().is_some_and(|it| it.len() >= 4));
    let mut sources = sample
        .fields
        .iter()
        .filter(|it| is_telling && !hidden.covers(field) && hidden.covers(it));
    sources.find(|it| sample.values(it) == values)
}
