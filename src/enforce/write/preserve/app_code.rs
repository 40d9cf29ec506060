//! Writes to a backend whose routes are the app's own code. What it does with the fields that a body
//! leaves out is only the operator's word, so a write takes a form that keeps them either way.

use http::Method;
use serde_json::{Value, json};

use super::nested::{self, Preserved};
use super::resend::{Resend, removes_nothing, without_carried};
use super::validation::Validator;
use crate::dialect::{Existence, Merge, Operation, UpdateRejection};
use crate::document::{Document, FieldPath, FieldSet, Types, may_be_printed, value_at};
use crate::enforce::values::{holds, is_password_hash, is_void, leaves};
use crate::enforce::write::reconcile::would_erase_document;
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
    let can_carry = carried.iter().all(|it| survives(write, it))
        && are_void_as_served(write, &carried).await?
        && write.erases_write_only_fields(&body, true).await? == Some(false);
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
        preserved
            .fallbacks
            .push((UpdateRejection::NoPatch, preserved.body.clone()));
        preserved.is_update = true;
    }
    Ok(preserved)
}

/// An object that has protected members is sent whole, which is right whether the backend merges or replaces
/// it. Where that would spoil a member, it goes by the operator's word, or else as dotted keys. The client's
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
    let kept = nested::omitted(&at_stake, &Document::new(), stored, &FieldSet::none());
    let carried = Vec::from_iter(kept.iter().filter(|it| survives(write, it)).cloned());
    let can_carry = carried.len() == kept.len() && are_void_as_served(write, &carried).await?;
    // If the operator is wrong, the loss of a member that is not served would never show.
    let is_whole = (can_carry || request.config.merge == Some(Merge::Deep))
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
