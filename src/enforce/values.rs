//! Compares and walks the values of a document.

use serde_json::Value;

use crate::document::{Document, FieldPath, FieldSet, equal, is_typed_value};

/// Equality that, unlike MongoDB's, forgives the key order of a client's JSON library.
pub fn same(a: &Value, b: &Value) -> bool {
    match (a, b, subdocument(a).zip(subdocument(b))) {
        (_, _, Some((a, b))) => {
            a.len() == b.len()
                && a.iter()
                    .all(|(key, a)| b.get(key).is_some_and(|b| same(a, b)))
        }
        (Value::Array(a), Value::Array(b), _) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b))
        }
        _ => equal(a, b),
    }
}

/// What a set of fields shows of a document.
pub fn project(fields: &FieldSet, document: &Document) -> Document {
    let member =
        |(key, value): (&String, _)| Some((key.clone(), fields.child(key).project(value)?));
    document.iter().filter_map(member).collect()
}

/// The items of a list, or any other value by itself.
pub fn items(value: &Value) -> &[Value] {
    (value.as_array()).map_or(std::slice::from_ref(value), Vec::as_slice)
}

pub fn subdocument(value: &Value) -> Option<&Document> {
    value.as_object().filter(|_| !is_typed_value(value))
}

/// Each value that is no object with members, with its path. Lists are not entered.
pub fn leaves(document: &Document) -> Vec<(FieldPath, &Value)> {
    fn add<'a>(parent: &str, object: &'a Document, leaves: &mut Vec<(FieldPath, &'a Value)>) {
        for (key, value) in object {
            let path = below(parent, key);
            match subdocument(value).filter(|members| !members.is_empty()) {
                Some(members) => add(&path, members, leaves),
                None => leaves.extend(FieldPath::parse(&path).map(|path| (path, value))),
            }
        }
    }
    let mut leaves = Vec::new();
    add("", document, &mut leaves);
    leaves
}

/// Whether a value, or any inside it, passes a test.
pub fn holds(value: &Value, is_wanted: &impl Fn(&Value) -> bool) -> bool {
    is_wanted(value)
        || match value {
            Value::Array(items) => items.iter().any(|it| holds(it, is_wanted)),
            Value::Object(object) => object.values().any(|it| holds(it, is_wanted)),
            _ => false,
        }
}

pub fn below(path: &str, key: &str) -> String {
    if path.is_empty() {
        key.to_owned()
    } else {
        format!("{path}.{key}")
    }
}

pub fn is_base64(text: &str) -> bool {
    let is_digit = |it: u8| it.is_ascii_alphanumeric() || b"+/=".contains(&it);
    text.len().is_multiple_of(4) && text.bytes().all(is_digit)
}

pub fn holds_digest(text: &str) -> bool {
    const MD5_DIGITS: usize = 32;
    (text.split(|it: char| !it.is_ascii_hexdigit())).any(|digits| digits.len() >= MD5_DIGITS)
}

/// The formats of crypt, Django and Werkzeug: a method, a salt and a digest, with `$` between.
pub fn is_password_hash(text: &str) -> bool {
    const SHORTEST_DIGEST: usize = 20;
    let is_in_format = |it: u8| it.is_ascii_alphanumeric() || b"$./+=,:_-".contains(&it);
    let mut parts = text.rsplit('$');
    text.bytes().all(is_in_format)
        && parts.next().is_some_and(|it| it.len() >= SHORTEST_DIGEST)
        && parts.count() >= 2
}

/// Null, or an empty list.
pub fn is_void(value: &Value) -> bool {
    value.is_null() || value.as_array().is_some_and(Vec::is_empty)
}
