//! Writes to a backend that stores whole objects, so that what is to stay has to be sent again.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::nested::{self, Preserved};
use super::round_trip::Loss;
use super::validation::Validator;
use super::{round_trip, siblings, write_only};
use crate::dialect::Merge;
use crate::document::{Document, FieldPath, FieldSet, value_at};
use crate::enforce::collection::{Fact, ProbeResult};
use crate::enforce::request::RoutedRequest;
use crate::enforce::values::{leaves, same, subdocument};
use crate::enforce::write::edit::Edited;
use crate::enforce::write::reconcile::{unwritable, would_erase, would_erase_document};
use crate::refusal::{Cause, Refusal};

/// Fields of one write that the backend is asked about.
const MAX_QUESTIONS: usize = 64;

pub struct Resend<'a> {
    pub validator: Validator<'a>,
    pub edited: &'a Edited,
    /// What the caller may see and write.
    pub unprotected: &'a FieldSet,
    pub tested: &'a FieldSet,
    pub stamped: &'a FieldSet,
    /// What is unprotected, and neither tested nor stamped.
    pub free: &'a FieldSet,
}

impl Resend<'_> {
    pub async fn replace(&self) -> Result<Preserved, Refusal> {
        let Validator {
            request,
            collection,
            stored,
        } = self.validator;
        let (edited, whole) = (self.edited, self.without_computed().await?);
        let (mut body, mut hidden) = (whole.clone(), leaves(&whole));
        hidden.retain(|(field, _)| !edited.visible.touches(field));
        let (mut carried, written): (Vec<_>, Vec<_>) =
            (hidden.into_iter()).partition(|(field, _)| value_at(&edited.asked, field).is_none());
        carried.retain(|(field, _)| !self.stamped.covers(field));

        let erases = self.erases_write_only_fields(&body, true).await?;
        let carries_text = carried.iter().any(|(_, value)| value.is_string());
        // Eve would not take back a document that it has joined in.
        let carries_join = (body.iter()).any(|(key, it)| {
            !self.unprotected.child(key).is_all() && it.get(request.id_field().as_str()).is_some()
        });
        let changes = without_carried(body.clone(), stored, self.unprotected);
        let can_update = async || {
            let is_alike = written.is_empty() && removes_nothing(request, stored, &edited.body);
            Ok::<_, Refusal>(is_alike && collection.takes_patch(request.raw_path).await?)
        };
        let mut is_update =
            (carries_text || carries_join || erases != Some(false)) && can_update().await?;
        let mut losses = Vec::new();
        if !is_update {
            losses = round_trip::losses(&self.validator, &body, &self.not_carried(), &[]).await?;
            // Milliseconds are not worth leaving a member out, which a default could replace.
            let has_defaults = request.config.defaults(&collection.name).is_some();
            let calls_for_update = |(field, loss): &(FieldPath, Loss)| {
                *loss != Loss::Milliseconds || has_defaults || !changes.contains_key(field.root())
            };
            is_update = losses.iter().any(calls_for_update) && can_update().await?;
        }
        if is_update {
            let update = self.update(changes.clone(), &changes).await?;
            return Ok(Preserved {
                is_update,
                ..update
            });
        }

        refuse_guesses(&self.validator, edited).await?;
        if erases == Some(true) {
            return Err(would_erase_document());
        }
        let spoiled = losses.iter().filter(|it| it.1 != Loss::Milliseconds);
        // Which one is named must not depend on a hidden one.
        if let Some((field, _)) = spoiled.min_by_key(|it| (!edited.visible.covers(&it.0), &it.0)) {
            return Err(self.cannot_carry(field));
        }
        let kept = Vec::from_iter(carried.into_iter().map(|(field, _)| field));
        round_trip::leave_out_hashes(&mut body, &kept, false)?;
        round_trip::refuse_non_finite(&body)?;
        Ok(Preserved {
            kept,
            ..Preserved::only(body)
        })
    }

    /// `asked` is the body before its stamps.
    pub async fn update(&self, body: Document, asked: &Document) -> Result<Preserved, Refusal> {
        let Validator {
            request, stored, ..
        } = self.validator;
        refuse_guesses(&self.validator, self.edited).await?;
        let mut bodies = nested::protect(request, body, asked, stored, self.free);
        let Preserved { body, kept, .. } = &mut bodies;
        // Sent back as it was served, a date would lose milliseconds that a filter can see.
        body.retain(|key, sent| {
            let is_date = sent
                .as_str()
                .is_some_and(|it| request.dialect.is_rounded_date(it));
            !(is_date && stored.get(key) == Some(sent) && !self.tested.child(key).is_none())
        });
        if self.erases_write_only_fields(body, false).await? == Some(true) {
            let object = body.iter().find(|(_, value)| subdocument(value).is_some());
            return Err(object.map_or_else(would_erase_document, |(key, _)| would_erase(key)));
        }
        let is_merged = request.config.merge != Some(Merge::Shallow);
        round_trip::leave_out_hashes(body, kept, is_merged)?;
        if is_merged {
            siblings::choose(&self.validator, body, kept).await?;
        }
        round_trip::refuse_non_finite(body)?;
        self.leave_out_losses(body, kept).await?;
        write_only::keep_from_defaults(&self.validator, body, &self.named()).await?;
        Ok(bodies)
    }

    /// An update need not send what it would spoil, unless the backend would then reset it.
    async fn leave_out_losses(
        &self,
        body: &mut Document,
        kept: &mut Vec<FieldPath>,
    ) -> Result<(), Refusal> {
        let Validator {
            request,
            collection,
            stored,
        } = self.validator;
        let defaults = request.config.defaults(&collection.name);
        let mut left_out = BTreeSet::new();
        for (field, loss) in
            round_trip::losses(&self.validator, body, &self.not_carried(), kept).await?
        {
            let is_unchanged =
                value_at(body, &field).is_none_or(|it| Some(it) == value_at(stored, &field));
            let may_go = match (field.parent(), request.config.merge, defaults) {
                (None, ..) => true,
                (_, Some(Merge::Shallow), _) => false,
                (_, _, Some(defaults)) => !defaults.iter().any(|it| it.overlaps(&field)),
                _ if loss == Loss::Value => {
                    self.warn_of(&field);
                    return Err(siblings::needs_defaults(&field, &collection.name));
                }
                _ => true,
            };
            if is_unchanged && may_go {
                left_out.insert(field);
            } else if loss != Loss::Milliseconds {
                return Err(self.cannot_carry(&field));
            }
        }
        round_trip::remove(body, left_out.iter().cloned());
        for field in &*kept {
            left_out.remove(field);
        }
        kept.extend(left_out);
        Ok(())
    }

    /// Only the log names a hidden field.
    fn cannot_carry(&self, field: &FieldPath) -> Refusal {
        self.warn_of(field);
        let field = match self.edited.visible.covers(field) {
            true => format!("`{field}`"),
            false => "a hidden field".to_owned(),
        };
        Cause::Unenforceable.because(format!(
            "this write could change {field}, which it must keep; send only the changed fields with \
             PATCH, or, if that field is stored as it is sent, declare it in `upstream.schema.{}.types`",
            self.validator.collection.name
        ))
    }

    fn warn_of(&self, field: &FieldPath) {
        let collection = self.validator.collection;
        collection.warn(&format!(
            "a write that carries `{field}` over could change it, and is refused; give it a type in \
             the backend's schema that fits what is stored, or, if it is stored as it is sent, \
             declare it in `upstream.schema.{}.types`",
            collection.name.escape_debug()
        ));
    }

    /// The protected fields that the policy names.
    fn named(&self) -> Vec<FieldPath> {
        let mut named = FieldSet::all().minus(self.free).named();
        named.extend(self.tested.named());
        named.sort_unstable();
        named.dedup();
        named
    }

    /// The body of a replace, less the carried fields that a hook makes up when it serves them.
    async fn without_computed(&self) -> Result<Document, Refusal> {
        let (validator, collection) = (&self.validator, self.validator.collection);
        let mut body = self.edited.body.clone();
        let carried = (self.edited.body.keys())
            .filter(|key| {
                !self.edited.asked.contains_key(*key) && self.stamped.child(key).is_none()
            })
            .filter_map(|key| FieldPath::parse(key).ok())
            .filter(|field| collection.recall(Fact::Stores(field)) != Some(ProbeResult::Yes));
        for field in Vec::from_iter(carried.take(MAX_QUESTIONS)) {
            let exists = |exists: bool| json!({field.as_str(): {"$exists": exists}});
            // Both answers need a match, because an empty list proves neither.
            if validator.matches(&exists(true)).await? == Some(true) {
                collection.remember(Fact::Stores(&field), ProbeResult::Yes);
            } else if validator.matches(&exists(false)).await? == Some(true) {
                body.shift_remove(field.as_str());
            } else {
                break;
            }
        }
        Ok(body)
    }

    /// A hidden field that the caller writes counts as theirs, or the outcome would confirm a guess.
    pub(super) fn not_carried(&self) -> FieldSet {
        let asked = leaves(&self.edited.asked)
            .into_iter()
            .map(|(field, _)| field);
        let blind = asked.filter(|field| !self.edited.visible.touches(field));
        (self.unprotected.union(self.stamped)).union(&FieldSet::only(blind))
    }

    pub(super) async fn erases_write_only_fields(
        &self,
        body: &Document,
        replaces: bool,
    ) -> Result<Option<bool>, Refusal> {
        let (validator, named) = (&self.validator, self.named());
        let erases =
            write_only::erases(validator, body, replaces, &named, self.unprotected).await?;
        if erases == Some(true) {
            validator.collection.warn(
                "a protected field is stored but not served, so a write that would erase it is sent \
                 as a PATCH, or refused; check the schema and the datasource's `projection`",
            );
        }
        Ok(erases)
    }
}

