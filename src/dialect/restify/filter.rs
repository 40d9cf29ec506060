//! Reads a client's filter as restify and mongoose do, which take operands in looser forms than MongoDB.

use serde_json::{Value, json};

use crate::dialect::brackets::with_typed_operands;
use crate::document::Document;

/// The top level of the client's filter will no longer be the top level, where a list means `$in`.
pub(super) fn normalized(filter: Document) -> Value {
    let clause = |(key, value): (String, Value)| match value.is_array() && !key.starts_with('$') {
        true => (key, json!({"$in": value})),
        false => (key, value),
    };
    with_typed_operands(filter.into_iter().map(clause).collect())
}
