//! What only a write shows: defaults, how updates merge, and conditional writes.

use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::report::{Level, ProbeReport, in_api, in_schema};
use super::scratch::{PATCH, PUT, Scratch, made_up_like, marker};
use super::subject::ProbeSubject;
use super::{aliases, carry, hidden_values, lookup_fields, search};
use crate::config::Confirmation;
use crate::dialect::{Merge, Mounted, Nesting, Operation, Params, UpdateStyle, Versions};
use crate::discover::quote::{name, names, settings};
use crate::discover::sample::{is_object, looks_like};
use crate::discover::site::Asked;
use crate::document::{Document, FieldPath, expand_dotted, value_at};

#[derive(Default)]
pub struct WriteOptions {
    /// A document that the backend accepts, where made-up values do not pass.
    pub document: Option<Document>,
    pub aliases: Vec<String>,
}

pub async fn check(
    subject: &ProbeSubject<'_>,
    options: &WriteOptions,
    report: &mut ProbeReport,
) -> Asked<()> {
    let mut scratch = Scratch::new(&subject.remote);
    let outcome = run(subject, options, &mut scratch, report).await;
    scratch.clean_up(report).await;
    outcome
}

async fn run(
    subject: &ProbeSubject<'_>,
    options: &WriteOptions,
    scratch: &mut Scratch<'_>,
    report: &mut ProbeReport,
) -> Asked<()> {
    let mut created = Err(None);
    for body in bodies(subject, options) {
        match scratch.create(with_id(subject, body.clone())).await? {
            Err(answer) if answer.as_ref().is_some_and(|it| it.status.is_success()) => {
                return Ok(());
            }
            outcome => created = outcome.map(|id| (id, body)),
        }
        if created.is_ok() {
            break;
        }
    }
    let (id, body) = match created {
        Ok(created) => created,
        Err(answer) => {
            let status = answer.map_or(StatusCode::BAD_REQUEST, |it| it.status);
            let message = format!(
                "the backend answers {status} to a made-up document, so no write was tried"
            );
            report.add(
                Level::Warning,
                "write",
                message,
                "give one that it accepts with --document, and choose its --collection",
            );
            return Ok(());
        }
    };
    defaults(subject, &id, &body, report).await?;
    if matches!(
        subject.remote.dialect.writes().versions,
        Versions::IfMatch(_)
    ) {
        if_match(scratch, &id, &body, report).await?;
    }
    merging(subject, scratch, &id, &body, report).await?;
    replacing(subject, scratch, &id, &body, report).await?;
    if !scratch.remove(&id).await? {
        return Ok(());
    }
    hidden_words(subject, scratch, &body, report).await?;
    let new = || with_id(subject, body.clone());
    lookup_fields::check(subject, scratch, new, report).await?;
    match subject.remote.dialect.name() {
        "restheart" => Ok(()),
        "eve" => {
            hidden_values::etags(subject, scratch, &new(), report).await?;
            dependencies(subject, scratch, report).await
        }
        dialect => {
            if dialect == "custom" {
                carry::check(subject, scratch, new, report).await?;
            }
            hidden_values::validators(subject, scratch, new, report).await?;
            aliases::check(subject, scratch, new, &options.aliases, report).await
        }
    }
}

/// The bodies to try, best first. One that lacks the protected fields shows their defaults.
fn bodies(subject: &ProbeSubject<'_>, options: &WriteOptions) -> Vec<Document> {
    let ProbeSubject {
        sample,
        usage,
        remote,
        ..
    } = subject;
    if let Some(mut document) = options.document.clone() {
        // With an id, a create could replace somebody's document.
        document.retain(|key, _| remote.dialect.fields().id_fields().child(key).is_none());
        return vec![document];
    }
    let made_up = |is_wanted: &dyn Fn(&FieldPath, &Value) -> bool| {
        let leaves = sample.fields.iter().filter_map(|field| {
            let like = sample
                .documents
                .iter()
                .find_map(|it| value_at(&it.1, field))?;
            let is_stored = !subject.computed.iter().any(|it| field.starts_with(it));
            let is_leaf = is_stored && !is_object(like) && is_wanted(field, like);
            Some((field.to_string(), made_up_like(like).filter(|_| is_leaf)?))
        });
        nested(leaves.collect())
    };
    let mut open = made_up(&|field, like| !usage.protects(field) && looks_like(like).is_none());
    if sample.documents.is_empty() {
        open = nested(Document::from_iter(
            ["name", "docgate.a", "docgate.b"].map(|it| (it.to_owned(), marker().into())),
        ));
    }
    for parent in subject
        .protected_fields()
        .iter()
        .filter_map(|it| it.parent())
    {
        if parent.parent().is_none() && !sample.is_list(&parent) {
            open.entry(parent.as_str()).or_insert(json!({}));
        }
    }
    let mut bodies = vec![
        open,
        made_up(&|_, like| looks_like(like).is_none()),
        made_up(&|_, _| true),
        made_up(&|field, _| field.parent().is_some()),
    ];
    bodies.dedup();
    bodies
}

