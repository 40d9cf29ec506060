//! A client's query parameters, sorted by what they can reveal.

use serde_json::Value;

use super::Params;
use crate::document::{Document, FieldPath, FieldSet, Syntax, parse_json};
use crate::refusal::{Cause, Refusal};

/// One parameter that a dialect understood. Text in it is what the gateway forwards.
#[derive(Debug)]
pub enum Parameter {
    Filter(Value),
    /// Reveals the values of these fields: a sort or a hint.
    Reads {
        name: &'static str,
        text: String,
        fields: Vec<FieldPath>,
    },
    /// Returns the values of one field instead of documents.
    Distinct {
        name: &'static str,
        field: FieldPath,
    },
    Projection {
        name: &'static str,
        spec: Document,
    },
    /// Reveals nothing: paging and presentation.
    Harmless(String, String),
}

/// All the parameters of one request.
#[derive(Clone, Debug, Default)]
pub struct Query {
    pub filters: Vec<Value>,
    /// Each field that a parameter other than a filter reads, with that parameter's name.
    pub reads: Vec<(&'static str, FieldPath)>,
    pub projection: Option<(&'static str, Document)>,
    pub distinct: bool,
    /// What to forward beside the filter and the projection.
    pub rest: Params,
}

impl FromIterator<Parameter> for Query {
    fn from_iter<I: IntoIterator<Item = Parameter>>(parameters: I) -> Self {
        let mut query = Self::default();
        for parameter in parameters {
            match parameter {
                Parameter::Filter(filter) => query.filters.push(filter),
                Parameter::Reads { name, text, fields } => {
                    query
                        .reads
                        .extend(fields.into_iter().map(|field| (name, field)));
                    query.rest.push((name.to_owned(), text));
                }
                Parameter::Distinct { name, field } => {
                    query.distinct = true;
                    query.rest.push((name.to_owned(), field.to_string()));
                    query.reads.push((name, field));
                }
                Parameter::Projection { name, spec } => {
                    query
                        .projection
                        .get_or_insert((name, Document::new()))
                        .1
                        .extend(spec);
                }
                Parameter::Harmless(name, value) => query.rest.push((name, value)),
            }
        }
        query
    }
}

impl Query {
    /// The client's projection as a mask, for when the gateway must see whole documents first.
    pub fn projected(&self, always: &[&str]) -> Result<FieldSet, Refusal> {
        let Some((name, spec)) = &self.projection else {
            return Ok(FieldSet::all());
        };
        let fields = FieldSet::from_projection(&Value::Object(spec.clone()))
            .map_err(|reason| malformed(name, reason))?;
        let implied = always.iter().filter(|field| !spec.contains_key(**field));
        Ok(fields.union(&FieldSet::only(
            implied.filter_map(|field| FieldPath::parse(field).ok()),
        )))
    }
}

pub(super) fn malformed(name: &str, reason: impl std::fmt::Display) -> Refusal {
    Cause::BadQuery.because(format!("query parameter `{name}`: {reason}"))
}

pub(super) fn unenforceable(name: &str) -> Refusal {
    Cause::Unenforceable.because(format!(
        "query parameter `{name}` cannot be used on this request while limits apply"
    ))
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
        return Err(unenforceable(name));
    }
    FieldPath::parse(text).map_err(|error| malformed(name, error))
}

pub(super) fn count(name: &str, text: &str) -> Result<Parameter, Refusal> {
    match text.parse::<u64>() {
        Ok(number) => Ok(Parameter::Harmless(name.to_owned(), number.to_string())),
        Err(_) => Err(malformed(name, "it must be a whole number")),
    }
}

/// Fields with their directions, 1 or -1.
pub(super) struct Order(pub Vec<(FieldPath, i8)>);

impl Order {
    /// Reads names such as `-total` and `item`.
    pub(super) fn from_names<'a>(
        name: &str,
        names: impl Iterator<Item = &'a str>,
    ) -> Result<Self, Refusal> {
        let keys = names
            .map(str::trim)
            .filter(|key| !key.is_empty())
            .map(|key| match key.strip_prefix('-') {
                Some(key) => Ok((field(name, key)?, -1)),
                None => Ok((field(name, key.strip_prefix('+').unwrap_or(key))?, 1)),
            });
        keys.collect::<Result<_, _>>().map(Self)
    }

    pub(super) fn from_pairs(
        name: &str,
        pairs: impl IntoIterator<Item = (String, Value)>,
    ) -> Result<Self, Refusal> {
        let keys = pairs.into_iter().map(|(key, direction)| {
            let direction = match direction
                .as_str()
                .map_or_else(|| direction.to_string(), str::to_owned)
                .as_str()
            {
                "1" | "asc" | "ascending" => 1,
                "-1" | "desc" | "descending" => -1,
                _ => {
                    return Err(malformed(
                        name,
                        format!("the direction of `{key}` must be 1 or -1"),
                    ));
                }
            };
            Ok((field(name, &key)?, direction))
        });
        keys.collect::<Result<_, _>>().map(Self)
    }

    /// The parameter, spelled as a JSON object.
    pub(super) fn into_object(self, name: &'static str) -> Parameter {
        let object: Document = self
            .0
            .iter()
            .map(|(field, direction)| (field.to_string(), (*direction).into()))
            .collect();
        self.spelled(name, Value::Object(object).to_string())
    }

    pub(super) fn spelled(self, name: &'static str, text: String) -> Parameter {
        Parameter::Reads {
            name,
            text,
            fields: self.0.into_iter().map(|(field, _)| field).collect(),
        }
    }
}

/// Admits only choices of fields: an expression could copy a hidden field into a visible one.
pub(super) fn projection(name: &'static str, spec: Document) -> Result<Parameter, Refusal> {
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
                "query parameter `{name}` may only include or exclude `{key}` while limits apply"
            )));
        }
    }
    Ok(Parameter::Projection { name, spec })
}
