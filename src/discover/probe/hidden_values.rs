//! Whether a write's status or an ETag tells about a hidden value. Each check compares documents
//! that differ only in that value.

use serde_json::{Value, json};

use super::report::{Level, ProbeReport};
use super::scratch::{PATCH, PUT, Scratch, made_up_like, marker, with};
use super::subject::ProbeSubject;
use crate::discover::quote::{name, names};
use crate::discover::sample::is_object;
use crate::discover::site::Asked;
use crate::document::{Document, FieldPath};

const MAX_HIDDEN: usize = 8;
const MAX_WRITABLE: usize = 12;
/// Eve hashes the time too, in whole seconds.
const TRIES: usize = 5;

/// `body` makes a document that the backend accepts.
pub async fn validators(
    subject: &ProbeSubject<'_>,
    scratch: &mut Scratch<'_>,
    body: impl Fn() -> Document,
    report: &mut ProbeReport,
) -> Asked<()> {
    let writable =
        Vec::from_iter(scalars(subject, |it| !subject.usage.protects(it)).take(MAX_WRITABLE));
    for (hidden, [low, high]) in hidden(subject) {
        // A value that equals the hidden one, one between the two, and none.
        let changes = writable.iter().flat_map(|(field, [own, _])| {
            let equal = Some(low.clone()).filter(|it| it.is_string() && own.is_string());
            let between = Some(json!(1000)).filter(|_| own.is_number());
            let value = equal.or(between).unwrap_or_else(|| own.clone());
            [(*field, value), (*field, Value::Null)]
        });
        let (changes, mut outcomes) = (Vec::from_iter(changes), Vec::new());
        for start in [
            body(),
            with(body(), hidden, &low),
            with(body(), hidden, &high),
        ] {
            let Ok(id) = scratch.create(start.clone()).await? else {
                continue;
            };
            let mut taken = Vec::new();
            for (field, value) in &changes {
                let change = with(Document::new(), field, value);
                let mut status = scratch.write_if(PATCH, &id, Some(change), None).await?;
                if matches!(status.as_u16(), 404 | 405) {
                    let whole = with(start.clone(), field, value);
                    status = scratch.write_if(PUT, &id, Some(whole), None).await?;
                }
                taken.push(status.is_success());
            }
            outcomes.push(taken);
            scratch.remove(&id).await?;
        }
        let differs = |at: &usize| {
            let has = |taken| outcomes.iter().any(|it| it.get(*at) == Some(&taken));
            has(true) && has(false)
        };
        if let Some((field, _)) = (0..changes.len())
            .find(differs)
            .and_then(|at| changes.get(at))
        {
            let message = format!(
                "whether a write to {} is taken depends on the hidden {}",
                name(field.as_str()),
                name(hidden.as_str())
            );
            let help = "a write's status tells about the hidden value, so remove that validator";
            report.add(Level::Problem, "validation", message, help);
        }
    }
    report.ran("validation");
    Ok(())
}

/// Eve's `_etag` is a hash of the document, against which a caller can test guesses.
pub async fn etags(
    subject: &ProbeSubject<'_>,
    scratch: &mut Scratch<'_>,
    body: &Document,
    report: &mut ProbeReport,
) -> Asked<()> {
    let (mut hashed, mut unknown) = (Vec::new(), Vec::new());
    for (field, [one, other]) in hidden(subject) {
        let mut is_hashed = None;
        for _ in 0..TRIES {
            let mut etags = Vec::new();
            for value in [&one, &other, &one] {
                if let Ok(id) = scratch.create(with(body.clone(), field, value)).await? {
                    let served = subject.remote.read(&id).await?;
                    etags.extend(served.and_then(|mut it| it.remove("_etag")));
                    scratch.remove(&id).await?;
                }
            }
            let [first, second, third] = etags.as_slice() else {
                break;
            };
            if first == third {
                is_hashed = Some(first != second);
                break;
            }
        }
        match is_hashed {
            Some(true) => hashed.push(field.as_str()),
            Some(false) => {}
            None => unknown.push(field.as_str()),
        }
    }
    let help =
        "list hidden fields in `etag_ignore_fields`, or a caller can test guesses at a short value";
    if !hashed.is_empty() {
        let message = format!("`_etag` is a hash that covers the hidden {}", names(hashed));
        report.add(Level::Warning, "etag", message, help);
    }
    if !unknown.is_empty() {
        let message = format!(
            "made-up documents did not show whether `_etag` covers {}",
            names(unknown)
        );
        report.add(Level::Note, "etag", message, help);
    }
    report.ran("etag");
    Ok(())
}

fn hidden<'a>(subject: &'a ProbeSubject<'_>) -> Vec<(&'a FieldPath, [Value; 2])> {
    let fields = scalars(subject, |it| subject.usage.hidden.covers(it));
    fields.take(MAX_HIDDEN).collect()
}

/// The stored fields outside lists that are wanted, each with two values that it may take.
fn scalars<'a>(
    subject: &'a ProbeSubject<'_>,
    is_wanted: impl Fn(&FieldPath) -> bool,
) -> impl Iterator<Item = (&'a FieldPath, [Value; 2])> {
    let fields = subject.known_fields().into_iter();
    let fields = fields.filter(move |it| is_wanted(it) && subject.is_stored_alone(it));
    fields.filter_map(|field| {
        let values = match subject.sample.first(field).map(|it| it.1) {
            None => [marker(), marker()].map(Value::from),
            Some(Value::Number(_)) => [1, 1_000_000].map(Value::from),
            Some(Value::Bool(_)) => [false, true].map(Value::from),
            Some(like) if is_object(like) => return None,
            Some(like) => [made_up_like(like)?, made_up_like(like)?],
        };
        Some((field, values))
    })
}
