//! A strict JSON parser for bytes that come from clients.
//!
//! `serde_json`'s own deserializer keeps the last of two equal keys, which a backend may not, and
//! gives some private keys a meaning of their own.

mod constructor;
mod packed;
mod parser;
#[cfg(test)]
mod tests;

use serde_json::Value;

pub use packed::Packed;
pub use parser::{JsonError, Syntax};

use parser::JsonParser;

/// Parses one value that nests at most `max_depth` arrays and objects. Numbers keep their digits.
pub fn parse_json(bytes: &[u8], syntax: Syntax, max_depth: usize) -> Result<Value, JsonError> {
    parse_json_within(bytes, syntax, max_depth, usize::MAX)
}

/// As `to_string` gives it, but without the slower `fmt` machinery or growing in small steps.
pub fn json_text(value: &Value) -> String {
    let mut text = Vec::with_capacity(1024);
    let written = serde_json::to_writer(&mut text, value).ok();
    (written.and_then(|()| String::from_utf8(text).ok())).unwrap_or_else(|| value.to_string())
}

/// Like [`parse_json`], but fails past `max_values`: two bytes of JSON can take a hundred in
/// memory.
pub fn parse_json_within(
    bytes: &[u8],
    syntax: Syntax,
    max_depth: usize,
    max_values: usize,
) -> Result<Value, JsonError> {
    JsonParser::new(bytes, syntax, max_depth, max_values)?.whole()
}

/// Like [`parse_json`] on strict JSON, but leaves one list empty and gives its items apart: the list
/// that is the whole value, or else its member `key`.
pub fn parse_json_packing(
    bytes: &[u8],
    max_depth: usize,
    key: &str,
) -> Result<(Value, Vec<Packed>), JsonError> {
    JsonParser::new(bytes, Syntax::Strict, max_depth, usize::MAX)?.whole_packing(key)
}
