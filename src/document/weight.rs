//! Roughly how much memory a value holds, so that it can be charged to the memory budget.

use serde_json::Value;

/// A map's entry with its slot in the table, or less for an array's.
pub const VALUE_BYTES: usize = 128;

pub fn weight(value: &Value) -> usize {
    match value {
        Value::Null | Value::Bool(_) => 0,
        Value::Number(number) => number.as_str().len(),
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(|item| VALUE_BYTES + weight(item)).sum(),
        Value::Object(object) => {
            let member = |(key, value): (&String, _)| VALUE_BYTES + key.len() + weight(value);
            object.iter().map(member).sum()
        }
    }
}

/// What a piece of JSON would hold once parsed. Commas in strings make it err on the high side.
pub fn weight_of_text(json: &[u8]) -> usize {
    // A count that fits in a byte is done with vectors.
    let starts_value = |byte: &u8| u8::from(matches!(byte, b',' | b'[' | b'{'));
    let count = |block: &[u8]| usize::from(block.iter().map(starts_value).sum::<u8>());
    json.len() + VALUE_BYTES * json.chunks(128).map(count).sum::<usize>()
}
