//! Where the answer to a write says what was written.

use super::codec::Dialect;
use super::endpoint::Operation;
use crate::document::Shape;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteResult {
    /// The id of a written document.
    Id,
    /// A link that ends with one.
    Link,
    /// How many documents were `inserted`, `matched`, `modified` or `deleted`.
    Count(&'static str),
}

/// For a backend that answers with the documents, or with the counts of MongoDB's drivers.
pub(super) fn usual(
    dialect: &(impl Dialect + ?Sized),
    operation: Operation,
    keys: &[&str],
) -> Option<WriteResult> {
    let is_bulk = matches!(operation, Operation::UpdateMany | Operation::DeleteMany);
    let (key, above) = match keys.split_last()? {
        // Extended JSON, such as `{"$oid": …}`.
        (wrapper, above) if wrapper.starts_with('$') => above.split_last()?,
        plain => plain,
    };
    let fields = dialect.fields();
    let result = match *key {
        _ if *key == fields.id.as_str() || Some(*key) == fields.renamed_id => WriteResult::Id,
        "matchedCount" if is_bulk => WriteResult::Count("matched"),
        "modifiedCount" if is_bulk => WriteResult::Count("modified"),
        "deletedCount" if is_bulk => WriteResult::Count("deleted"),
        _ => return None,
    };
    let many = match is_bulk {
        true => dialect.shape(Operation::List, None),
        false => dialect.shape(operation, Some(2)),
    };
    let is_bare_count = above.is_empty() && result != WriteResult::Id;
    let mut shapes = [dialect.shape(operation, None), many].into_iter();
    (is_bare_count || shapes.any(|shape| has_document_at(shape, above))).then_some(result)
}

fn has_document_at(shape: &Shape, keys: &[&str]) -> bool {
    match (shape, keys.split_first()) {
        (Shape::Document, None) => true,
        (Shape::Required(inner) | Shape::Array(inner), _) => has_document_at(inner, keys),
        (Shape::ByKind { array, object }, _) => {
            has_document_at(array, keys) || has_document_at(object, keys)
        }
        (Shape::Object(members, _), Some((key, below))) => {
            (members.iter()).any(|(name, inner)| name == key && has_document_at(inner, below))
        }
        _ => false,
    }
}
