//! Finds other names under which a protected field can be written or filtered.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::report::{Level, ProbeReport};
use super::scratch::{Scratch, made_up_like, marker};
use super::subject::ProbeSubject;
use crate::discover::quote::name;
use crate::discover::remote::Remote;
use crate::discover::sample::is_object;
use crate::discover::site::Asked;
use crate::document::{Document, FieldPath, values_at};

const USUAL: [&str; 12] = [
    "user",
    "userId",
    "owner",
    "ownerId",
    "author",
    "createdBy",
    "tenant",
    "role",
    "admin",
    "isAdmin",
    "password",
    "secret",
];
const MAX_CANDIDATES: usize = 60;

/// `body` makes a document that the backend accepts.
pub async fn check(
    subject: &ProbeSubject<'_>,
    scratch: &mut Scratch<'_>,
    body: impl Fn() -> Document,
    given: &[String],
    report: &mut ProbeReport,
) -> Asked<()> {
    let ProbeSubject { remote, sample, .. } = subject;
    let protected = subject.protected_fields();
    if protected.is_empty() {
        return Ok(());
    }
    // One value of each kind that a protected field takes, which no default would have.
    let mut values: Vec<Value> = Vec::new();
    for field in &protected {
        let value = match sample.first(field).map(|it| it.1) {
            None => Some(marker().into()),
            Some(Value::Number(_)) => Some(fastrand::u32(1_000_000..2_000_000).into()),
            Some(Value::Bool(_)) => Some(true.into()),
            Some(like) => made_up_like(like).filter(|it| !is_object(it)),
        };
        values.extend(value.filter(|new| {
            values
                .iter()
                .all(|it| it.to_string().len() != new.to_string().len())
        }));
    }
    let Ok(plain) = scratch.create(body()).await? else {
        return Ok(());
    };
    let mut by_default = Vec::new();
    for field in &protected {
        if has(subject, &plain, field, &true.into()).await? {
            by_default.push(*field);
        }
    }
    scratch.remove(&plain).await?;
    for alias in candidates(subject, given) {
        for value in &values {
            let mut body = body();
            body.insert(alias.to_string(), value.clone());
            let Ok(id) = scratch.create(body).await? else {
                continue;
            };
            for field in protected
                .iter()
                .filter(|it| !(value.is_boolean() && by_default.contains(it)))
            {
                if !has(subject, &id, field, value).await? {
                    continue;
                }
                let (other, own) = (name(alias.as_str()), name(field.as_str()));
                if !subject.usage.unwritable.covers(&alias) {
                    let help = format!(
                        "remove the alias or setter, or leave {other} out of the writable fields"
                    );
                    report.add(
                        Level::Problem,
                        "aliases",
                        format!("writing {other} sets the protected {own}"),
                        help,
                    );
                }
                let is_translated = subject.usage.hidden.covers(field)
                    && !subject.usage.hidden.covers(&alias)
                    && is_found_by(remote, &id, &alias, value).await?;
                if is_translated {
                    let help = format!("turn `translateAliases` off, or hide {other} too");
                    report.add(
                        Level::Problem,
                        "aliases",
                        format!("a filter on {other} tests the hidden {own}"),
                        help,
                    );
                }
            }
            scratch.remove(&id).await?;
        }
    }
    report.ran("aliases");
    Ok(())
}

async fn has(
    subject: &ProbeSubject<'_>,
    id: &Value,
    field: &FieldPath,
    value: &Value,
) -> Asked<bool> {
    let remote = &subject.remote;
    if subject.sample.serves(field) {
        return Ok(remote
            .read(id)
            .await?
            .is_some_and(|it| values_at(&it, field).contains(&value)));
    }
    is_found_by(remote, id, field, value).await
}

/// The second question shows that the backend does not just drop a condition on this field.
async fn is_found_by(remote: &Remote, id: &Value, field: &FieldPath, value: &Value) -> Asked<bool> {
    Ok(
        remote.holds(id, field, json!({"$in": [value]})).await? == Some(true)
            && remote.holds(id, field, json!({"$in": []})).await? == Some(false),
    )
}

/// The given names, those that are served and not stored, other spellings, and the usual ones.
fn candidates(subject: &ProbeSubject<'_>, given: &[String]) -> Vec<FieldPath> {
    let spellings = subject.protected_fields().into_iter().flat_map(|field| {
        let last = field.segments().next_back().unwrap_or_default();
        let stem = last
            .trim_matches('_')
            .trim_end_matches("_id")
            .trim_end_matches("Id");
        [
            last.to_owned(),
            stem.to_owned(),
            format!("{stem}Id"),
            format!("{stem}_id"),
            snake_case(last),
            camel_case(last),
        ]
    });
    let computed = subject.computed.iter().map(FieldPath::to_string);
    let all = given
        .iter()
        .cloned()
        .chain(computed)
        .chain(spellings)
        .chain(USUAL.map(str::to_owned));
    let (known, mut seen) = (subject.known_fields(), BTreeSet::new());
    let is_other = |it: &FieldPath| {
        (subject.computed.contains(it) || !known.contains(it))
            && subject
                .remote
                .dialect
                .fields()
                .id_fields()
                .child(it.root())
                .is_none()
    };
    let all = all
        .filter_map(|it| FieldPath::parse(&it).ok())
        .filter(is_other);
    all.filter(|it| !it.as_str().starts_with('$') && seen.insert(it.clone()))
        .take(MAX_CANDIDATES.max(given.len()))
        .collect()
}

fn snake_case(text: &str) -> String {
    let letters = text.chars().flat_map(|it| {
        it.is_ascii_uppercase()
            .then_some('_')
            .into_iter()
            .chain([it.to_ascii_lowercase()])
    });
    letters.collect()
}

fn camel_case(text: &str) -> String {
    let before = [' '].into_iter().chain(text.chars());
    let letters = before.zip(text.chars()).filter(|it| it.1 != '_');
    letters
        .map(|(before, it)| {
            if before == '_' {
                it.to_ascii_uppercase()
            } else {
                it
            }
        })
        .collect()
}
