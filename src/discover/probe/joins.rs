//! Which fields the backend joins by itself, and whether the declared references are right.

use super::report::{Level, ProbeReport, in_schema_table};
use super::subject::ProbeSubject;
use crate::discover::quote::{declaration, name, names, setting, word};
use crate::discover::sample::{collection_holding, is_object};
use crate::discover::site::Asked;
use crate::document::FieldPath;
use crate::enforce::UnstoredFields;

/// Returns the fields that the backend joins by itself.
pub async fn check(subject: &ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<Vec<FieldPath>> {
    let ProbeSubject { remote, sample, .. } = subject;
    let mut joined: Vec<FieldPath> = Vec::new();
    let unstored = sample.unstored(remote).await?;
    for field in &sample.fields {
        if joined.iter().any(|it| field.starts_with(it)) {
            continue;
        }
        let (shown, declared) = (
            name(field.as_str()),
            subject.config().referenced(&remote.name, field),
        );
        let last = field.segments().next_back().unwrap_or_default();
        let others = [
            subject.neighbours.clone(),
            vec![format!("{last}s"), last.to_owned()],
        ]
        .concat();
        let inner = sample.joined_id(remote, field, &unstored, &others).await?;
        let line = |home: &str| reference(subject, field, home);
        joined.extend(inner.as_ref().map(|_| field.clone()));
        match (inner, declared) {
            (Some(id), None) => {
                let home = collection_holding(remote, &id, &others).await?;
                let cause = remote.dialect.filtering().map_or("", |it| it.advice.joins);
                let help = format!(
                    "declare the reference, or remove {cause}; until then a caller with no restriction on this \
                     collection may get the whole joined document"
                );
                let message = format!(
                    "the backend joins {shown} by itself, and restricted callers get at most its id"
                );
                report.add_with(
                    Level::Problem,
                    "joins",
                    message,
                    help,
                    line(home.as_deref().unwrap_or("COLLECTION")),
                );
            }
            (inner, Some(declared)) => {
                if inner.is_some() {
                    let help = "the gateway makes that join again, under the caller's rules";
                    report.add(
                        Level::Note,
                        "joins",
                        format!("the backend joins {shown} by itself"),
                        help,
                    );
                }
                let id = inner.or_else(|| sample.first(field).map(|it| it.1.clone()));
                if let Some(id) = id.filter(|it| !is_object(it))
                    && remote.beside(declared).read(&id).await?.is_none()
                {
                    let home = collection_holding(remote, &id, &others).await?;
                    let level = if home.is_some() {
                        Level::Problem
                    } else {
                        Level::Warning
                    };
                    let message = format!(
                        "a sampled {shown} is the id of no document in {}",
                        name(declared)
                    );
                    report.add_with(
                        level,
                        "joins",
                        message,
                        "check `references`",
                        home.map(|it| line(&it)).unwrap_or_default(),
                    );
                }
            }
            (None, None) => {}
        }
    }
    without_ids(subject, unstored, &mut joined, report);
    report.ran("joins");
    Ok(joined)
}

/// Reports what the gateway makes of the other objects, and adds those that are joined.
fn without_ids(
    subject: &ProbeSubject<'_>,
    found: UnstoredFields,
    joined: &mut Vec<FieldPath>,
    report: &mut ProbeReport,
) {
    let ProbeSubject { remote, usage, .. } = subject;
    let level = match usage.is_restricted() {
        true => Level::Problem,
        false => Level::Warning,
    };
    for field in &found.unnamed {
        let message = format!(
            "{} is served as an object that is not stored there, and restricted callers get null",
            name(field.as_str())
        );
        let help = "declare the reference, and have the backend serve the joined id; if every caller \
                    may see it all, declare it as an `object` in `types` instead";
        let lines = reference(subject, field, "COLLECTION");
        report.add_with(Level::Problem, "joins", message, help, lines);
    }
    let declared = |it: &FieldPath| subject.config().referenced(&remote.name, it).is_some();
    let is_new =
        |it: &&FieldPath| !declared(it) && !joined.iter().any(|other| it.starts_with(other));
    let open = Vec::from_iter(found.unsettled.iter().chain(&found.joined).filter(is_new));
    // A declaration covers the objects inside.
    let is_outermost = |it: &&&FieldPath| {
        !open
            .iter()
            .any(|other| other != *it && it.starts_with(other))
    };
    let open = Vec::from_iter(open.iter().filter(is_outermost));
    if !open.is_empty() {
        let declarations =
            (open.iter()).map(|it| declaration(it.as_str(), "object", subject.sample.is_list(it)));
        let lines = in_schema_table(&remote.name, "types", declarations);
        let message = format!(
            "the backend does not show whether it stores or joins the objects in {}, so restricted callers \
             are refused, or get only their ids",
            names(open.iter().map(|it| it.as_str()))
        );
        let help = "declare only those that are stored as they are served, with all that is inside them; list the \
                    others, and any joined member, in `references`";
        report.add_with(level, "joins", message, help, lines);
    }
    joined.extend(found.unnamed);
}

fn reference(subject: &ProbeSubject<'_>, field: &FieldPath, home: &str) -> Vec<String> {
    let (field, home) = (word(field.as_str()), setting(home));
    in_schema_table(
        &subject.remote.name,
        "references",
        [format!("{field} = {home}")],
    )
}
