//! Picks the fields of some documents that could be joined in or computed.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::document::{Document, FieldPath, FieldSet, FieldType};
use crate::enforce::collection::client::Collection;
use crate::enforce::values::{items, subdocument};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum VirtualKind {
    /// It has an id of its own, under this key.
    Joined(&'static str),
    /// An app can leave the id out.
    JoinedWithoutId,
    /// The same, with no value that the caller sees.
    JoinedEmpty,
    Computed,
}

/// A document that shows a candidate field.
pub struct SampleDocument<'a> {
    pub id: Value,
    /// The field as a filter reaches it. Inside a list of lists, that takes positions.
    pub place: FieldPath,
    /// `None` for a computed field.
    pub object: Option<&'a Document>,
    /// What the caller may read of the field.
    pub readable: &'a FieldSet,
}

impl SampleDocument<'_> {
    /// Whether the caller sees a value of the object beside its id.
    pub fn shows_more_than(&self, id_key: &str) -> bool {
        let mut members = self.object.into_iter().flatten();
        members.any(|(key, it)| key != id_key && is_shown(key, it, self.readable))
    }
}

pub type CandidateFields<'a> = BTreeMap<(FieldPath, VirtualKind), SampleDocument<'a>>;

pub fn find<'a>(
    collection: &Collection,
    documents: &[(&'a Document, &'a FieldSet)],
    always: &FieldSet,
    ever: &FieldSet,
    is_write: bool,
) -> CandidateFields<'a> {
    let mut candidates = CandidateFields::new();
    for (document, readable) in documents {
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
            let position = Visibility {
                always,
                ever,
                readable,
                place: None,
                has_name: true,
            };
            search.members(None, document, position);
        }
    }
    candidates
}

struct CandidateSearch<'s, 'a> {
    collection: &'s Collection,
    id_key: &'static str,
    id: Value,
    /// Whether a caller with a mask may get the virtuals of nested objects. The copy of the id is a
    /// sign of that, and the answer to a write can have them though a list does not.
    shows_virtuals: bool,
    candidates: &'s mut CandidateFields<'a>,
}

/// What the caller may read of a field in all documents, in any, and in this one.
#[derive(Clone, Copy)]
struct Visibility<'s, 'a> {
    always: &'s FieldSet,
    ever: &'s FieldSet,
    readable: &'a FieldSet,
    /// Set inside a list of lists.
    place: Option<&'s FieldPath>,
    /// Whether a filter can name it.
    has_name: bool,
}

impl<'a> CandidateSearch<'_, 'a> {
    fn members(
        &mut self,
        parent: Option<&FieldPath>,
        object: &'a Document,
        at: Visibility<'_, 'a>,
    ) {
        // A rule that lists the fields to show has named a computed one on purpose.
        let may_be_computed = (self.shows_virtuals || !at.always.is_all())
            && at.ever.has_unlisted()
            && at.place.is_none();
        let fields = self.collection.fields;
        for (key, value) in object {
            let is_nested = value.is_object() || value.is_array();
            let is_protocol = parent.is_none() && fields.contains(key);
            if is_protocol || at.ever.child(key).is_none() || !(is_nested || may_be_computed) {
                continue;
            }
            let path = FieldPath::member(parent, key);
            let Ok(path) = path else { continue };
            let place = at.place.and_then(|it| it.join(key).ok());
            let at = Visibility {
                always: at.always.child(key),
                ever: at.ever.child(key),
                readable: at.readable.child(key),
                place: place.as_ref(),
                has_name: at.has_name && is_name(key),
            };
            // mongoose serves an empty list for one that is not stored.
            let is_harmless = key == self.id_key
                || (Some(key.as_str()) == fields.id_copy
                    && Some(value) == object.get(fields.id.as_str()))
                || value.as_array().is_some_and(Vec::is_empty);
            if may_be_computed && !is_harmless && !self.collection.types.declares(&path) {
                self.candidate(&path, VirtualKind::Computed, None, at);
            }
            self.value(&path, value, at);
        }
    }

    fn value(&mut self, path: &FieldPath, value: &'a Value, at: Visibility<'_, 'a>) {
        for (index, item) in value.as_array().into_iter().flatten().enumerate() {
            let is_inner = item.is_array() || at.place.is_some();
            let place = (is_inner && has_objects(item))
                .then(|| at.place.unwrap_or(path).join(&index.to_string()).ok())
                .flatten();
            let place = place.as_ref();
            self.value(path, item, Visibility { place, ..at });
        }
        let Some(object) = subdocument(value) else {
            return;
        };
        let Collection {
            types,
            dialect,
            references,
            ..
        } = self.collection;
        if types.at(path) == Some(FieldType::Object) {
            // The operator has said that it is no reference.
        } else if object.contains_key(self.id_key) {
            if object.len() > 1 {
                self.candidate(path, VirtualKind::Joined(self.id_key), Some(object), at);
            }
        } else if at.has_name
            && !at.readable.is_none()
            && !references.contains(path)
            && !dialect.is_printed_scalar(object)
        {
            let kind = match shows_a_value(object, at.readable) {
                true => VirtualKind::JoinedWithoutId,
                false => VirtualKind::JoinedEmpty,
            };
            self.candidate(path, kind, Some(object), at);
        }
        self.members(Some(path), object, at);
    }

    fn candidate(
        &mut self,
        path: &FieldPath,
        suspected: VirtualKind,
        object: Option<&'a Document>,
        at: Visibility<'_, 'a>,
    ) {
        let sample = || SampleDocument {
            id: self.id.clone(),
            place: at.place.unwrap_or(path).clone(),
            object,
            readable: at.readable,
        };
        let known = (self.candidates.entry((path.clone(), suspected))).or_insert_with(sample);
        if let VirtualKind::Joined(id_key) = suspected
            && !known.shows_more_than(id_key)
        {
            *known = sample();
        }
    }
}

fn has_objects(value: &Value) -> bool {
    (items(value).iter()).any(|it| it.is_object() || (it.is_array() && has_objects(it)))
}

/// Whether a filter can name the member with this key, which it cannot a DBRef's `$id`.
pub fn is_name(key: &str) -> bool {
    !(key.is_empty() || key.starts_with('$') || key.contains('.'))
}

fn shows_a_value(object: &Document, readable: &FieldSet) -> bool {
    (object.iter()).any(|(key, it)| is_shown(key, it, readable))
}

/// `readable` is of the object that has this member.
fn is_shown(key: &str, value: &Value, readable: &FieldSet) -> bool {
    let own = readable.child(key);
    is_name(key)
        && match (value, subdocument(value)) {
            (_, Some(object)) => shows_a_value(object, own),
            (Value::Array(items), _) => items.iter().any(|it| is_shown(key, it, readable)),
            _ => !value.is_null() && !own.is_none(),
        }
}
