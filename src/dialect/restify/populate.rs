//! The parameter `populate`: names of fields, or mongoose's options for each join.

use serde_json::Value;

use super::{choices, filter};
use crate::dialect::parse::{self, malformed};
use crate::dialect::request::{DataRequest, Join, Part};
use crate::document::{Document, Syntax, parse_json};
use crate::refusal::{Cause, Refusal};

pub(super) const NAME: &str = "populate";

pub(super) fn decode(value: &Value, nesting: usize) -> Result<Vec<Join>, Refusal> {
    let json = match value.as_str() {
        Some(text) if text.starts_with('{') => format!("[{text}]"),
        Some(text) if text.starts_with('[') => text.to_owned(),
        _ => return joins(value),
    };
    joins(&parse_json(json.as_bytes(), Syntax::Strict, nesting).map_err(|it| malformed(NAME, it))?)
}

/// Beside names of fields, `select=task.title` is about the joined task.
pub(super) fn share_projection(request: &mut DataRequest, sent: Option<&Value>) {
    let is_names = (sent.and_then(Value::as_str)).is_some_and(|it| !it.starts_with(['{', '[']));
    if let Some(projection) = request.projection.as_mut().filter(|_| is_names) {
        for join in &mut request.joins {
            let prefix = format!("{}.", join.field);
            projection.retain(|key, choice| {
                let Some(below) = key.strip_prefix(&prefix) else {
                    return true;
                };
                (join.query.projection.get_or_insert_default()).insert(below.into(), choice.take());
                false
            });
        }
    }
    request.projection.take_if(|it| it.is_empty());
    keep_joined_fields(request);
}

/// mongoose adds them to a projection that lists the fields to keep.
fn keep_joined_fields(request: &mut DataRequest) {
    let lists_fields =
        |it: &&mut Document| it.values().any(|choice| *choice == 1 || *choice == true);
    if let Some(projection) = request.projection.as_mut().filter(lists_fields) {
        for join in &request.joins {
            projection.entry(join.field.as_str()).or_insert(1.into());
        }
    }
}

fn joins(value: &Value) -> Result<Vec<Join>, Refusal> {
    match value {
        Value::String(names) => (names.split([',', ' ']).filter(|it| !it.is_empty()))
            .map(|name| parse::field(NAME, name).map(Join::on))
            .collect(),
        Value::Array(items) => Ok(items
            .iter()
            .map(joins)
            .collect::<Result<Vec<_>, _>>()?
            .concat()),
        Value::Object(options) if let Some(paths @ Value::String(_)) = options.get("path") => {
            let (mut joins, query) = (joins(paths)?, query(options)?);
            joins.iter_mut().for_each(|join| join.query = query.clone());
            Ok(joins)
        }
        _ => Err(malformed(NAME, "each join needs a `path`")),
    }
}

fn query(options: &Document) -> Result<DataRequest, Refusal> {
    let mut query = DataRequest::default();
    let inner = options.get("options").and_then(Value::as_object);
    for (key, value) in options.iter().chain(inner.into_iter().flatten()) {
        match (key.as_str(), value) {
            ("path" | "strictPopulate" | "lean", _) | ("options", Value::Object(_)) => {}
            ("match", Value::Object(filter)) => {
                query.filters.push(filter::normalized(filter.clone()))
            }
            ("select", Value::String(names)) => {
                // `+name` adds a field that the schema keeps back, and so does the joined list.
                let names = names.split_whitespace().filter(|it| !it.starts_with('+'));
                query.projection = Some(choices(NAME, names)?).filter(|it| !it.is_empty())
            }
            ("select", Value::Object(spec)) => {
                query.projection = Some(parse::projection(NAME, spec.clone())?)
            }
            ("sort", Value::String(names)) => {
                query.sort = Some(parse::order_of_names(NAME, names.split_whitespace())?)
            }
            ("sort", Value::Object(pairs)) => {
                query.sort = Some(parse::order_of_pairs(NAME, pairs.clone())?)
            }
            ("limit" | "perDocumentLimit", _) => {
                parse::paging(
                    &mut query,
                    Part::Limit,
                    NAME,
                    &parse::text_of(value.clone()),
                )?;
            }
            (NAME, _) => query.joins = joins(value)?,
            _ => {
                return Err(Cause::Unenforceable.because(format!(
                    "`{key:.64}` cannot be used like this in `{NAME}` when the policy restricts a \
                     collection; a join takes `path`, `match`, `select`, `populate`, and the `options` `sort` and `limit`"
                )));
            }
        }
    }
    query.projection.take_if(|it| it.is_empty());
    // To MongoDB, 0 is no limit.
    query.limit.take_if(|it| *it == 0);
    keep_joined_fields(&mut query);
    Ok(query)
}
