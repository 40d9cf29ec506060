//! Finds the fields that a backend serves but does not store. The policy knows nothing of where
//! they come from: another collection, or a hidden field.

mod candidates;
mod derived;
mod objects;
mod storage;
mod unnamed;

use std::collections::BTreeSet;

use super::client::Collection;
use super::facts::{Fact, ProbeResult};
use crate::document::{Document, FieldPath, FieldSet};
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};
use candidates::{CandidateFields, VirtualKind};
use storage::{fact, learn, needs_proof};

pub struct VirtualFields {
    /// All but the ids of the documents that the backend has joined in.
    pub joined: FieldSet,
    /// Where those documents are.
    pub references: Vec<FieldPath>,
    /// Where the operator has said that it may join some.
    pub declared: Vec<FieldPath>,
    /// Where it has joined in documents without their ids.
    pub unnamed: Vec<FieldPath>,
    /// Such as mongoose's virtuals.
    pub computed: FieldSet,
}

impl VirtualFields {
    pub const NONE: Self = Self {
        joined: FieldSet::none(),
        references: Vec::new(),
        declared: Vec::new(),
        unnamed: Vec::new(),
        computed: FieldSet::none(),
    };

    /// Takes out what is joined in without its id. Returns the top-level members that have changed.
    pub fn blank(&self, collection: &Collection, document: &mut Document) -> Option<Document> {
        let system = collection.fields;
        let id_key = system.id_key(document).unwrap_or(system.id.as_str());
        let fields = collection.references.iter().chain(&self.unnamed);
        unnamed::blank(document, fields, id_key)
    }

    /// Each document comes with what the caller may read of it.
    pub async fn find(
        collection: &Collection,
        read: &Access,
        documents: &[(&Document, &FieldSet)],
        is_write: bool,
    ) -> Result<Self, Refusal> {
        let (always, ever) = (read.fields_always(), read.fields_ever());
        let mut candidates = candidates::find(collection, documents, &always, &ever, is_write);
        let mut is_cut_short = learn(collection, &candidates, is_write).await?;
        let mut derived = derived::find(
            collection,
            documents,
            &stored_leaves(collection, &candidates),
            &FieldSet::none(),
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
            candidates = candidates::find(
                collection,
                documents,
                &always.minus(&objects),
                &ever,
                is_write,
            );
            is_cut_short = learn(collection, &candidates, is_write).await?;
            derived = derived::find(
                collection,
                documents,
                &stored_leaves(collection, &candidates),
                &objects,
            )
            .await?;
            derived.retain(|field| !is_object(field));
        }

        let UnstoredFields {
            joined,
            mut ids,
            unnamed,
            unsettled,
            mut computed,
        } = UnstoredFields::of(collection, &candidates, is_cut_short);
        computed.extend(derived);
        let (mut left_out, are_masked) = (Vec::new(), documents.iter().all(|it| !it.1.is_all()));
        for field in unsettled {
            if are_masked && computed.iter().any(|it| field.starts_with(it)) {
                continue;
            }
            let message = cannot_tell(collection, &field);
            collection.warn(&message);
            match is_write {
                // An error would make the client think that nothing was written.
                true => left_out.push(field),
                false => return Err(Cause::Unenforceable.because(message)),
            }
        }
        // A joined document's own joins are inside it, and their ids are part of what it holds.
        ids.retain(|id| joined.iter().filter(|field| id.starts_with(field)).count() == 1);
        let setting = collection.filtering.advice.joins;
        for field in joined.iter().chain(&unnamed) {
            collection.warn(&format!(
                "`{field}` seems to be joined in by the backend ({setting}), \
                 so restricted callers get at most its id; if they may see it all, declare it as an \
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
            joined: (FieldSet::only(joined.clone()).minus(&FieldSet::only(ids)))
                .union(&FieldSet::only(left_out)),
            references: joined,
            declared: collection.references.clone(),
            unnamed,
            computed: FieldSet::only(computed),
        })
    }
}

/// What is known of some candidates, less those that are stored.
#[derive(Default)]
pub struct UnstoredFields {
    pub joined: Vec<FieldPath>,
    /// The ids inside those.
    ids: Vec<FieldPath>,
    /// Joined without their ids.
    pub unnamed: Vec<FieldPath>,
    /// Objects that may be either stored or joined.
    pub unsettled: Vec<FieldPath>,
    computed: Vec<FieldPath>,
}

impl UnstoredFields {
    /// What a caller who may read all of these documents would meet.
    pub async fn in_whole(
        collection: &Collection,
        documents: impl Iterator<Item = &Document>,
    ) -> Result<Self, Refusal> {
        let all = FieldSet::all();
        let documents = Vec::from_iter(documents.map(|it| (it, &all)));
        let candidates = candidates::find(collection, &documents, &all, &all, false);
        let is_cut_short = learn(collection, &candidates, false).await?;
        Ok(Self::of(collection, &candidates, is_cut_short))
    }