fn nested(dotted: Document) -> Document {
    expand_dotted(dotted).unwrap_or_default()
}

/// Where ids are texts of the client's choice, a create may need one.
fn with_id(subject: &ProbeSubject<'_>, mut body: Document) -> Document {
    let id = subject.sample.documents.first().map(|it| &it.0);
    if id.is_some_and(|it| it.is_string() && looks_like(it).is_none()) {
        body.insert(subject.remote.id_field().to_string(), marker().into());
    }
    body
}

async fn defaults(
    subject: &ProbeSubject<'_>,
    id: &Value,
    sent: &Document,
    report: &mut ProbeReport,
) -> Asked<()> {
    let remote = &subject.remote;
    let served = remote.read(id).await?.unwrap_or_default();
    let (mut filled, mut at_risk) = (Vec::new(), false);
    let declared = subject.config().defaults(&remote.name);
    for field in subject
        .protected_fields()
        .into_iter()
        .filter(|it| value_at(sent, it).is_none())
    {
        let value = value_at(&served, field);
        let is_filled = match value {
            Some(value) => !is_object(value) && *value != json!([]),
            None => remote.holds(id, field, json!({"$exists": true})).await? == Some(true),
        };
        if !is_filled {
            continue;
        }
        filled.push(field.as_str());
        if remote.dialect.name() == "eve" && !declared.is_some_and(|it| it.contains(field)) {
            at_risk |= match field.parent() {
                Some(_) => declared.is_some(),
                None => {
                    value.is_none()
                        && remote.holds(id, field, json!({"$type": "bool"})).await? != Some(true)
                }
            };
        }
    }
    if at_risk {
        let mut all = Vec::from_iter(declared.into_iter().flatten().map(FieldPath::as_str));
        all.retain(|it| !filled.contains(it));
        let lines = in_schema(
            &remote.name,
            format!("defaults = {}", settings(all.iter().chain(&filled))),
        );
        let message = format!(
            "a PATCH can reset a protected field to its default: {}",
            names(&filled)
        );
        report.add_with(
            Level::Problem,
            "defaults",
            message,
            "list the fields that have one",
            lines,
        );
    } else if !filled.is_empty() {
        let message = format!(
            "a create that leaves them out gets a value in {}",
            names(filled)
        );
        report.add(
            Level::Note,
            "defaults",
            message,
            "see that the policy's filters expect it",
        );
    }
    report.ran("defaults");
    Ok(())
}

async fn if_match(
    scratch: &Scratch<'_>,
    id: &Value,
    body: &Document,
    report: &mut ProbeReport,
) -> Asked<()> {
    for (etag, setting) in [(Some("docgate"), "IF_MATCH"), (None, "ENFORCE_IF_MATCH")] {
        if scratch
            .write_if(PATCH, id, Some(body.clone()), etag)
            .await?
            .is_success()
        {
            let message = "a write passes without the document's ETag, so it cannot be tied to the version that was checked";
            report.add(
                Level::Problem,
                "if-match",
                message,
                format!("turn `{setting}` on"),
            );
            break;
        }
    }
    report.ran("if-match");
    Ok(())
}

