//! Gives a checked change the form in which the backend leaves all else as it is.

use serde_json::{Value, json};

use super::collection::Collection;
use super::edit::Edited;
use super::expected::Expected;
use super::nested::{self, Bodies};
use super::reconcile::{leaves, same, subdocument, unwritable, would_erase, would_erase_document};
use super::unserved::{self, Overwrite};
use super::validation::Validator;
use super::{Call, carry, doubtful, neighbours, update};
use crate::dialect::{Merge, Nesting, Operation, Rejection};
use crate::document::{Change, Document, FieldPath, FieldSet, Update, value_at};
use crate::policy::Decision;
use crate::refusal::Refusal;

/// Hidden fields of one write whose rules the backend is asked for. More are refused.
const MAX_BLIND_WRITES: usize = 64;

#[derive(Default)]
pub(super) struct Preserved {
    pub body: Document,
    /// Whether a replace has had to become an update.
    pub is_update: bool,
    pub fallbacks: Vec<(Rejection, Document)>,
    pub expected: Option<Expected>,
}

pub(super) async fn check(
    call: &Call<'_>,
    collection: Option<&Collection>,
    decision: &Decision,
    edited: &Edited,
    stored: &Document,
) -> Result<Preserved, Refusal> {
    let replaces = matches!(call.endpoint.operation, Operation::Replace(_));
    let unprotected = edited.visible.intersect(&edited.writable);
    let body = edited.body.clone();
    if call.traits().exact_filters {
        return match collection.filter(|_| replaces && !unprotected.is_all()) {
            Some(collection) => keep_unserved(call, collection, body, stored).await,
            None => Ok(Preserved {
                body,
                ..Preserved::default()
            }),
        };
    }

    let tested = decision
        .change
        .paths_tested()
        .union(&decision.read.paths_tested());
    doubtful::refuse(call, &edited.asked, &edited.writable, &unprotected, &tested)?;
    let stamped = FieldSet::only(edited.stamps.iter().map(|(path, _)| path.clone()));
    let free = unprotected.minus(&tested).minus(&stamped);
    let mut hidden = leaves(&edited.body);
    hidden.retain(|(field, _)| replaces && !edited.visible.touches(field));
    let (carried, written): (Vec<_>, Vec<_>) =
        (hidden.into_iter()).partition(|(field, _)| value_at(&edited.asked, field).is_none());
    // What is written blind is the caller's own, or the outcome would confirm a guess.
    let blind = leaves(&edited.asked).into_iter().map(|it| it.0);
    let not_carried = unprotected.union(&FieldSet::only(
        blind.filter(|it| !edited.visible.touches(it)),
    ));
    let mut at_stake = [FieldSet::all().minus(&free).named(), tested.named()].concat();
    at_stake.sort_unstable();
    at_stake.dedup();
    // Such a backend stores whole objects, so what is to stay has to be sent to it again.
    let carrier = collection.filter(|_| call.dialect.nesting() == Nesting::Objects);
    let erases = async |collection, body: &Document, replaces| {
        let write = Overwrite {
            collection,
            stored,
            body,
            replaces,
        };
        write.erases(&at_stake, &unprotected).await
    };
    let (mut is_update, mut has_unserved) = (false, None);
    if let Some(collection) = carrier.filter(|_| replaces) {
        has_unserved = erases(collection, &body, true).await?;
        let narrows = carry::narrows(collection, stored, &body, &not_carried).await?;
        let carries_text = (carried.iter()).any(|it| it.1.is_string() && !stamped.covers(&it.0));
        // Eve would not take back a document that it has joined in.
        let carries_join = (body.iter())
            .any(|(key, it)| !unprotected.child(key).is_all() && it.get("_id").is_some());
        is_update = (carries_text || carries_join || has_unserved != Some(false) || narrows)
            && written.is_empty()
            && removes_nothing(call, stored, &body)
            && collection.takes_patch(call.raw_path).await?;
        if narrows && !is_update {
            return Err(would_erase_document());
        }
    }
    let hides_method = replaces && !unprotected.is_all();
    let mut bodies = match (replaces, is_update) {
        (true, false) => Bodies {
            kept: carried
                .into_iter()
                .map(|it| it.0)
                .filter(|it| !stamped.covers(it))
                .collect(),
            body,
            fallbacks: Vec::new(),
        },
        (true, true) => {
            let changes = without_carried(body, stored, &unprotected);
            nested::protect(call, changes.clone(), &changes, stored, &free)
        }
        (false, _) => nested::protect(call, body, &edited.asked, stored, &free),
    };
    let replaces = replaces && !is_update;
    let mut sent = edited.body.clone();
    if let Some(collection) = carrier {
        let validator = Validator {
            call,
            collection,
            stored,
        };
        refuse_guesses(&validator, edited).await?;
        if !replaces {
            // Sent back as it was served, a date would lose milliseconds that a filter can see.
            bodies.body.retain(|key, sent| {
                let is_date = sent.as_str().is_some_and(|it| it.ends_with(" GMT"));
                !(is_date && stored.get(key) == Some(sent) && !tested.child(key).is_none())
            });
            has_unserved = erases(collection, &bodies.body, false).await?;
        }
        if has_unserved == Some(true) {
            collection.warn(
                "a write would erase a protected field that the backend stores but does not serve; \
                 check the schema and the datasource's `projection`",
            );
            let object = (bodies.body.iter()).find(|it| !replaces && subdocument(it.1).is_some());
            return Err(object.map_or_else(would_erase_document, |it| would_erase(it.0)));
        }
        let is_merged = !replaces && call.config.merge != Some(Merge::Shallow);
        carry::leave_out_hashes(&mut bodies.body, &bodies.kept, is_merged)?;
        if is_merged {
            neighbours::choose(&validator, &mut bodies.body, &bodies.kept).await?;
        }
        carry::refuse_non_finite(&bodies.body)?;
        carry::keep_types(
            &validator,
            &mut bodies.body,
            &not_carried,
            if replaces { &[] } else { &bodies.kept },
        )
        .await?;
        sent = bodies.body.clone();
    }
    Ok(Preserved {
        body: bodies.body,
        is_update,
        fallbacks: bodies.fallbacks,
        expected: Some(Expected {
            sent,
            before: Some(stored.clone()),
            stamps: edited.stamps.clone(),
            filter: None,
            tested,
            writable: edited.writable.clone(),
            visible: edited.visible.clone(),
            kept: bodies.kept,
            is_merged: call.config.merge == Some(Merge::Deep),
            hides_method,
        }),
    })
}

