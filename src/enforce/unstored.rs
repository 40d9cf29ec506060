//! Finds the fields that a backend serves but does not store. The policy knows nothing of where
//! they come from: another collection, or a hidden field.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::collection::Collection;
use super::facts::{Fact, Finding};
use super::reconcile::subdocument;
use crate::document::{Document, FieldPath, FieldSet};
use crate::policy::Access;
use crate::refusal::Refusal;

/// For one part of a response. Fields that are still unknown then are left out.
const MAX_QUESTIONS: usize = 64;
const FIELDS_AT_ONCE: usize = 30;

pub(super) struct Unstored {
    /// All but the ids of the documents that the backend has joined in.
    pub joined: FieldSet,
    /// Such as mongoose's virtuals.
    pub computed: FieldSet,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Suspicion {
    /// It has an id of its own, under this key.
    Joined(&'static str),
    Computed,
}

/// Each field in doubt, with the id of a document that shows it.
type Suspects = BTreeMap<(FieldPath, Suspicion), Value>;

impl Unstored {
    pub(super) const NONE: Self = Self {
        joined: FieldSet::none(),
        computed: FieldSet::none(),
    };

    pub(super) async fn find(
        collection: &Collection,
        read: &Access,
        documents: &[&Document],
    ) -> Result<Self, Refusal> {
        let suspects = suspects(collection, read, documents);
        let mut by_document: Vec<(&Value, Vec<FieldPath>)> = Vec::new();
        for (suspect, id) in &suspects {
            let field = evidence(suspect);
            if collection.recall(Fact::Stores(&field)).is_none() {
                match (by_document.iter_mut()).find(|it| it.0 == id && it.1.len() < FIELDS_AT_ONCE)
                {
                    Some((_, fields)) => fields.push(field),
                    None => by_document.push((id, vec![field])),
                }
            }
        }
        let mut budget = MAX_QUESTIONS;
        let can_ask =
            by_document.is_empty() || collection.heeds(&FieldPath::id()).await? == Finding::Yes;
        for (id, fields) in by_document.iter().filter(|_| can_ask) {
            collection.learn_stored(id, fields, &mut budget).await?;
        }

        let (mut joined, mut ids, mut computed) = (Vec::new(), Vec::new(), Vec::new());
        for suspect @ (field, suspicion) in suspects.keys() {
            match (
                collection.recall(Fact::Stores(&evidence(suspect))),
                suspicion,
            ) {
                (Some(Finding::Yes), _) => {}
                (_, Suspicion::Joined(key)) => {
                    ids.extend(field.join(key));
                    joined.push(field.clone());
                }
                // Were these left out, a backend that cannot be asked would have no fields at all.
                (Some(Finding::Unanswered(_)), Suspicion::Computed) => {}
                (None, Suspicion::Computed) if !can_ask || budget > 0 => {}
                (_, Suspicion::Computed) => computed.push(field.clone()),
            }
        }
        // A joined document's own joins are inside it, and their ids are part of what it holds.
        ids.retain(|id| joined.iter().filter(|field| id.starts_with(field)).count() == 1);
        for field in &joined {
            collection.warn(&format!(
                "`{field}` seems to be joined in by the backend (`embedded_fields`, `populate`), \
                 so restricted callers get only its id"
            ));
        }
        for field in &computed {
            collection.warn(&format!(
                "`{field}` is served but not stored, so callers with a mask do not get it; if it \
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

/// The path that exists in the database unless the suspicion is right.
fn evidence((field, suspicion): &(FieldPath, Suspicion)) -> FieldPath {
    match suspicion {
        Suspicion::Joined(_) => field.join("_id").unwrap_or_else(|_| field.clone()),
        Suspicion::Computed => field.clone(),
    }
}

fn suspects(collection: &Collection, read: &Access, documents: &[&Document]) -> Suspects {
    let (always, ever) = (read.fields_always(), read.fields_ever());
    let mut suspects = Suspects::new();
    for document in documents {
        let listing = collection.listing;
        if let Some((id_key, id)) = listing.id_key(document).zip(listing.id_of(document)) {
            let mut search = Search {
                collection,
                id_key,
                id,
                suspects: &mut suspects,
            };
            search.members(None, document, &always, &ever);
        }
    }
    suspects
}

struct Search<'a> {
    collection: &'a Collection,
    id_key: &'static str,
    id: Value,
    suspects: &'a mut Suspects,
}

impl Search<'_> {
    fn members(
        &mut self,
        parent: Option<&FieldPath>,
        object: &Document,
        always: &FieldSet,
        ever: &FieldSet,
    ) {
        // A rule that lists the fields to show has named a computed one on purpose.
        let may_be_computed = !always.is_all() && ever.child("").is_all();
        for (key, value) in object {
            let is_nested = value.is_object() || value.is_array();
            let is_protocol =
                parent.is_none() && self.collection.dialect.traits().is_own_field(key);
            if is_protocol || ever.child(key).is_none() || !(is_nested || may_be_computed) {
                continue;
            }
            let path = parent.map_or_else(|| FieldPath::parse(key), |parent| parent.join(key));
            let Ok(path) = path else { continue };
            // mongoose repeats an id as `id`, and serves an empty list for one that is not stored.
            let is_harmless = key == self.id_key
                || (key == "id" && Some(value) == object.get("_id"))
                || value.as_array().is_some_and(Vec::is_empty);
            if may_be_computed && !is_harmless && !self.collection.types.declares(&path) {
                self.suspect(&path, Suspicion::Computed);
            }
            self.value(&path, value, always.child(key), ever.child(key));
        }
    }

    fn value(&mut self, path: &FieldPath, value: &Value, always: &FieldSet, ever: &FieldSet) {
        for item in value.as_array().into_iter().flatten() {
            self.value(path, item, always, ever);
        }
        if let Some(object) = subdocument(value) {
            if object.len() > 1 && object.contains_key(self.id_key) {
                self.suspect(path, Suspicion::Joined(self.id_key));
            }
            self.members(Some(path), object, always, ever);
        }
    }

    fn suspect(&mut self, path: &FieldPath, suspicion: Suspicion) {
        (self.suspects.entry((path.clone(), suspicion))).or_insert_with(|| self.id.clone());
    }
}

impl Collection {
    /// Finds out which of the fields that one document shows are stored.
    async fn learn_stored(
        &self,
        id: &Value,
        fields: &[FieldPath],
        budget: &mut usize,
    ) -> Result<(), Refusal> {
        let exists = |field: &FieldPath| json!({field.as_str(): {"$exists": true}});
        let mut spend = || budget.checked_sub(1).map(|left| *budget = left).is_some();
        if !spend() {
            return Ok(());
        }
        // Under mongoose's `strictQuery`, a condition on an unknown field holds for any document.
        let unknown = FieldPath::parse("docgate_no_such_field").unwrap_or_else(|_| FieldPath::id());
        let drops_unknown = self.heeds(&unknown).await? != Finding::Yes;
        let all = fields
            .iter()
            .map(exists)
            .chain([json!({"_id": {"$in": [id]}})]);
        let all = json!({"$and": Vec::from_iter(all)});
        let are_all_stored = self.ask(Some(all), 1).await?.is_ok_and(|it| !it.is_empty);
        for field in fields {
            if (drops_unknown || !are_all_stored) && !spend() {
                break;
            }
            let finding = match are_all_stored {
                _ if drops_unknown && self.heeds(field).await? == Finding::No => Finding::No,
                true => Finding::Yes,
                // This document may only show a default.
                false => (self.ask(Some(exists(field)), 1).await?)
                    .map_or_else(Finding::Unanswered, |it| (!it.is_empty).into()),
            };
            self.remember(Fact::Stores(field), finding);
        }
        Ok(())
    }
}
