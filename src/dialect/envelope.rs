//! Takes documents out of an answer's envelope, and puts them into one.

use serde_json::{Value, json};

use crate::document::Shape;

pub(super) const DOCUMENTS: Shape = Shape::Array(&Shape::Document);

pub const ONE_OR_MANY: Shape = Shape::ByKind {
    array: &DOCUMENTS,
    object: &Shape::Document,
};

/// The document, or the list of them. `None` if the answer does not have this shape.
pub fn documents_in<'a>(shape: &Shape, answer: &'a Value) -> Option<&'a Value> {
    match shape {
        Shape::Document | Shape::Array(Shape::Document) | Shape::Free => Some(answer),
        Shape::Required(shape) => documents_in(shape, answer),
        Shape::ByKind { array, .. } if answer.is_array() => documents_in(array, answer),
        Shape::ByKind { object, .. } => documents_in(object, answer),
        Shape::Object(members, _) => {
            (members.iter()).find_map(|(key, shape)| documents_in(shape, answer.get(key)?))
        }
        _ => None,
    }
}

pub fn documents_in_mut<'a>(shape: &Shape, answer: &'a mut Value) -> Option<&'a mut Value> {
    match shape {
        Shape::Required(shape) => documents_in_mut(shape, answer),
        Shape::ByKind { array, .. } if answer.is_array() => documents_in_mut(array, answer),
        Shape::ByKind { object, .. } => documents_in_mut(object, answer),
        Shape::Object(members, _) => {
            let holds = |it: &&(&str, Shape)| {
                answer
                    .get(it.0)
                    .and_then(|value| documents_in(&it.1, value))
                    .is_some()
            };
            let (key, shape) = members.iter().find(holds)?;
            documents_in_mut(shape, answer.get_mut(key)?)
        }
        _ => documents_in(shape, answer).is_some().then_some(answer),
    }
}

/// The smallest answer of this shape that holds a document, or a list of them.
pub fn in_envelope(shape: &Shape, documents: Value) -> Value {
    let Shape::Object(members, _) = shape else {
        return documents;
    };
    match (members.iter()).find(|(_, shape)| matches!(shape, Shape::Required(_))) {
        Some((key, Shape::Required(shape))) => json!({*key: in_envelope(shape, documents)}),
        _ => documents,
    }
}