/// A replace that only sets values can be sent as an update. Then the hidden fields need not be sent
/// back, which a hook would take for new ones: it would hash a password's hash.
pub(super) fn removes_nothing(
    request: &RoutedRequest<'_>,
    stored: &Document,
    body: &Document,
) -> bool {
    let stays = |(field, old): &(FieldPath, &Value)| {
        let is_mergeable =
            |new: &Value| old.is_null() || subdocument(old).is_some() || subdocument(new).is_none();
        request.dialect.fields().contains(field.root())
            || value_at(body, field).is_some_and(is_mergeable)
    };
    leaves(stored).iter().all(stays)
}

/// Leaves out the protected values that a body only repeats.
pub(super) fn without_carried(
    body: Document,
    stored: &Document,
    unprotected: &FieldSet,
) -> Document {
    let member = |(key, value): (String, Value)| {
        let (free, old) = (unprotected.child(&key), stored.get(&key));
        match (value, old.and_then(subdocument)) {
            (value, _) if free.is_all() => Some((key, value)),
            (Value::Object(members), Some(old)) => {
                let changes = without_carried(members, old, free);
                (!changes.is_empty()).then(|| (key, changes.into()))
            }
            (value, _) if old.is_some_and(|old| same(old, &value)) => None,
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
        if count >= MAX_QUESTIONS || validator.is_read_only(&field).await? == Some(true) {
            return Err(unwritable(field.as_str()));
        }
    }
    Ok(())
}
