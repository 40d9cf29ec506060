//! Writes to a backend whose routes are the app's own code. What it does with the fields that a body
//! leaves out is only the operator's word, so a write takes a form that keeps them either way.

use http::Method;
use serde_json::{Value, json};

use super::nested::{self, Preserved};
use super::resend::{Resend, removes_nothing, without_carried};
use super::validation::Validator;
use crate::config::Confirmation;
use crate::dialect::{Existence, Operation, UpdateRejection};
use crate::document::{Document, FieldPath, FieldSet, Types, may_be_printed, value_at};
use crate::enforce::values::{holds, is_password_hash, is_void, leaves, subdocument};
use crate::enforce::write::reconcile::{would_erase, would_erase_document};
use crate::refusal::Refusal;

pub async fn replace(write: &Resend<'_>) -> Result<Preserved, Refusal> {
    let (
        Validator {
            request, stored, ..
        },
        body,
    ) = (write.validator, write.edited.body.clone());
    if write.unprotected.is_all() {
        return Ok(Preserved::only(body));
    }
    let own = write.not_carried();
    let carried = Vec::from_iter(
        leaves(&body)
            .into_iter()
            .map(|it| it.0)
            .filter(|it| !own.covers(it)),
    );
    let can_carry = is_safe_as_replace(write, &body, &carried).await?;
    if !removes_nothing(request, stored, &body) {
        return can_carry
            .then(|| Preserved {
                kept: carried,
                ..Preserved::only(body)
            })
            .ok_or_else(would_erase_document);
    }
    let mut preserved = merged(
        write,
        without_carried(body.clone(), stored, write.unprotected),
    )
    .await?;
    preserved
        .fallbacks
        .extend(can_carry.then_some((UpdateRejection::NoPatch, body)));
    Ok(Preserved {
        is_update: true,
        kept: carried,
        ..preserved
    })
}

pub async fn update(write: &Resend<'_>) -> Result<Preserved, Refusal> {
    let Validator {
        request, stored, ..
    } = write.validator;
    let mut preserved = merged(write, write.edited.body.clone()).await?;
    // A PUT that is said to update would erase all else if it did not.
    if request.method == Method::PUT && !write.free.is_all() {
        let others = leaves(stored).into_iter().map(|it| it.0).filter(|it| {
            !(write.edited.body.contains_key(it.root())
                || write.free.covers(it)
                || request.dialect.fields().contains(it.root()))
        });
        preserved.kept.extend(others);
        let collection = request.endpoint.collection_name();
        let as_put = match request
            .config
            .is_confirmed(collection, Confirmation::PutUpdates)
        {
            true => Some(preserved.body.clone()),
            false => with_protected(write).await?,
        };
        (preserved.fallbacks).extend(as_put.map(|body| (UpdateRejection::NoPatch, body)));
        preserved.is_update = true;
    }
    Ok(preserved)
}

/// The body of an update with every protected field, so that a replace would keep them too. `None` if
/// one cannot be sent along.
async fn with_protected(write: &Resend<'_>) -> Result<Option<Document>, Refusal> {
    let (
        Validator {
            request, stored, ..
        },
        edited,
    ) = (write.validator, write.edited);
    let sent = leaves(&edited.body)
        .into_iter()
        .filter(|it| *it.1 != json!({}));
    let sent = FieldSet::only(sent.map(|it| it.0));
    let (system, mut carried) = (request.dialect.fields(), Vec::new());
    for (field, value) in leaves(stored) {
        let root = field.root();
        let is_dotted = edited.dotted.iter().any(|it| it == root);
        // An object that the client has not sent as a whole must keep its free members too.
        let must_stay = is_dotted
            || match edited.asked.contains_key(root) {
                true => !write.free.covers(&field),
                false => !write.free.child(root).is_all(),
            };
        if is_dotted && value.is_array() && sent.touches(&field) && !sent.covers(&field) {
            // Nested, a position in a list would become a key.
            return Ok(None);
        }
        // An app may store a field of its own under the name by which others repeat the id.
        let is_the_backends = system.contains(root)
            && (Some(root) != system.id_copy
                || system
                    .id_key(stored)
                    .is_some_and(|key| stored.get(key) == Some(value)));
        if must_stay && !sent.touches(&field) && !is_the_backends {
            carried.push(field);
        }
    }
    let body = nested::with_stored(edited.body.clone(), stored, &carried);
    Ok(is_safe_as_replace(write, &body, &carried)
        .await?
        .then_some(body))
}

