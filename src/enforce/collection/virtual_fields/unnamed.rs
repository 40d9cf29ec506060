//! Documents that a backend has joined in without their ids. Nothing says which they are, so none can be
//! shown, and each looks as a reference to a missing document does.

use serde_json::Value;

use crate::document::{Document, FieldPath};
use crate::enforce::values::subdocument;

/// Makes those in `fields` null, or takes them out of their lists. Returns the top-level members that have changed.
pub fn blank<'a>(
    document: &mut Document,
    fields: impl Iterator<Item = &'a FieldPath>,
    id_key: &str,
) -> Option<Document> {
    let mut changed = None::<Document>;
    for field in fields {
        let below = Vec::from_iter(field.segments().skip(1));
        if let Some(value) = document.get_mut(field.root())
            && blank_at(value, &below, id_key)
        {
            (changed.get_or_insert_default()).insert(field.root().to_owned(), value.clone());
        }
    }
    changed
}

/// Returns whether there was one.
fn blank_at(value: &mut Value, path: &[&str], id_key: &str) -> bool {
    let is_unnamed = |it: &Value| subdocument(it).is_some_and(|it| !it.contains_key(id_key));
    match (path.split_first(), value) {
        (None, Value::Array(items)) if items.iter().any(is_unnamed) => {
            items.retain(|it| !it.is_null() && !is_unnamed(it));
            true
        }
        (None, one) if is_unnamed(one) => {
            *one = Value::Null;
            true
        }
        (_, Value::Array(items)) => {
            let changed = items.iter_mut().map(|it| blank_at(it, path, id_key));
            changed.filter(|it| *it).count() > 0
        }
        (Some((key, rest)), Value::Object(members)) => {
            (members.get_mut(*key)).is_some_and(|it| blank_at(it, rest, id_key))
        }
        _ => false,
    }
}