    /// The same with no question to the backend. What is not known to be stored counts as joined.
    pub fn as_known<'a>(
        collection: &Collection,
        documents: impl Iterator<Item = &'a Document>,
    ) -> Self {
        let all = FieldSet::all();
        let documents = Vec::from_iter(documents.map(|it| (it, &all)));
        let candidates = candidates::find(collection, &documents, &all, &all, false);
        Self::of(collection, &candidates, true)
    }

    pub fn may_have_joins(&self) -> bool {
        !(self.joined.is_empty() && self.unnamed.is_empty() && self.unsettled.is_empty())
    }

    fn of(collection: &Collection, candidates: &CandidateFields<'_>, is_cut_short: bool) -> Self {
        let (mut found, system) = (Self::default(), collection.fields);
        for (candidate @ (field, suspected), seen) in candidates {
            let has_marks = || {
                let mut keys = seen.object.into_iter().flat_map(Document::keys);
                keys.any(|key| key != system.id.as_str() && system.contains(key))
            };
            // Without a guess where the backend cannot be asked, it would serve no fields at all.
            let is_virtual = match (collection.recall(fact(candidate)), suspected) {
                (_, VirtualKind::Joined(_)) if collection.references.contains(field) => true,
                (Some(ProbeResult::Yes), _) => false,
                (Some(ProbeResult::No), _) => true,
                _ if needs_proof(collection, candidate, seen) => {
                    found.unsettled.push(field.clone());
                    false
                }
                (None, VirtualKind::Joined(_) | VirtualKind::Computed) if is_cut_short => true,
                (_, VirtualKind::Joined(_)) => !system.marks_joined_documents || has_marks(),
                (_, VirtualKind::JoinedWithoutId) => system.marks_joined_documents && has_marks(),
                (_, VirtualKind::JoinedEmpty | VirtualKind::Computed) => false,
            };
            match suspected {
                _ if !is_virtual => {}
                VirtualKind::Joined(key) => {
                    found.ids.extend(field.join(key));
                    found.joined.push(field.clone());
                }
                VirtualKind::Computed => found.computed.push(field.clone()),
                _ => found.unnamed.push(field.clone()),
            }
        }
        // What lies inside a joined document goes with it.
        let outer = [&found.joined, &collection.references, &found.unnamed];
        let outer = FieldSet::only(outer.into_iter().flatten().cloned());
        let is_inside = |field: &FieldPath| field.parent().is_some_and(|it| outer.covers(&it));
        found.unsettled.retain(|it| !is_inside(it));
        found.unnamed.retain(|it| !is_inside(it));
        found.unnamed.dedup();
        found
    }
}

fn cannot_tell(collection: &Collection, field: &FieldPath) -> String {
    format!(
        "the upstream does not say whether the object in `{field}` is stored there or joined in; in \
         `upstream.schema.{}`, list it in `references` if it is joined; if neither it nor anything inside it \
         is, declare it, or the map that holds it, as an `object` in `types`",
        collection.name.escape_debug()
    )
}

/// The candidates that some document may store, less those whose members are candidates.
fn stored_leaves<'a>(
    collection: &Collection,
    candidates: &'a CandidateFields<'_>,
) -> Vec<&'a FieldPath> {
    let fields = || (candidates.keys().filter(|it| it.1 == VirtualKind::Computed)).map(|it| &it.0);
    let parents = BTreeSet::from_iter(fields().filter_map(FieldPath::parent));
    let is_stored = |field| match collection.recall(Fact::Stores(field)) {
        // Feathers cannot be asked that, but may be asked to load only what is hidden.
        Some(ProbeResult::Unanswered(_)) => collection.dialect.has_filter_in_brackets(),
        finding => finding == Some(ProbeResult::Yes),
    };
    Vec::from_iter(fields().filter(|it| !parents.contains(*it) && is_stored(it)))
}
