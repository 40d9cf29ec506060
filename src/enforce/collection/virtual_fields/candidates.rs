//! Picks the fields of some documents that could be joined in or computed.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::document::{Document, FieldPath, FieldSet, FieldType};
use crate::enforce::collection::client::Collection;
use crate::enforce::values::subdocument;

const MEMBERS_ASKED: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum VirtualKind {
    /// It has an id of its own, under this key.
    Joined(&'static str),
    /// mongoose can be told to leave the id out.
    JoinedWithoutId,
    Computed,
}

/// A document that shows a candidate field.
pub struct SampleDocument {
    pub id: Value,
    /// Some paths that are stored, unless the object is joined.
    pub members: Vec<FieldPath>,
    /// Whether the object is taken for a join if the backend cannot be asked.
    pub is_likely: bool,
}

pub type CandidateFields = BTreeMap<(FieldPath, VirtualKind), SampleDocument>;

pub fn find(
    collection: &Collection,
    documents: &[(&Document, &FieldSet)],
    always: &FieldSet,
    ever: &FieldSet,
    is_write: bool,
) -> CandidateFields {
    let mut candidates = CandidateFields::new();
    for (document, _) in documents {
        let fields = collection.fields;
        if let Some((id_key, id)) = fields.id_key(document).zip(fields.id_of(document)) {
            let mut search = CandidateSearch {
                collection,
                id_key,
                id,
                shows_virtuals: !always.is_all()
                    && (is_write || fields.id_copy.is_some_and(|key| document.contains_key(key))),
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
    /// Whether a caller with a mask may get the virtuals of nested objects. The copy of the id is a
    /// sign of that, and the answer to a write can have them though a list does not.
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
            } else if may_lack_id && !object.contains_key(self.id_key) {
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
