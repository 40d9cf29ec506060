//! Telling data from operators by the keys of a value.

use serde_json::Value;

use super::Document;
use super::value::{Bson, TYPE_KEYS};

pub(super) const DBREF_KEYS: [&str; 3] = ["$ref", "$id", "$db"];

/// Whether the object is a DBRef, whose `$` keys are data.
pub(super) fn is_dbref(object: &Document) -> bool {
    // The first test avoids hashing a key for most objects.
    object.keys().any(|key| key == "$ref")
        && object.get("$ref").is_some_and(Value::is_string)
        && object.contains_key("$id")
        && (object.keys()).all(|key| !key.starts_with('$') || DBREF_KEYS.contains(&key.as_str()))
}

/// The first key, at any depth, that `refused` picks out. The keys that make an extended-JSON
/// scalar or a DBRef are not offered to it.
pub(super) fn find_key(value: &Value, refused: fn(&str) -> bool) -> Option<&str> {
    match value {
        Value::Array(items) => items.iter().find_map(|item| find_key(item, refused)),
        Value::Object(object) if Bson::typed(object).is_none() => {
            let dbref = is_dbref(object);
            object.iter().find_map(|(key, value)| {
                if refused(key) && !(dbref && key.starts_with('$')) {
                    Some(key.as_str())
                } else {
                    find_key(value, refused)
                }
            })
        }
        _ => None,
    }
}

/// Whether more than `levels` arrays and objects nest. Recurses no deeper than that itself.
pub fn nests_deeper(value: &Value, levels: usize) -> bool {
    let deeper = |child| nests_deeper(child, levels - 1);
    match value {
        Value::Array(items) => levels == 0 || items.iter().any(deeper),
        Value::Object(object) => levels == 0 || object.values().any(deeper),
        _ => false,
    }
}

/// The known operator that is spelled most like `name`.
pub(super) fn nearest(name: &str, known: impl IntoIterator<Item = &'static str>) -> &'static str {
    let name = format!("{name:.32}").to_lowercase();
    known
        .into_iter()
        .min_by_key(|known| strsim::osa_distance(&name, &known.to_lowercase()))
        .unwrap_or_default()
}

/// Whether the key is one that extended JSON writes scalars with.
pub(super) fn is_type_key(key: &[u8]) -> bool {
    key.starts_with(b"$") && TYPE_KEYS.iter().any(|known| known.as_bytes() == key)
}
