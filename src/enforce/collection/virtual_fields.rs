//! Finds the fields that a backend serves but does not store. The policy knows nothing of where
//! they come from: another collection, or a hidden field.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::client::Collection;
use super::derived;
use super::facts::{Fact, ProbeResult};
use crate::document::{Document, FieldPath, FieldSet, FieldType};
use crate::enforce::values::subdocument;
use crate::policy::Access;
use crate::refusal::Refusal;

/// The most requests for one part of a response. Fields that are still unknown are left out.
const MAX_QUESTIONS: usize = 64;
const FIELDS_AT_ONCE: usize = 30;
const MEMBERS_ASKED: usize = 8;

pub struct VirtualFields {
    /// All but the ids of the documents that the backend has joined in.
    pub joined: FieldSet,
    /// Such as mongoose's virtuals.
    pub computed: FieldSet,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum VirtualKind {
    /// It has an id of its own, under this key.
    Joined(&'static str),
    /// mongoose can be told to leave the id out.
    JoinedWithoutId,
    Computed,
}

/// A document that shows a candidate field.
struct SampleDocument {
    id: Value,
    /// Some paths that are stored, unless the object is joined.
    members: Vec<FieldPath>,
    /// Whether the object is taken for a join if the backend cannot be asked.
    is_likely: bool,
}

type CandidateFields = BTreeMap<(FieldPath, VirtualKind), SampleDocument>;

impl VirtualFields {
    pub const NONE: Self = Self {
        joined: FieldSet::none(),
        computed: FieldSet::none(),
    };

    /// Each document comes with what the caller may read of it.
    pub async fn find(
        collection: &Collection,
        read: &Access,
        documents: &[(&Document, &FieldSet)],
        is_write: bool,
    ) -> Result<Self, Refusal> {
        let (always, ever) = (read.fields_always(), read.fields_ever());
        let mut candidates = candidates(collection, documents, &always, &ever);
        let mut is_cut_short = learn(collection, &candidates, is_write).await?;
        let mut derived = derived::find(
            collection,
            documents,
            &stored_leaves(collection, &candidates),
        )
        .await?;
        // An object can have many members, so they are looked at only once it is seen to depend on
        // something hidden.
        let is_object = |field: &FieldPath| {
            documents
                .iter()
                .all(|it| derived::holds_only_objects(it.0, field))
        };
        let objects = FieldSet::only(derived.iter().filter(|it| is_object(it)).cloned());
        if !objects.is_none() {
            candidates = self::candidates(collection, documents, &always.minus(&objects), &ever);
            is_cut_short = learn(collection, &candidates, is_write).await?;
            derived = derived::find(
                collection,
                documents,
                &stored_leaves(collection, &candidates),
            )
            .await?;
            derived.retain(|field| !is_object(field));
        }

        let (mut joined, mut ids, mut computed) = (Vec::new(), Vec::new(), derived);
        for (candidate @ (field, suspected), seen) in &candidates {
            let is_unasked = match collection.recall(fact(candidate)) {
                Some(ProbeResult::Yes) => continue,
                Some(ProbeResult::No) => false,
                Some(ProbeResult::Unanswered(_)) => true,
                None => !is_cut_short,
            };
            match suspected {
                // Keep these, or a backend that cannot be asked would serve no fields at all.
                _ if is_unasked && !seen.is_likely => {}
                VirtualKind::Joined(key) => {
                    ids.extend(field.join(key));
                    joined.push(field.clone());
                }
                VirtualKind::JoinedWithoutId => joined.push(field.clone()),
                VirtualKind::Computed => computed.push(field.clone()),
            }
        }
        // A joined document's own joins are inside it, and their ids are part of what it holds.
        ids.retain(|id| joined.iter().filter(|field| id.starts_with(field)).count() == 1);
        let setting = collection.filtering.advice.joins;
        for field in &joined {
            collection.warn(&format!(
                "`{field}` seems to be joined in by the backend ({setting}), \
                 so restricted callers get only its id; if they may see it all, declare it as an \
                 `object` in `upstream.schema`"
            ));
        }
        for field in &computed {
            collection.warn(&format!(
                "`{field}` is computed by the backend, so callers with a mask do not get it; if it \
                 shows nothing hidden, list it in `upstream.schema.{}.types`",
                collection.name.escape_debug()
            ));
        }
        Ok(Self {
            joined: FieldSet::only(joined).minus(&FieldSet::only(ids)),
            computed: FieldSet::only(computed),
        })
    }
}

/// Asks about the candidates that are not known. Returns whether it ran out of questions.
async fn learn(
    collection: &Collection,
    candidates: &CandidateFields,
    is_write: bool,
) -> Result<bool, Refusal> {
    // A write may be the first to store a field.
    let is_open = |fact| {
        collection
            .recall(fact)
            .is_none_or(|it| is_write && it == ProbeResult::No)
    };
    let mut open = Vec::from_iter(candidates.iter().filter(|it| is_open(fact(it.0))));
    let can_ask = open.is_empty() || collection.applies_filters().await? == ProbeResult::Yes;
    open.retain(|_| can_ask);
    let mut budget = MAX_QUESTIONS;
    let mut by_document: Vec<(&Value, Vec<FieldPath>)> = Vec::new();
    for (candidate @ (field, suspected), seen) in open {
        let has_room = |it: &&mut (&Value, Vec<_>)| *it.0 == seen.id && it.1.len() < FIELDS_AT_ONCE;
        if *suspected == VirtualKind::Computed {
            match by_document.iter_mut().find(has_room) {
                Some((_, fields)) => fields.push(field.clone()),
                None => by_document.push((&seen.id, vec![field.clone()])),
            }
        } else if let Some(left) = budget.checked_sub(1) {
            budget = left;
            collection.remember(fact(candidate), collection.embeds(candidate, seen).await?);
        }
    }
    for (id, fields) in &by_document {
        collection.learn_stored(id, fields, &mut budget).await?;
    }
    Ok(budget == 0)
}

/// The candidates that some document stores, less those whose members are candidates.
fn stored_leaves<'a>(
    collection: &Collection,
    candidates: &'a CandidateFields,
) -> Vec<&'a FieldPath> {
    let fields = || (candidates.keys().filter(|it| it.1 == VirtualKind::Computed)).map(|it| &it.0);
    let parents = BTreeSet::from_iter(fields().filter_map(FieldPath::parent));
    let is_stored = |field| collection.recall(Fact::Stores(field)) == Some(ProbeResult::Yes);
    Vec::from_iter(fields().filter(|it| !parents.contains(*it) && is_stored(it)))
}

