//! Finds the fields that a backend serves but does not store. The policy knows nothing of where
//! they come from: another collection, or a hidden field.

mod candidates;
mod derived;
mod storage;
mod unnamed;

use std::collections::BTreeSet;

use super::client::Collection;
use super::facts::{Fact, ProbeResult};
use crate::document::{Document, FieldPath, FieldSet};
use crate::policy::Access;
use crate::refusal::Refusal;
use candidates::{CandidateFields, VirtualKind};
use storage::{fact, learn};

pub struct VirtualFields {
    /// All but the ids of the documents that the backend has joined in.
    pub joined: FieldSet,
    /// Where those documents are.
    pub references: Vec<FieldPath>,
    /// Where the operator has said that it may join some.
    pub declared: Vec<FieldPath>,
    /// Where it has joined in documents without their ids.
    unnamed: Vec<FieldPath>,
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
        let declared = (collection.references.iter()).filter(|_| !system.marks_joined_documents);
        let id_key = system.id_key(document).unwrap_or(system.id.as_str());
        unnamed::blank(document, declared.chain(&self.unnamed), id_key)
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

        let (mut joined, mut ids, mut computed) = (Vec::new(), Vec::new(), derived);
        let mut unnamed = Vec::new();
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
                VirtualKind::JoinedWithoutId => unnamed.push(field.clone()),
                VirtualKind::Computed => computed.push(field.clone()),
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
            joined: FieldSet::only(joined.clone()).minus(&FieldSet::only(ids)),
            references: joined,
            declared: collection.references.clone(),
            unnamed,
            computed: FieldSet::only(computed),
        })
    }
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
