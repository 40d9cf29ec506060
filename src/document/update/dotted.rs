//! Turning dotted paths into nested objects.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{UpdateError, refuse_conflicts};
use crate::document::keys::{find_key, is_dbref, nests_deeper};
use crate::document::value::Bson;
use crate::document::{Document, FieldPath, is_index};

/// Dotted keys multiply the depth that the parser allowed. MongoDB stores less than this.
const MAX_DEPTH: usize = 200;

/// Rewrites `{"a.b": 1}` as `{"a": {"b": 1}}` at any depth, so that the document means the same to
/// a backend that expands such keys and to one that does not.
pub fn expand_dotted(document: Document) -> Result<Document, UpdateError> {
    expand_object(document, false, 0)
}

/// Like [`expand_dotted`], for a backend that stores a dotted key below the top level as it is,
/// and makes a list of `a.0` and `a.1`.
pub fn expand_top_level(document: Document) -> Result<Document, UpdateError> {
    if !has_dotted_key(&document) {
        (document.iter()).try_for_each(|(key, value)| check_top_level(key, value, 1))?;
        return Ok(document);
    }
    let paths = document.keys().map(|key| FieldPath::parse(key));
    refuse_conflicts(paths.collect::<Result<_, _>>()?)?;
    let mut expanded = Document::with_capacity(document.len());
    let mut lists = BTreeSet::new();
    for (key, value) in document {
        let path = FieldPath::parse(&key)?;
        if key.contains(".$") {
            return Err(UpdateError::Key(key));
        }
        check_top_level(&key, &value, path.segments().count())?;
        set_at(&mut expanded, &path, value)?;
        let elements = path
            .and_ancestors()
            .filter(|it| it.segments().next_back().is_some_and(is_index));
        lists.extend(elements.filter_map(|it| it.parent()));
    }
    // The inner ones first, while the way to them still leads through objects.
    for list in lists.iter().rev() {
        make_list(&mut expanded, list).ok_or_else(|| UpdateError::Positions(list.clone()))?;
    }
    Ok(expanded)
}

/// Turns an object whose keys are 0, 1 and so on into a list.
fn make_list(document: &mut Document, path: &FieldPath) -> Option<()> {
    let root = document.get_mut(path.root())?;
    let value = (path.segments().skip(1)).try_fold(root, |value, key| value.get_mut(key))?;
    let members = value.as_object_mut()?;
    let items = (0..members.len()).map(|position| members.swap_remove(&position.to_string()));
    *value = items.collect::<Option<_>>()?;
    Some(())
}

fn check_top_level(key: &str, value: &Value, depth: usize) -> Result<(), UpdateError> {
    FieldPath::parse(key)?;
    let is_operator = |key: &str| key.starts_with('$');
    match (is_operator(key).then_some(key)).or_else(|| find_key(value, is_operator)) {
        Some(operator) => Err(UpdateError::Key(operator.to_owned())),
        None if nests_deeper(value, MAX_DEPTH.saturating_sub(depth)) => Err(UpdateError::TooDeep),
        None => Ok(()),
    }
}

fn has_dotted_key(object: &Document) -> bool {
    object.keys().any(|key| key.contains('.'))
}

/// Sets the value at a path, creating the objects that lead to it.
pub fn set_at(document: &mut Document, path: &FieldPath, value: Value) -> Result<(), UpdateError> {
    let mut segments = path.segments();
    let last = segments.next_back().unwrap_or_default();
    let mut object = document;
    for segment in segments {
        let child = object.entry(segment).or_insert(Document::new().into());
        object = (child.as_object_mut())
            .filter(|object| Bson::typed(object).is_none())
            .ok_or_else(|| UpdateError::Blocked(path.clone()))?;
    }
    object.insert(last.to_owned(), value);
    Ok(())
}

fn expand(value: Value, depth: usize) -> Result<Value, UpdateError> {
    match value {
        _ if depth > MAX_DEPTH => Err(UpdateError::TooDeep),
        Value::Array(items) => (items.into_iter())
            .map(|item| expand(item, depth + 1))
            .collect(),
        Value::Object(object) if Bson::typed(&object).is_none() => {
            let dbref = is_dbref(&object);
            expand_object(object, dbref, depth).map(Value::Object)
        }
        _ => Ok(value),
    }
}

fn expand_object(object: Document, dbref: bool, depth: usize) -> Result<Document, UpdateError> {
    if has_dotted_key(&object) {
        let paths = object.keys().map(|key| FieldPath::parse(key));
        refuse_conflicts(paths.collect::<Result<_, _>>()?)?;
    }
    let mut expanded = Document::with_capacity(object.len());
    for (key, value) in object {
        if (key.starts_with('$') && !dbref) || key.contains(".$") {
            return Err(UpdateError::Key(key));
        }
        let path = FieldPath::parse(&key)?;
        let value = expand(value, depth + path.segments().count())?;
        set_at(&mut expanded, &path, value)?;
    }
    Ok(expanded)
}