/// The fact that holds if the field is an ordinary stored one.
fn fact((field, suspected): &(FieldPath, VirtualKind)) -> Fact<'_> {
    match suspected {
        VirtualKind::Joined(_) => Fact::Embeds(field),
        VirtualKind::JoinedWithoutId => Fact::HoldsNoReference(field),
        VirtualKind::Computed => Fact::Stores(field),
    }
}

fn exists(field: &FieldPath) -> Value {
    json!({field.as_str(): {"$exists": true}})
}

fn candidates(
    collection: &Collection,
    documents: &[(&Document, &FieldSet)],
    always: &FieldSet,
    ever: &FieldSet,
) -> CandidateFields {
    let mut candidates = CandidateFields::new();
    for (document, _) in documents {
        let fields = collection.fields;
        if let Some((id_key, id)) = fields.id_key(document).zip(fields.id_of(document)) {
            let mut search = CandidateSearch {
                collection,
                id_key,
                id,
                shows_virtuals: fields.id_copy.is_some_and(|key| document.contains_key(key))
                    && !always.is_all(),
                candidates: &mut candidates,
            };
            search.members(None, document, always, ever);
        }
    }
    candidates
}

struct CandidateSearch<'a> {
    collection: &'a Collection,
    id_key: &'static str,
    id: Value,
    /// Whether a caller with a mask gets the copy of the id, and so the virtuals of nested objects too.
    shows_virtuals: bool,
    candidates: &'a mut CandidateFields,
}

impl CandidateSearch<'_> {
    fn members(
        &mut self,
        parent: Option<&FieldPath>,
        object: &Document,
        always: &FieldSet,
        ever: &FieldSet,
    ) {
        // A rule that lists the fields to show has named a computed one on purpose.
        let may_be_computed = (self.shows_virtuals || !always.is_all()) && ever.child("").is_all();
        let fields = self.collection.fields;
        for (key, value) in object {
            let is_nested = value.is_object() || value.is_array();
            let is_protocol = parent.is_none() && fields.contains(key);
            if is_protocol || ever.child(key).is_none() || !(is_nested || may_be_computed) {
                continue;
            }
            let path = parent.map_or_else(|| FieldPath::parse(key), |parent| parent.join(key));
            let Ok(path) = path else { continue };
            // mongoose serves an empty list for one that is not stored.
            let is_harmless = key == self.id_key
                || (Some(key.as_str()) == fields.id_copy
                    && Some(value) == object.get(fields.id.as_str()))
                || value.as_array().is_some_and(Vec::is_empty);
            if may_be_computed && !is_harmless && !self.collection.types.declares(&path) {
                self.candidate(&path, VirtualKind::Computed, &Document::new());
            }
            self.value(&path, value, always.child(key), ever.child(key));
        }
    }

    fn value(&mut self, path: &FieldPath, value: &Value, always: &FieldSet, ever: &FieldSet) {
        // No path reaches into a list inside a list, so there nothing can be asked.
        for item in value
            .as_array()
            .into_iter()
            .flatten()
            .filter(|it| !it.is_array())
        {
            self.value(path, item, always, ever);
        }
        if let Some(object) = subdocument(value) {
            let may_lack_id = !self.collection.fields.marks_joined_documents;
            if self.collection.types.at(path) == Some(FieldType::Object) {
                // The operator has said that it is no reference.
            } else if object.len() > 1 && object.contains_key(self.id_key) {
                self.candidate(path, VirtualKind::Joined(self.id_key), object);
            } else if may_lack_id && path.parent().is_none() && !object.contains_key(self.id_key) {
                self.candidate(path, VirtualKind::JoinedWithoutId, object);
            }
            self.members(Some(path), object, always, ever);
        }
    }

    fn candidate(&mut self, path: &FieldPath, suspected: VirtualKind, object: &Document) {
        let fields = self.collection.fields;
        let sample = || {
            let data = object.keys().filter(|key| !fields.contains(key));
            let has_marks = !fields.marks_joined_documents
                || object
                    .keys()
                    .any(|key| key != self.id_key && fields.contains(key));
            SampleDocument {
                id: self.id.clone(),
                members: (data
                    .filter_map(|key| path.join(key).ok())
                    .take(MEMBERS_ASKED))
                .collect(),
                is_likely: matches!(suspected, VirtualKind::Joined(_)) && has_marks,
            }
        };
        (self.candidates.entry((path.clone(), suspected))).or_insert_with(sample);
    }
}

