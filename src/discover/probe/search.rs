//! Whether `text` names every field of the text index, which the gateway takes on trust.

use serde_json::{Value, json};

use super::report::{Level, ProbeReport, in_schema};
use super::subject::ProbeSubject;
use crate::dialect::DataRequest;
use crate::discover::quote::{names, settings};
use crate::discover::remote::{Remote, page};
use crate::discover::site::Asked;
use crate::document::FieldPath;

/// One word may be a stop word, which no index holds.
const WORDS_FOR_EACH_FIELD: usize = 3;

pub async fn check(subject: &ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<()> {
    let ProbeSubject { remote, sample, .. } = subject;
    let declared = subject.config().text_fields(&remote.name);
    let Some((id, _)) = sample.documents.first().filter(|_| !declared.is_empty()) else {
        return Ok(());
    };
    if let Some(segment) = remote.dialect.indexes_at()
        && let Some(indexes) = remote.describe(segment).await?
        && let Some(indexed) = weights(&indexes)
    {
        compare(subject, indexed, report);
        return Ok(());
    }
    if finds_word(remote, id, "docgate").await?.is_none() {
        let message = "`text` is declared, and the backend rejects a search";
        report.add(
            Level::Warning,
            "text",
            message,
            "create the text index, or remove `text`",
        );
        return Ok(());
    }
    let (mut indexed, mut untested) = (Vec::new(), Vec::new());
    for field in subject
        .known_fields()
        .into_iter()
        .filter(|it| !declared.contains(it))
    {
        let words = own_words(subject, field);
        let may_be_text = sample.first(field).is_none_or(|it| it.1.is_string());
        if words.is_empty() && may_be_text && subject.usage.hidden.covers(field) {
            untested.push(field.as_str());
        }
        for (id, word) in words {
            if finds_word(remote, id, &word).await? == Some(true) {
                indexed.push(field.to_string());
                break;
            }
        }
    }
    if !untested.is_empty() {
        let message = format!(
            "no sampled word shows whether the text index has {}",
            names(untested)
        );
        report.add(
            Level::Note,
            "text",
            message,
            "--write tries a word of its own",
        );
    }
    compare(subject, indexed, report);
    Ok(())
}

pub fn compare(subject: &ProbeSubject<'_>, mut indexed: Vec<String>, report: &mut ProbeReport) {
    let collection = &subject.remote.name;
    let declared = Vec::from_iter(
        subject
            .config()
            .text_fields(collection)
            .iter()
            .map(FieldPath::to_string),
    );
    indexed.retain(|it| !declared.contains(it));
    if indexed.iter().any(|it| it.contains("$**")) {
        report.add(
            Level::Problem,
            "text",
            "the text index has a wildcard, which `text` cannot name",
            "remove `text`",
        );
    } else if !indexed.is_empty() {
        let message = format!(
            "the text index also has {}, which `text` leaves out",
            names(&indexed)
        );
        let line = format!("text = {}", settings(declared.iter().chain(&indexed)));
        let help = "a search tells what an indexed field holds, so name them all";
        report.add_with(
            Level::Problem,
            "text",
            message,
            help,
            in_schema(collection, line),
        );
    }
    report.ran("text");
}

pub async fn finds_word(remote: &Remote, id: &Value, word: &str) -> Asked<Option<bool>> {
    let request = DataRequest {
        filters: vec![json!({"$text": {"$search": word}})],
        ..page(Some(remote.with_id(id)), 1)
    };
    Ok(remote
        .list(request)
        .await?
        .map(|it| !it.documents.is_empty()))
}

/// The fields of the text index, in a description of a collection's indexes.
fn weights(value: &Value) -> Option<Vec<String>> {
    match value {
        Value::Array(items) => items.iter().find_map(weights),
        Value::Object(members) => match members.get("weights").and_then(Value::as_object) {
            Some(fields) => Some(fields.keys().cloned().collect()),
            None => members.values().find_map(weights),
        },
        _ => None,
    }
}

/// Words of a field, each with its document's id, whose stems no other field of that document has.
fn own_words<'a>(subject: &'a ProbeSubject<'_>, field: &FieldPath) -> Vec<(&'a Value, String)> {
    let sample = &subject.sample;
    let others = sample
        .fields
        .iter()
        .filter(|it| *it != field)
        .flat_map(|it| sample.values(it));
    let others =
        Vec::from_iter(others.filter_map(|(id, it)| Some((id, it.as_str()?.to_lowercase()))));
    let texts = sample
        .values(field)
        .into_iter()
        .filter_map(|(id, it)| Some((id, it.as_str()?)));
    let words = texts.flat_map(|(id, text)| {
        text.split(|it: char| !it.is_alphanumeric())
            .map(move |it| (id, it.to_lowercase()))
    });
    let is_own = |(id, word): &(&Value, String)| {
        let stem = String::from_iter(word.chars().take(4));
        (3..=64).contains(&word.len())
            && !others.iter().any(|it| it.0 == *id && it.1.contains(&stem))
    };
    words
        .take(1000)
        .filter(is_own)
        .take(WORDS_FOR_EACH_FIELD)
        .collect()
}
