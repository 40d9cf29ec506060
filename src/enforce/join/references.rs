//! Finds the references in masked documents, and puts documents in their place.

use std::cmp::Ordering;
use std::collections::HashMap;

use serde_json::Value;

use super::answer::JoinBudget;
use super::fetch::JoinedDocuments;
use crate::dialect::{DataRequest, Dialect, Direction, Join, SystemFields};
use crate::document::{Document, FieldPath, FieldSet, compare, is_object_id, values_at, weight};
use crate::enforce::query::projected_fields;
use crate::refusal::Refusal;

#[derive(Clone, Debug)]
pub struct Reference {
    /// As a filter takes it.
    pub id: Value,
    /// As the path of a read by id has it, before that is percent-encoded.
    pub segment: String,
}

impl Reference {
    /// Of a document that the backend has joined in by itself, the id counts.
    pub(super) fn to(value: &Value, system: &SystemFields) -> Option<Self> {
        let id = match value {
            Value::Object(joined) => system.id_of(joined)?,
            _ => system.as_in_filter(value),
        };
        let segment = match &id {
            Value::String(text) if is_object_id(text) => text.to_ascii_lowercase(),
            Value::String(text) => text.clone(),
            Value::Number(number) => number.to_string(),
            _ => return None,
        };
        Some(Self { id, segment })
    }
}

/// With repeats.
pub fn references(
    documents: &[&mut Document],
    field: &FieldPath,
    system: &SystemFields,
) -> Vec<Reference> {
    let values = documents.iter().flat_map(|it| values_at(it, field));
    values.filter_map(|it| Reference::to(it, system)).collect()
}

/// The joins that the backend has made unasked, of which the mask has left the ids. They are made
/// again, or a hidden document would differ from a missing one, for which the backend serves null.
pub fn made_by_backend(
    documents: &mut [&mut Document],
    declared: &[(FieldPath, String)],
    asked: &[Join],
    system: &SystemFields,
) -> Vec<Join> {
    let is_id = |value: &Value| {
        (value.as_object()).is_some_and(|it| it.len() == 1 && system.id_of(it).is_some())
    };
    let is_joined = |slot: &&mut Value| match &**slot {
        Value::Array(items) => {
            !items.is_empty() && items.iter().all(|it| it.is_null() || is_id(it))
        }
        one => is_id(one),
    };
    let fields = declared.iter().map(|it| &it.0);
    let fields = fields.filter(|field| asked.iter().all(|it| it.field != **field));
    let joined = fields.filter(|field| slots(documents, field).iter().any(is_joined));
    joined
        .map(|field| Join {
            field: field.clone(),
            query: DataRequest::default(),
        })
        .collect()
}

/// A reference to none of `found` becomes null, or leaves its list, as one to a missing document does.
pub fn fill(
    documents: &mut [&mut Document],
    join: &Join,
    found: JoinedDocuments,
    dialect: &dyn Dialect,
    budget: &mut JoinBudget,
) -> Result<(), Refusal> {
    let projected = match &join.query.projection {
        Some(projection) => projected_fields(dialect, projection.clone())?,
        None => FieldSet::all(),
    };
    let mut found = Vec::from_iter(found);
    if let Some(order) = &join.query.sort {
        found.sort_by(|a, b| in_order(&a.1, &b.1, order).then_with(|| a.0.cmp(&b.0)));
    }
    let ranked = found
        .into_iter()
        .zip(0..)
        .filter_map(|((segment, document), rank)| {
            let shown = match projected.is_all() {
                true => document.into(),
                false => projected.project(&document.into())?,
            };
            Some((segment, (rank, shown)))
        });
    let ranked: HashMap<_, (usize, _)> = ranked.collect();
    let find = |value: &Value| ranked.get(&Reference::to(value, dialect.fields())?.segment);
    let mut copy =
        |(_, document): &(usize, Value)| budget.hold(weight(document)).map(|()| document.clone());

    for slot in slots(documents, &join.field) {
        *slot = match &*slot {
            Value::Array(items) => {
                let mut joined = Vec::from_iter(items.iter().filter_map(find));
                if join.query.sort.is_some() {
                    joined.sort_by_key(|it| it.0);
                }
                let most = join.query.limit.map_or(usize::MAX, |it| it as usize);
                joined
                    .into_iter()
                    .take(most)
                    .map(&mut copy)
                    .collect::<Result<_, _>>()?
            }
            one => find(one).map(&mut copy).transpose()?.unwrap_or_default(),
        };
    }
    Ok(())
}

/// The values at a path, through the lists on the way to it.
fn slots<'a>(documents: &'a mut [&mut Document], field: &FieldPath) -> Vec<&'a mut Value> {
    let mut slots = Vec::new();
    for document in documents {
        collect_slots(document, field.as_str(), &mut slots);
    }
    slots
}

fn collect_slots<'a>(document: &'a mut Document, path: &str, slots: &mut Vec<&'a mut Value>) {
    let Some((key, rest)) = path.split_once('.') else {
        return slots.extend(document.get_mut(path));
    };
    let mut parents = Vec::from_iter(document.get_mut(key));
    while let Some(parent) = parents.pop() {
        match parent {
            Value::Array(items) => parents.extend(items),
            Value::Object(object) => collect_slots(object, rest, slots),
            _ => {}
        }
    }
}

/// As in MongoDB, a list sorts by the value that would come first.
fn in_order(a: &Document, b: &Document, order: &[(FieldPath, Direction)]) -> Ordering {
    let by = |(field, direction): &(FieldPath, Direction)| {
        let directed = |a: &&Value, b: &&Value| match direction {
            Direction::Descending => compare(b, a),
            _ => compare(a, b),
        };
        let first = |document| {
            values_at(document, field)
                .into_iter()
                .min_by(directed)
                .unwrap_or(&Value::Null)
        };
        directed(&first(a), &first(b))
    };
    (order.iter().map(by).find(|it| it.is_ne())).unwrap_or(Ordering::Equal)
}