/// Whether a replace with this body keeps the protected fields: those that it carries, and those that are not served.
async fn is_safe_as_replace(
    write: &Resend<'_>,
    body: &Document,
    carried: &[FieldPath],
) -> Result<bool, Refusal> {
    Ok(carried.iter().all(|it| survives(write, it))
        && are_void_as_served(write, carried).await?
        && write.erases_write_only_fields(body, true).await? == Some(false))
}

/// An object that has protected members is sent whole, which is right whether the backend merges or replaces
/// it. Where that would spoil a member, it goes as dotted keys, unless the backend was seen to merge. The client's
/// own dotted keys stay so, or their siblings would be lost.
async fn merged(write: &Resend<'_>, body: Document) -> Result<Preserved, Refusal> {
    let Validator {
        request, stored, ..
    } = write.validator;
    let is_at_stake = |key: &String| !write.free.child(key).is_all();
    let is_update = request.endpoint.operation == Operation::Update(Existence::Present);
    let body = nested::as_paths(&body, |key| is_update && write.edited.dotted.contains(key));
    let at_stake: Document = body
        .clone()
        .into_iter()
        .filter(|it| is_at_stake(&it.0) && !it.0.contains('.'))
        .collect();
    if let Some(field) = overwritten(write, &at_stake) {
        return Err(would_erase(field.as_str()));
    }
    let kept = nested::omitted(&at_stake, &Document::new(), stored, &FieldSet::none());
    let carried = Vec::from_iter(kept.iter().filter(|it| survives(write, it)).cloned());
    let can_carry = carried.len() == kept.len() && are_void_as_served(write, &carried).await?;
    // If it has stopped merging, the loss of a member that is not served would never show.
    let is_whole = (can_carry
        || request
            .config
            .surely_merges(request.endpoint.collection_name()))
        && write.erases_write_only_fields(&at_stake, false).await? == Some(false);
    let (body, split) = match is_whole {
        true => (nested::with_stored(body, stored, &carried), Vec::new()),
        false => (
            nested::as_paths(&body, is_at_stake),
            leaves(&at_stake).into_iter().map(|it| it.0).collect(),
        ),
    };
    Ok(Preserved {
        kept,
        split,
        ..Preserved::only(body)
    })
}

/// A protected list or scalar where the body has an object. The check has taken that for some of its members,
/// and the backend would put it in the place of the whole.
fn overwritten(write: &Resend<'_>, body: &Document) -> Option<FieldPath> {
    let (visible, writable) = (&write.edited.visible, &write.edited.writable);
    let parents = |field: FieldPath| std::iter::successors(field.parent(), FieldPath::parent);
    (leaves(body).into_iter().flat_map(|it| parents(it.0))).find(|field| {
        let old = value_at(write.validator.stored, field);
        old.is_some_and(|old| {
            let hides_members = old.is_array() && visible.touches(field) && !visible.covers(field);
            !old.is_null()
                && subdocument(old).is_none()
                && (hides_members || !writable.covers(field))
        })
    })
}

/// A join serves null, or an empty list, for references to missing documents.
async fn are_void_as_served(write: &Resend<'_>, fields: &[FieldPath]) -> Result<bool, Refusal> {
    let Validator {
        collection, stored, ..
    } = write.validator;
    let has_more = |field: &FieldPath| match value_at(stored, field).filter(|it| is_void(it))? {
        Value::Null => Some(json!({field.as_str(): {"$ne": null}})),
        _ => Some(json!({format!("{field}.0"): {"$exists": true}})),
    };
    let tests = Vec::from_iter(fields.iter().filter_map(has_more));
    let Some(id) = collection
        .fields
        .id_of(stored)
        .filter(|_| !tests.is_empty())
    else {
        return Ok(true);
    };
    let any = json!({"$or": tests});
    Ok(collection.matches_unprobed(&id, &any).await? == Some(false))
}

/// Whether a stored value that is sent back as it was served is stored as it was. Text may stand for another
/// type, and a hook would hash a hash again.
fn survives(write: &Resend<'_>, field: &FieldPath) -> bool {
    let Validator {
        request, stored, ..
    } = write.validator;
    let is_doubtful = |value: &Value| {
        value.as_str().is_some_and(|text| {
            is_password_hash(text)
                || (may_be_printed(text, Types::none()) && !request.types.declares(field))
        })
    };
    let references = request
        .config
        .references(request.endpoint.collection_name());
    // What is served of a reference is its document, or nothing.
    value_at(stored, field).is_none_or(|value| !holds(value, &is_doubtful))
        && references.iter().all(|it| !it.0.overlaps(field))
}
