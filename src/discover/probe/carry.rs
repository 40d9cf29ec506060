//! Finds the protected fields that a PUT can send back as they were served, where the gateway cannot
//! find that out by reading.

use serde_json::{Value, json};

use super::report::{Level, ProbeReport, in_schema};
use super::scratch::{PUT, Scratch, made_up_like, marker, with};
use super::subject::ProbeSubject;
use crate::discover::quote::{names, settings};
use crate::discover::sample::looks_like;
use crate::discover::site::Asked;
use crate::document::{Document, FieldPath, value_at};
use crate::enforce::is_password_hash;

/// With milliseconds, which must not get lost.
const DATE: &str = "2030-01-02T03:04:05.678Z";

/// `body` makes a document that the backend accepts.
pub async fn check(
    subject: &ProbeSubject<'_>,
    scratch: &mut Scratch<'_>,
    body: impl Fn() -> Document,
    report: &mut ProbeReport,
) -> Asked<()> {
    let ProbeSubject { remote, sample, .. } = subject;
    let gateway = remote.site.gateway_client(&remote.db, &remote.name)?;
    let declared = subject.config().carried(&remote.name);
    let (mut kept, mut changed) = (Vec::new(), Vec::new());
    for field in subject.protected_fields() {
        let Some((_, like)) = sample
            .first(field)
            .filter(|_| subject.is_stored_alone(field))
        else {
            continue;
        };
        let is_declared = declared.iter().any(|it| field.starts_with(it));
        let (value, kind) = match (like.as_str(), looks_like(like)) {
            (Some(text), _) if is_password_hash(text) => {
                (format!("$2b$10${:.<53}", marker()).into(), "string")
            }
            (_, Some(kind)) if sample.hidden_type(remote, field).await? == Some((kind, true)) => {
                (made_up_like(like).unwrap_or_else(|| DATE.into()), kind)
            }
            _ => continue,
        };
        // The gateway sees for itself that mongoose casts a field.
        if kind != "string"
            && !is_declared
            && remote.site.in_time(gateway.rejects_text(field)).await?
        {
            continue;
        }
        let Ok(id) = scratch.create(with(body(), field, &value)).await? else {
            continue;
        };
        match (
            is_kept(subject, scratch, &id, field, kind).await?,
            is_declared,
        ) {
            (Some(true), false) => kept.push(field.as_str()),
            (Some(false), true) => changed.push(field.as_str()),
            _ => {}
        }
        scratch.remove(&id).await?;
    }
    if !changed.is_empty() {
        let message = format!("a PUT that sends back {} changes it", names(changed));
        let help = "the gateway trusts `carry`, so take it out of that list";
        report.add(Level::Problem, "carry", message, help);
    }
    if !kept.is_empty() {
        let message = format!("a PUT can send back {} unchanged", names(&kept));
        let all = declared.iter().map(FieldPath::as_str).chain(kept);
        let lines = in_schema(&remote.name, format!("carry = {}", settings(all)));
        let help = "with this line, the gateway need not refuse a PUT that has to";
        report.add_with(Level::Note, "carry", message, help, lines);
    }
    let lists_fields = subject.usage.unwritable.has_unlisted();
    if lists_fields
        && remote.dialect.has_filter_in_brackets()
        && subject.config().unserved(&remote.name).is_none()
    {
        let message = "brackets cannot ask for fields that are never served, so a PUT that removes a field is refused";
        let help = "list those of the app's schema, such as the ones with `select: false`";
        let lines = in_schema(&remote.name, "unserved = []".to_owned());
        report.add_with(Level::Note, "carry", message, help, lines);
    }
    report.ran("carry");
    Ok(())
}

/// Whether the field has its value and its type after the document is sent back. `None` if that is rejected.
async fn is_kept(
    subject: &ProbeSubject<'_>,
    scratch: &Scratch<'_>,
    id: &Value,
    field: &FieldPath,
    kind: &str,
) -> Asked<Option<bool>> {
    let (remote, system) = (&subject.remote, subject.remote.dialect.fields());
    let mut served = remote.read(id).await?.unwrap_or_default();
    served.retain(|key, _| !system.contains(key) && system.id_fields().child(key).is_none());
    let Some(before) = value_at(&served, field).cloned() else {
        return Ok(None);
    };
    if !scratch.write(PUT, id, Some(served)).await?.is_success() {
        return Ok(None);
    }
    let after = remote.read(id).await?.unwrap_or_default();
    let has_type = remote.holds(id, field, json!({"$type": kind})).await?;
    Ok(Some(
        value_at(&after, field) == Some(&before) && has_type != Some(false),
    ))
}
