//! Reads a client's filter as restify and mongoose do, which take operands in looser forms than MongoDB.

use serde_json::{Value, json};

use crate::document::Document;

/// The top level of the client's filter will no longer be the top level, where a list means `$in`.
pub(super) fn normalized(filter: Document) -> Value {
    let clause = |(key, value): (String, Value)| match value.is_array() && !key.starts_with('$') {
        true => (key, json!({"$in": value})),
        false => (key, value),
    };
    with_typed_operands(filter.into_iter().map(clause).collect())
}

/// In brackets every value is text.
fn with_typed_operands(filter: Value) -> Value {
    let member = |(key, operand): (String, Value)| {
        let operand = match (key.as_str(), operand) {
            ("$exists", Value::String(text)) => match text.as_str() {
                "true" | "1" | "yes" => true.into(),
                "false" | "0" | "no" => false.into(),
                _ => text.into(),
            },
            ("$size" | "$type" | "$mod", operand) => with_numbers(operand),
            ("$in" | "$nin" | "$all", one) if !one.is_array() => json!([one]),
            (_, operand) => with_typed_operands(operand),
        };
        (key, operand)
    };
    match filter {
        Value::Object(members) => members.into_iter().map(member).collect(),
        Value::Array(items) => items.into_iter().map(with_typed_operands).collect(),
        scalar => scalar,
    }
}

fn with_numbers(operand: Value) -> Value {
    match operand {
        Value::String(text) => text.parse::<i64>().map_or(text.into(), Value::from),
        Value::Array(items) => items.into_iter().map(with_numbers).collect(),
        other => other,
    }
}
