//! Gives a checked change the form in which the backend leaves all else as it is.

mod app_code;
mod nested;
mod resend;
mod round_trip;
mod siblings;
mod stored_types;
mod validation;
mod write_only;

use serde_json::{Value, json};

use self::nested::Preserved;
use self::resend::Resend;
use self::validation::Validator;
use super::edit::Edited;
use super::expected::ExpectedWrite;
use super::reconcile::would_erase_document;
use super::{ambiguous, update};
use crate::dialect::{Nesting, Operation};
use crate::document::{Change, Document, FieldPath, FieldSet, Update, expand_dotted};
use crate::enforce::collection::Collection;
use crate::enforce::request::RoutedRequest;
use crate::policy::Decision;
use crate::refusal::Refusal;

/// Also returns what must be stored, unless the backend stores what it is sent.
pub async fn check(
    request: &RoutedRequest<'_>,
    collection: Option<&Collection>,
    decision: &Decision,
    edited: &Edited,
    stored: &Document,
) -> Result<(Preserved, Option<ExpectedWrite>), Refusal> {
    let replaces = matches!(request.endpoint.operation, Operation::Replace(_));
    let unprotected = edited.visible.intersect(&edited.writable);
    let body = edited.body.clone();
    if request.is_exact() {
        let preserved = match collection.filter(|_| replaces && !unprotected.is_all()) {
            Some(collection) => keep_write_only_fields(request, collection, body, stored).await?,
            None => Preserved::only(body),
        };
        return Ok((preserved, None));
    }

    let tested = decision
        .change
        .paths_tested()
        .union(&decision.read.paths_tested());
    ambiguous::refuse(
        request,
        &edited.asked,
        &edited.writable,
        &unprotected,
        &tested,
    )?;
    let stamped = FieldSet::only(edited.stamps.iter().map(|(path, _)| path.clone()));
    let free = unprotected.minus(&tested).minus(&stamped);
    let hides_method = replaces && !unprotected.is_all();
    let nesting = request.dialect.writes().nesting;
    let (preserved, sent) = match collection {
        Some(collection) if nesting != Nesting::ObjectsOrPaths => {
            let resend = Resend {
                validator: Validator {
                    request,
                    collection,
                    stored,
                },
                edited,
                unprotected: &unprotected,
                tested: &tested,
                stamped: &stamped,
                free: &free,
            };
            let preserved = match (nesting, replaces) {
                (Nesting::Unknown, true) => app_code::replace(&resend).await?,
                (Nesting::Unknown, false) => app_code::update(&resend).await?,
                (_, true) => resend.replace().await?,
                (_, false) => resend.update(body, &edited.asked).await?,
            };
            let sent = match nesting {
                Nesting::Unknown => {
                    let mut set = preserved.body.clone();
                    set.shift_remove(app_code::UNSET);
                    expand_dotted(set).map_err(update::malformed)?
                }
                _ => preserved.body.clone(),
            };
            (preserved, sent)
        }
        _ if replaces => (Preserved::only(body.clone()), body),
        _ => (
            nested::protect(request, body.clone(), &edited.asked, stored, &free),
            body,
        ),
    };
    let expected = ExpectedWrite {
        sent,
        before: Some(stored.clone()),
        stamps: edited.stamps.clone(),
        filter: edited.check.clone(),
        tested,
        writable: edited.writable.clone(),
        visible: edited.visible.clone(),
        kept: preserved.kept.clone(),
        split: preserved.split.clone(),
        removed: preserved.removed.clone(),
        is_merged: request
            .config
            .surely_merges(request.endpoint.collection_name())
            && nesting != Nesting::Unknown,
        hides_method,
    };
    Ok((preserved, Some(expected)))
}

/// RESTHeart serves no user's `password`. An update keeps what a replace would erase unseen.
async fn keep_write_only_fields(
    request: &RoutedRequest<'_>,
    collection: &Collection,
    body: Document,
    stored: &Document,
) -> Result<Preserved, Refusal> {
    let (id, keys) = (
        stored.get(request.id_field().as_str()),
        stored.keys().chain(body.keys()),
    );
    if !write_only::has_other_fields(collection, id.unwrap_or(&Value::Null), keys).await? {
        return Ok(Preserved::only(body));
    }
    let is_gone =
        |key: &&String| !body.contains_key(*key) && !request.dialect.fields().contains(key);
    let gone: Document = (stored.keys().filter(is_gone))
        .map(|key| (key.clone(), json!("")))
        .collect();
    let changed = (body.iter()).filter(|(key, value)| stored.get(*key) != Some(value));
    let changed: Vec<_> = changed.collect();
    // An update would take a dotted key for a path, and cannot name its document in the body.
    let mut keys = gone.keys().chain(changed.iter().map(|it| it.0));
    if request.endpoint.id.is_none() || keys.any(|key| key.contains(['.', '$'])) {
        return Err(would_erase_document());
    }
    let unset = Document::from_iter([("$unset".to_owned(), gone.into())]);
    let mut update = Update::parse(unset).map_err(update::malformed)?;
    let set = |(key, value): (&String, &Value)| {
        Some(Change::set(FieldPath::parse(key).ok()?, value.clone()))
    };
    update.changes.extend(changed.into_iter().filter_map(set));
    Ok(Preserved {
        body: update::render(request, update)?,
        is_update: true,
        ..Preserved::default()
    })
}