/// A replace that only sets values can be sent as an update. Then the hidden fields need not be sent
/// back, which a hook would take for new ones: it would hash a password's hash.
fn removes_nothing(call: &Call<'_>, stored: &Document, body: &Document) -> bool {
    let stays = |(field, old): &(FieldPath, &Value)| {
        let is_mergeable =
            |new: &Value| old.is_null() || subdocument(old).is_some() || subdocument(new).is_none();
        call.traits().is_own_field(field.root()) || value_at(body, field).is_some_and(is_mergeable)
    };
    leaves(stored).iter().all(stays)
}

/// Leaves out the protected values that a body only repeats.
fn without_carried(body: Document, stored: &Document, unprotected: &FieldSet) -> Document {
    let member = |(key, value): (String, Value)| {
        let (free, old) = (unprotected.child(&key), stored.get(&key));
        match (value, old.and_then(subdocument)) {
            (value, _) if free.is_all() => Some((key, value)),
            (value, _) if old.is_some_and(|old| same(old, &value)) => None,
            (Value::Object(members), Some(old)) => {
                Some((key, without_carried(members, old, free).into()))
            }
            (value, _) => Some((key, value)),
        }
    };
    body.into_iter().filter_map(member).collect()
}

/// Eve takes a read-only field if it is sent with the stored value, which would confirm a guess.
async fn refuse_guesses(validator: &Validator<'_>, edited: &Edited) -> Result<(), Refusal> {
    let is_untouched = |key: &str, sent: &Value| {
        let seen = validator
            .stored
            .get(key)
            .and_then(|it| edited.visible.child(key).project(it));
        seen.is_some_and(|seen| same(&seen, sent))
    };
    let blind = (edited.asked.iter())
        .filter(|(key, sent)| !edited.visible.child(key).is_all() && !is_untouched(key, sent))
        .filter_map(|(key, _)| FieldPath::parse(key).ok());
    let is_hidden_member = |it: &FieldPath| it.parent().is_some() && !edited.visible.touches(it);
    let members = leaves(&edited.asked).into_iter().map(|it| it.0);
    let blind = Vec::from_iter(blind.chain(members.filter(is_hidden_member)));
    for (count, field) in blind.into_iter().enumerate() {
        if count >= MAX_BLIND_WRITES || validator.is_read_only(&field).await? == Some(true) {
            return Err(unwritable(field.as_str()));
        }
    }
    Ok(())
}

/// RESTHeart serves no user's `password`. An update keeps what a replace would erase unseen.
async fn keep_unserved(
    call: &Call<'_>,
    collection: &Collection,
    body: Document,
    stored: &Document,
) -> Result<Preserved, Refusal> {
    let (id, keys) = (stored.get("_id"), stored.keys().chain(body.keys()));
    if !unserved::has_other_fields(collection, id.unwrap_or(&Value::Null), keys).await? {
        return Ok(Preserved {
            body,
            ..Preserved::default()
        });
    }
    let is_gone = |key: &&String| !body.contains_key(*key) && !call.traits().is_own_field(key);
    let gone: Document = (stored.keys().filter(is_gone))
        .map(|key| (key.clone(), json!("")))
        .collect();
    let changed = (body.iter()).filter(|(key, value)| stored.get(*key) != Some(value));
    let changed: Vec<_> = changed.collect();
    // An update would take a dotted key for a path, and cannot name its document in the body.
    let mut keys = gone.keys().chain(changed.iter().map(|it| it.0));
    if call.endpoint.id.is_none() || keys.any(|key| key.contains(['.', '$'])) {
        return Err(would_erase_document());
    }
    let unset = Document::from_iter([("$unset".to_owned(), gone.into())]);
    let mut update = Update::parse(unset).map_err(update::malformed)?;
    let set = |(key, value): (&String, &Value)| {
        Some(Change::set(FieldPath::parse(key).ok()?, value.clone()))
    };
    update.changes.extend(changed.into_iter().filter_map(set));
    Ok(Preserved {
        body: update::render(call, update)?,
        is_update: true,
        ..Preserved::default()
    })
}
