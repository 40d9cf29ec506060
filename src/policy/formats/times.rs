//! Points in time, in records.

use serde_json::Value;

use crate::clock::parse_time;
use crate::document::date_millis;
use crate::source::{Checked, Node};

/// RFC 3339, or a date of TOML or extended JSON, as milliseconds since 1970.
pub fn time_in(value: &Value) -> Option<i64> {
    (value.as_str()).map_or_else(|| date_millis(value), parse_time)
}

pub(super) fn read(node: &Node) -> Checked<i64> {
    time_in(node.value())
        .ok_or_else(|| node.expected("a time with its zone, such as 2030-01-31T17:00:00Z"))
}
