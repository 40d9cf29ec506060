//! Roughly how much memory a value holds, so that a cache of them can be bounded.

use serde_json::Value;

use super::Document;

/// A map's entry with its slot in the table, or less for an array's.
const ENTRY_BYTES: usize = 128;

pub fn weight(value: &Value) -> usize {
    match value {
        Value::Null | Value::Bool(_) => 0,
        Value::Number(number) => number.as_str().len(),
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(|item| ENTRY_BYTES + weight(item)).sum(),
        Value::Object(object) => weight_of_members(object),
    }
}

pub fn weight_of_members(object: &Document) -> usize {
    let member = |(key, value): (&String, _)| ENTRY_BYTES + key.len() + weight(value);
    object.iter().map(member).sum()
}