async fn merging(
    subject: &ProbeSubject<'_>,
    scratch: &Scratch<'_>,
    id: &Value,
    body: &Document,
    report: &mut ProbeReport,
) -> Asked<()> {
    let remote = &subject.remote;
    if remote.dialect.writes().style != UpdateStyle::Merge {
        return Ok(());
    }
    let Some((key, first, second)) = pair(subject, body) else {
        report.add(
            Level::Note,
            "update",
            "no object with two members is known, so merging was not tried",
            "give one in --document",
        );
        return Ok(());
    };
    let change = |members: &[&(String, Value)]| {
        Document::from_iter([(
            key.clone(),
            members.iter().map(|it| (*it).clone()).collect(),
        )])
    };
    let mut operation = PATCH;
    let mut status = scratch
        .write(operation, id, Some(change(&[&first, &second])))
        .await?;
    if matches!(status.as_u16(), 404 | 405) {
        operation = PUT;
        status = scratch
            .write(operation, id, Some(change(&[&first, &second])))
            .await?;
    }
    let has_second = async || {
        Asked::Ok(
            remote
                .read(id)
                .await?
                .is_some_and(|it| it.get(&key).and_then(|it| it.get(&second.0)).is_some()),
        )
    };
    if !(status.is_success()
        && has_second().await?
        && scratch
            .write(operation, id, Some(change(&[&first])))
            .await?
            .is_success())
    {
        report.add(
            Level::Note,
            "update",
            format!(
                "an update of {} was not taken, so merging was not tried",
                name(&key)
            ),
            "give another object in --document",
        );
        return Ok(());
    }
    let (actual, word, effect) = match has_second().await? {
        true => (Merge::Deep, "deep", "merges nested objects"),
        false => (Merge::Shallow, "shallow", "replaces nested objects"),
    };
    let (message, lines) = (
        format!("an update {effect}"),
        in_api(format!("update = \"{word}\"")),
    );
    match subject.config().merge {
        Some(declared) if declared == actual => {}
        Some(_) => report.add_with(
            Level::Problem,
            "update",
            message,
            "`api.update` says otherwise, so protected members can be lost",
            lines,
        ),
        None => report.add_with(
            Level::Note,
            "update",
            message,
            "say so, and the gateway need not allow for both",
            lines,
        ),
    }
    // Eve is sent the same either way.
    if actual == Merge::Deep && remote.dialect.writes().nesting != Nesting::Objects {
        confirm(subject, Confirmation::DeepUpdate, report);
    }
    report.ran("update");
    Ok(())
}

/// Prints the line that lets the gateway rely on what was seen.
fn confirm(subject: &ProbeSubject<'_>, what: Confirmation, report: &mut ProbeReport) {
    let collection = &subject.remote.name;
    if !subject.config().is_confirmed(collection, what) {
        let (key, code) = (what.key(), what.code(collection));
        report.add_with(
            Level::Note,
            key,
            format!("the gateway does not rely on `api.{key}` until it is confirmed"),
            "with this line, it need not send protected fields along, or refuse a write that cannot",
            in_schema(collection, format!("confirmed.{key} = \"{code}\"")),
        );
    }
}

type Member = (String, Value);

/// A top-level object, and two members that it can have.
fn pair(subject: &ProbeSubject<'_>, body: &Document) -> Option<(String, Member, Member)> {
    let sampled = subject
        .sample
        .documents
        .iter()
        .flat_map(|it| &it.1)
        .filter(|it| {
            subject
                .sample
                .fields
                .iter()
                .any(|field| field.as_str() == it.0)
        });
    let sampled = sampled.filter_map(|(key, it)| Some((key.clone(), made_up_like(it)?)));
    body.clone()
        .into_iter()
        .chain(sampled)
        .find_map(|(key, value)| {
            let object = value
                .as_object()
                .filter(|it| is_object(&value) && subject.remote.id_of(it).is_none())?;
            let mut members = object.clone().into_iter().filter(|it| !it.1.is_object());
            Some((key, members.next()?, members.next()?))
        })
}