impl Collection {
    /// Whether an object is stored where it is served.
    async fn embeds(
        &self,
        (field, suspected): &(FieldPath, VirtualKind),
        seen: &SampleDocument,
    ) -> Result<ProbeResult, Refusal> {
        let here = |filter| self.narrowed(&seen.id, &filter);
        let VirtualKind::Joined(id_key) = suspected else {
            let is_reference = here(json!({field.as_str(): {"$type": "objectId"}}));
            let is_joined = self.finds(is_reference).await? == ProbeResult::Yes
                && self.applies_filter_on(field).await? == ProbeResult::Yes;
            return Ok((!is_joined).into());
        };
        let (drops_unknown, mut members) = (self.drops_unknown().await?, Vec::new());
        for member in &seen.members {
            if !drops_unknown || self.applies_filter_on(member).await? != ProbeResult::No {
                members.push(exists(member));
            }
        }
        if members.is_empty() {
            return Ok(ProbeResult::No);
        }
        let (has_member, casts) = (json!({"$or": members}), self.filtering.runs_setters);
        match self.finds(here(has_member.clone())).await? {
            // An old document may hold a copy where the schema now has a reference, or a virtual.
            ProbeResult::Yes => {
                let id = field.join(id_key).unwrap_or_else(|_| field.clone());
                let is_joined = (casts && self.cannot_cast(field, json!({})).await?)
                    || derived::is_served_unloaded(self, &seen.id, field, &id).await?;
                Ok((!is_joined).into())
            }
            // A document that stores nothing there may only show a subdocument's default.
            ProbeResult::No
                if self.finds(here(exists(field))).await? == ProbeResult::No
                    && casts
                    && self.cannot_cast(field, json!("docgate")).await? =>
            {
                self.finds(has_member).await
            }
            finding => Ok(finding),
        }
    }

    /// Under mongoose's `strictQuery`, a condition on an unknown field holds for any document.
    async fn drops_unknown(&self) -> Result<bool, Refusal> {
        let unknown =
            FieldPath::parse("docgate_no_such_field").unwrap_or_else(|_| self.fields.id.clone());
        Ok(self.applies_filter_on(&unknown).await? != ProbeResult::Yes)
    }

    /// Finds out which of the fields that one document shows are stored.
    async fn learn_stored(
        &self,
        id: &Value,
        fields: &[FieldPath],
        budget: &mut usize,
    ) -> Result<(), Refusal> {
        let mut spend = || budget.checked_sub(1).map(|left| *budget = left).is_some();
        if !spend() {
            return Ok(());
        }
        let drops_unknown = self.drops_unknown().await?;
        let all = fields
            .iter()
            .map(exists)
            .chain([self.with_ids(std::slice::from_ref(id))]);
        let all = json!({"$and": Vec::from_iter(all)});
        let are_all_stored = self.finds(all).await? == ProbeResult::Yes;
        for field in fields {
            if (drops_unknown || !are_all_stored) && !spend() {
                break;
            }
            let finding = match are_all_stored {
                _ if drops_unknown && self.applies_filter_on(field).await? == ProbeResult::No => {
                    ProbeResult::No
                }
                true => ProbeResult::Yes,
                // This document may only show a default.
                false => self.finds(exists(field)).await?,
            };
            let finding = match finding {
                ProbeResult::No if self.is_part_of_scalar(id, field).await? => ProbeResult::Yes,
                finding => finding,
            };
            self.remember(Fact::Stores(field), finding);
        }
        Ok(())
    }

    /// Node.js prints some scalars as objects, such as a long as `low`, `high` and `unsigned`.
    async fn is_part_of_scalar(&self, id: &Value, field: &FieldPath) -> Result<bool, Refusal> {
        let Some(parent) = field.parent() else {
            return Ok(false);
        };
        let is_scalar = json!({parent.as_str(): {"$type": ["long", "binData", "timestamp"]}});
        Ok(
            self.finds(self.narrowed(id, &is_scalar)).await? == ProbeResult::Yes
                && self.applies_filter_on(&parent).await? == ProbeResult::Yes,
        )
    }
}
