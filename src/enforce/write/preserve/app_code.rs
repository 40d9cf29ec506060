//! Writes to a backend whose routes are the app's own code. What it does with the fields that a body
//! leaves out is only the operator's word, so a write takes a form that keeps them either way.

use http::Method;
use serde_json::{Value, json};

use super::nested::{self, Preserved};
use super::resend::{Resend, removes_nothing, without_carried};
use super::stored_types;
use super::validation::Validator;
use crate::config::Confirmation;
use crate::dialect::{Existence, Operation, UpdateRejection};
use crate::document::{Document, FieldPath, FieldSet, value_at};
use crate::enforce::collection::{Collection, Fact, ProbeResult, errors};
use crate::enforce::values::{leaves, subdocument};
use crate::enforce::write::reconcile::would_erase;
use crate::refusal::{Cause, Refusal};

pub const UNSET: &str = "$unset";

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
    let removed = match removes_nothing(request, stored, &body) {
        true => Vec::new(),
        false if can_carry => {
            return Ok(Preserved {
                kept: carried,
                ..Preserved::only(body)
            });
        }
        false => removed(write, &body).ok_or_else(|| cannot_carry(write.validator.collection))?,
    };
    let changes = without_carried(body.clone(), stored, write.unprotected);
    let mut preserved = merged(write, changes).await?;
    // An object that is sent whole loses its members without being told.
    let is_sent = |field: &FieldPath| {
        field
            .ancestors()
            .any(|it| preserved.body.contains_key(it.as_str()))
    };
    let unset = removed.iter().filter(|it| !is_sent(it));
    let unset = Document::from_iter(unset.map(|it| (it.to_string(), json!(""))));
    if !removed.is_empty() {
        preserved.whole = None;
    }
    if !unset.is_empty() {
        preserved.body.insert(UNSET.to_owned(), unset.into());
    }
    preserved
        .fallbacks
        .extend(can_carry.then_some((UpdateRejection::NoPatch, body)));
    Ok(Preserved {
        is_update: true,
        kept: carried,
        removed,
        ..preserved
    })
}

/// The fields that a replace leaves out. `None` unless an update can remove them, and nothing else.
fn removed(write: &Resend<'_>, body: &Document) -> Option<Vec<FieldPath>> {
    let Validator {
        request, stored, ..
    } = write.validator;
    let mut removed = Vec::new();
    for (field, _) in leaves(stored) {
        if request.dialect.fields().contains(field.root()) || value_at(body, &field).is_some() {
            continue;
        }
        let is_gone = |it: &FieldPath| value_at(body, it).is_none() && write.unprotected.covers(it);
        let outermost = field.and_ancestors().take_while(is_gone);
        removed.push(outermost.last()?);
    }
    removed.dedup();
    request.dialect.takes_unset().then_some(removed)
}

/// The reason must not depend on which hidden value is at fault.
fn cannot_carry(collection: &Collection) -> Refusal {
    Cause::Forbidden.because(format!(
        "this PUT removes a field, so it must replace the document, which could erase or spoil parts of it that \
         may not be seen or written, as the upstream cannot show that they would stay as they are; use PATCH, or \
         send every field that you can see, with null for one to clear, or {}",
        errors::what_settles_a_put(&collection.name)
    ))
}

pub async fn update(write: &Resend<'_>) -> Result<Preserved, Refusal> {
    let Validator {
        request, stored, ..
    } = write.validator;
    // A protected value that the client only repeats could come back with another type.
    let changes = without_carried(write.edited.body.clone(), stored, &write.not_carried());
    let mut preserved = merged(write, changes).await?;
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
            true => Some(preserved.whole.as_ref().unwrap_or(&preserved.body).clone()),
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
    Ok(stored_types::survive(&write.validator, carried).await?
        && write.erases_write_only_fields(body, true).await? == Some(false))
}

/// An object that has protected members goes as dotted keys, which carry none of them. For a backend that may
/// not take those, the whole object is held ready if it would spoil nothing. The client's own dotted keys stay
/// so, or their siblings would be lost.
async fn merged(write: &Resend<'_>, body: Document) -> Result<Preserved, Refusal> {
    let Validator {
        request,
        collection,
        stored,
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
    let (mut paths, mut split) = (Document::new(), Vec::new());
    for (key, value) in &body {
        match FieldPath::parse(key) {
            Ok(field) if at_stake.contains_key(key) => add_paths(field, value, stored, &mut split),
            _ => drop(paths.insert(key.clone(), value.clone())),
        }
    }
    paths.extend(split.iter().map(|it| (it.0.to_string(), it.1.clone())));
    let split = Vec::from_iter(split.into_iter().map(|it| it.0));
    let is_split = split.iter().any(|it| it.parent().is_some());
    let is_literal = is_split && collection.has_seen(Fact::StoresPathsAsKeys);
    let is_in_doubt = is_split && collection.recall(Fact::TakesPaths) != Some(ProbeResult::Yes);
    let whole = match is_literal || is_in_doubt {
        true => whole(write, body, &at_stake, &kept).await?,
        false => None,
    };
    if is_literal {
        let body = whole.ok_or_else(|| {
            Cause::Unenforceable.because(
                "the upstream takes no dotted keys, and the whole object could spoil parts of it that \
                 may not be seen or written; have its update use `$set`, and reload the gateway",
            )
        })?;
        return Ok(Preserved {
            kept,
            ..Preserved::only(body)
        });
    }
    Ok(Preserved {
        kept,
        split,
        whole,
        ..Preserved::only(paths)
    })
}

/// An empty object adds nothing to a stored one, and MongoDB sets no member of null or a scalar.
fn add_paths<'a>(
    field: FieldPath,
    value: &'a Value,
    stored: &Document,
    paths: &mut Vec<(FieldPath, &'a Value)>,
) {
    let has_members = |members: &&Document| match value_at(stored, &field) {
        Some(old) => subdocument(old).is_some(),
        None => !members.is_empty(),
    };
    let Some(members) = subdocument(value).filter(has_members) else {
        return paths.push((field, value));
    };
    for (key, value) in members {
        if let Ok(member) = field.join(key) {
            add_paths(member, value, stored, paths);
        }
    }
}

/// The body with nested objects, if their `kept` members would stay as they are.
async fn whole(
    write: &Resend<'_>,
    body: Document,
    at_stake: &Document,
    kept: &[FieldPath],
) -> Result<Option<Document>, Refusal> {
    let Validator {
        request,
        collection,
        stored,
    } = write.validator;
    // Even if it is said to merge, as the loss of a member that is not served would never show.
    if write.erases_write_only_fields(at_stake, false).await? != Some(false) {
        return Ok(None);
    }
    if request.config.surely_merges(&collection.name) {
        return Ok(Some(body));
    }
    let can_carry = stored_types::survive(&write.validator, kept).await?;
    Ok(can_carry.then(|| nested::with_stored(body, stored, kept)))
}

/// A protected list or scalar where the body has an object. The check has taken that for some of its members,
/// and the backend would put it in the place of the whole.
fn overwritten(write: &Resend<'_>, body: &Document) -> Option<FieldPath> {
    let (visible, writable) = (&write.edited.visible, &write.edited.writable);
    (leaves(body).into_iter().flat_map(|it| it.0.ancestors())).find(|field| {
        let old = value_at(write.validator.stored, field);
        old.is_some_and(|old| {
            let hides_members = old.is_array() && visible.touches(field) && !visible.covers(field);
            !old.is_null()
                && subdocument(old).is_none()
                && (hides_members || !writable.covers(field))
        })
    })
}
