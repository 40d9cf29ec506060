//! A strict JSON parser for bytes that come from clients.
//!
//! `serde_json`'s own deserializer keeps the last of two equal keys, which a backend may not, and
//! gives some private keys a meaning of their own.

mod parser;
#[cfg(test)]
mod tests;

use serde_json::Value;

use parser::Parser;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    /// RFC 8259.
    Strict,
    /// Also what the MongoDB shell takes: single quotes, unquoted keys, and `ObjectId('..')`,
    /// `ISODate('..')`, `NumberLong(..)`, `NaN` or `/pattern/i`, which become extended JSON.
    Lenient,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} at byte {offset}")]
pub struct JsonError {
    pub offset: usize,
    pub reason: String,
}

/// The parser recurses, so no configured depth may go past this.
const DEPTH_CEILING: usize = 256;

/// Parses one value that nests at most `max_depth` arrays and objects. Numbers keep their digits.
pub fn parse_json(bytes: &[u8], syntax: Syntax, max_depth: usize) -> Result<Value, JsonError> {
    parse_json_within(bytes, syntax, max_depth, usize::MAX)
}

/// What a map costs in memory, in values. Each dot in a key may become one.
const OBJECT_WEIGHT: usize = 4;
const TOO_MANY_VALUES: &str = "too many values";

impl JsonError {
    pub fn is_too_many_values(&self) -> bool {
        self.reason == TOO_MANY_VALUES
    }
}

/// Like [`parse_json`], but gives up past `max_values`, as a value of two bytes takes a hundred.
pub fn parse_json_within(
    bytes: &[u8],
    syntax: Syntax,
    max_depth: usize,
    max_values: usize,
) -> Result<Value, JsonError> {
    Parser::new(bytes, syntax, max_depth, max_values)?.whole()
}

#[cold]
fn error(offset: usize, reason: impl Into<String>) -> JsonError {
    JsonError {
        offset,
        reason: reason.into(),
    }
}