async fn replacing(
    subject: &ProbeSubject<'_>,
    scratch: &Scratch<'_>,
    id: &Value,
    body: &Document,
    report: &mut ProbeReport,
) -> Asked<()> {
    let remote = &subject.remote;
    let at = Mounted {
        db: None,
        collection: &remote.name,
        below: &["id"],
    };
    let expected = remote.dialect.endpoint(&Method::PUT, &at, &Params::new());
    let should_replace = expected.is_ok_and(|it| matches!(it.operation, Operation::Replace(_)));
    // A field that is required cannot be left out, so each is tried.
    for (key, value) in body.iter().filter(|it| it.1.is_string()).take(10) {
        let has_it = async || {
            Asked::Ok(
                remote
                    .read(id)
                    .await?
                    .is_some_and(|it| it.get(key) == Some(value)),
            )
        };
        let mut rest = body.clone();
        rest.remove(key);
        if !(scratch
            .write(PUT, id, Some(body.clone()))
            .await?
            .is_success()
            && has_it().await?
            && scratch.write(PUT, id, Some(rest)).await?.is_success())
        {
            continue;
        }
        let replaces = !has_it().await?;
        if replaces != should_replace {
            let (effect, word) = if replaces {
                ("replaces the document", "replace")
            } else {
                ("keeps the fields that it leaves out", "update")
            };
            let (help, lines) = match remote.dialect.name() {
                "custom" => (
                    "the configuration says otherwise",
                    in_api(format!("put = \"{word}\"")),
                ),
                _ => (
                    "this dialect expects otherwise; describe the API with the dialect `custom`",
                    Vec::new(),
                ),
            };
            report.add_with(
                Level::Problem,
                "put",
                format!("a PUT {effect}"),
                help,
                lines,
            );
        }
        if !replaces && remote.dialect.name() == "custom" {
            confirm(subject, Confirmation::PutUpdates, report);
        }
        report.ran("put");
        break;
    }
    Ok(())
}

/// Finds a hidden field in the text index, also one that is never served.
async fn hidden_words(
    subject: &ProbeSubject<'_>,
    scratch: &mut Scratch<'_>,
    body: &Document,
    report: &mut ProbeReport,
) -> Asked<()> {
    let remote = &subject.remote;
    let declared = subject.config().text_fields(&remote.name);
    let is_open = !declared.is_empty()
        && report
            .findings
            .iter()
            .all(|it| it.code != "text" || it.level == Level::Note);
    let mut indexed = Vec::new();
    for field in subject
        .known_fields()
        .into_iter()
        .filter(|it| is_open && subject.usage.hidden.covers(it) && !declared.contains(it))
    {
        let (word, mut body) = (marker(), with_id(subject, body.clone()));
        body.extend(nested(Document::from_iter([(
            field.to_string(),
            word.clone().into(),
        )])));
        if let Ok(id) = scratch.create(body).await? {
            indexed.extend(
                (search::finds_word(remote, &id, &word).await? == Some(true))
                    .then(|| field.to_string()),
            );
            scratch.remove(&id).await?;
        }
    }
    if is_open {
        report.findings.retain(|it| it.code != "text");
        report.passed.retain(|it| *it != "text");
        search::compare(subject, indexed, report);
    }
    Ok(())
}

/// Eve names the field that another depends on when that one is sent alone.
async fn dependencies(
    subject: &ProbeSubject<'_>,
    scratch: &mut Scratch<'_>,
    report: &mut ProbeReport,
) -> Asked<()> {
    let ProbeSubject { sample, usage, .. } = subject;
    let hidden = Vec::from_iter(
        subject
            .known_fields()
            .into_iter()
            .filter(|it| usage.hidden.covers(it)),
    );
    for field in sample
        .fields
        .iter()
        .filter(|it| !hidden.is_empty() && !usage.protects(it))
    {
        let Some(value) = sample
            .first(field)
            .and_then(|it| made_up_like(it.1))
            .filter(|it| !is_object(it))
        else {
            continue;
        };
        let value = if sample.is_list(field) {
            json!([value])
        } else {
            value
        };
        // An id that fails validation keeps the document from being stored.
        let body = Document::from_iter([
            (field.to_string(), value),
            (subject.remote.id_field().to_string(), json!([])),
        ]);
        let answer = scratch.create(nested(body)).await?.err().flatten();
        let issues = answer
            .and_then(|it| Some(it.json?.get("_issues")?.get(field.root())?.to_string()))
            .unwrap_or_default();
        let is_named = |other: &&&FieldPath| {
            let spellings = [
                other.as_str(),
                other.segments().next_back().unwrap_or_default(),
            ];
            spellings.iter().any(|it| {
                issues.contains(&format!("'{it}'")) || issues.contains(&format!("'^{it}'"))
            })
        };
        if let Some(other) = hidden
            .iter()
            .find(is_named)
            .filter(|_| issues.contains("is required") || issues.contains("depends on"))
        {
            let message = format!(
                "{} depends on the hidden {}",
                name(field.as_str()),
                name(other.as_str())
            );
            report.add(
                Level::Problem,
                "validation",
                message,
                "a write's status tells about the hidden value, so remove it from `dependencies`",
            );
        }
    }
    report.ran("validation");
    Ok(())
}
