//! Parses the values of query parameters, in the forms that several backends share.

use serde_json::{Value, json};

use super::params::Params;
use super::request::{DataRequest, Direction, Order, Part};
use crate::document::{Document, FieldPath, Syntax, json_text, parse_json};
use crate::refusal::{Cause, Refusal};

pub fn malformed(name: &str, reason: impl std::fmt::Display) -> Refusal {
    Cause::BadQuery.because(format!("{}: {reason}", parameter(name)))
}

/// How a message names a parameter. An empty name stands for a filter that is the query itself.
pub fn parameter(name: &str) -> String {
    match name {
        "" => "the query".to_owned(),
        _ => format!("query parameter `{name}`"),
    }
}

pub fn not_allowed(name: &str) -> Refusal {
    Cause::Unenforceable.because(format!(
        "query parameter `{name}` is not allowed when the policy restricts this request; leave it out"
    ))
}

/// The `a` of `a[b]`, `[a]` and `a]=b`.
pub(super) fn root_name(name: &str) -> &str {
    let mut parts = name.split(['[', ']', '=']);
    parts.find(|part| !part.is_empty()).unwrap_or_default()
}

/// For backends that read only one copy of a parameter, which need not be the one checked.
pub(super) fn each_once(params: &Params) -> Result<(), Refusal> {
    let mut seen = std::collections::HashSet::new();
    match params.iter().find(|(name, _)| !seen.insert(name)) {
        Some((name, _)) => Err(malformed(name, "it is given more than once")),
        None => Ok(()),
    }
}

pub(super) fn object(
    name: &str,
    text: &str,
    syntax: Syntax,
    nesting: usize,
) -> Result<Document, Refusal> {
    match parse_json(text.as_bytes(), syntax, nesting).map_err(|error| malformed(name, error))? {
        Value::Object(object) => Ok(object),
        _ => Err(malformed(name, "it must be a JSON object")),
    }
}

pub(super) fn field(name: &str, text: &str) -> Result<FieldPath, Refusal> {
    // `$natural`, `$meta` and wildcards are not fields, and backends split names at white space.
    if text.contains(['$', '*']) || text.trim() != text {
        return Err(not_allowed(name));
    }
    FieldPath::parse(text).map_err(|error| malformed(name, error))
}

/// Sets the limit, the page or the offset. Of several copies, the first counts.
pub(super) fn paging(
    request: &mut DataRequest,
    part: Part,
    name: &str,
    text: &str,
) -> Result<(), Refusal> {
    let number = (text.parse()).map_err(|_| malformed(name, "it must be a whole number"))?;
    let slot = match part {
        Part::Page => &mut request.page,
        Part::Skip => &mut request.skip,
        _ => &mut request.limit,
    };
    slot.get_or_insert(number);
    Ok(())
}

/// Reads names such as `-total` and `item`.
pub(super) fn order_of_names<'a>(
    name: &str,
    names: impl IntoIterator<Item = &'a str>,
) -> Result<Order, Refusal> {
    let keys = names.into_iter().map(str::trim);
    keys.filter(|key| !key.is_empty())
        .map(|key| match key.strip_prefix('-') {
            Some(key) => Ok((field(name, key)?, Direction::Descending)),
            None => Ok((
                field(name, key.strip_prefix('+').unwrap_or(key))?,
                Direction::Ascending,
            )),
        })
        .collect()
}

pub(super) fn order_of_pairs(
    name: &str,
    pairs: impl IntoIterator<Item = (String, Value)>,
) -> Result<Order, Refusal> {
    let keys = pairs.into_iter().map(|(key, direction)| {
        let is_score = direction == Direction::ByScore.json();
        let direction = match text_of(direction).as_str() {
            "1" | "asc" | "ascending" => Direction::Ascending,
            "-1" | "desc" | "descending" => Direction::Descending,
            _ if is_score => Direction::ByScore,
            _ => {
                let reason = format!("the direction of `{key}` must be 1 or -1");
                return Err(malformed(name, reason));
            }
        };
        Ok((field(name, &key)?, direction))
    });
    keys.collect()
}

/// The projection that names such as `item` and `-pin` stand for, once they are read as an order.
pub(super) fn choices(names: Order) -> Document {
    let choice = |direction| u8::from(direction == Direction::Ascending).into();
    (names.into_iter())
        .map(|(field, direction)| (field.to_string(), choice(direction)))
        .collect()
}

/// A string as it is, and any other value as JSON.
pub(super) fn text_of(value: Value) -> String {
    match value {
        Value::String(text) => text,
        value => json_text(&value),
    }
}

/// Admits only choices of fields: an expression could copy a hidden field into a visible one.
pub(super) fn projection(name: &str, spec: Document) -> Result<Document, Refusal> {
    let is_slice = |value: &Value| {
        let bounds = value
            .as_object()
            .filter(|object| object.len() == 1)
            .and_then(|object| object.get("$slice"));
        bounds.is_some_and(|bounds| {
            bounds.is_i64()
                || bounds
                    .as_array()
                    .is_some_and(|pair| pair.iter().all(Value::is_i64))
        })
    };
    for (key, value) in &spec {
        field(name, key)?;
        if !(value.is_boolean() || matches!(value.as_u64(), Some(0 | 1)) || is_slice(value)) {
            return Err(Cause::Unenforceable.because(format!(
                "query parameter `{name}` may only include or exclude `{key}` when the policy restricts this request"
            )));
        }
    }
    Ok(spec)
}

/// Expands `a[b]=1`, `a[0]=1`, `a[]=1` and `a=1&a=2` as Express does.
pub(super) fn brackets(params: &Params, nesting: usize) -> Result<Document, String> {
    let mut root = Value::Object(Document::new());
    for (name, text) in params {
        let ambiguous = || format!("`{name}` is malformed, or clashes with another name");
        let keys = match name.split_once('[') {
            Some((head, tail)) => {
                let tail = tail.strip_suffix(']').ok_or_else(ambiguous)?;
                [head].into_iter().chain(tail.split("][")).collect()
            }
            None => vec![name.as_str()],
        };
        if keys.len() > nesting || keys.iter().any(|key| key.contains(['[', ']'])) {
            return Err(ambiguous());
        }
        let slot = keys
            .into_iter()
            .try_fold(&mut root, child)
            .filter(|slot| !slot.is_object())
            .ok_or_else(ambiguous)?;
        add_copy(slot, text.clone().into());
    }
    Ok(root.as_object_mut().map(std::mem::take).unwrap_or_default())
}

/// Sets an empty slot, and makes a list of a repeated one.
pub(super) fn add_copy(slot: &mut Value, value: Value) {
    match slot {
        Value::Null => *slot = value,
        Value::Array(copies) => copies.push(value),
        first => *first = json!([first.take(), value]),
    }
}

/// The slot for `key` in `parent`, made if need be. List positions must come in order.
fn child<'a>(parent: &'a mut Value, key: &str) -> Option<&'a mut Value> {
    let position = key.parse::<usize>().ok();
    if parent.is_null() {
        *parent = if key.is_empty() || position.is_some() {
            json!([])
        } else {
            json!({})
        };
    }
    match parent {
        Value::Object(object) => Some(object.entry(key).or_insert(Value::Null)),
        Value::Array(items) => {
            let position = if key.is_empty() {
                items.len()
            } else {
                position?
            };
            if position == items.len() {
                items.push(Value::Null);
            }
            items.get_mut(position)
        }
        _ => None,
    }
}
