//! Dialect `restify`: express-restify-mongoose 9.

use http::Method;
use serde_json::{Value, json};

use super::query::{self, Order};
use super::{
    Advice, Dialect, Endpoint, Existence, Listing, Lookups, Mounted, NamedFields, Nesting,
    Operation, Parameter, Params, Rejection, SideDoor, Traits, UpdateStyle, Versions, render,
};
use crate::document::{Casts, Document, FieldPath, FieldSet, Reading, Shape, Syntax};
use crate::refusal::{Cause, Refusal};

#[derive(Debug)]
pub(super) struct Restify;

const DOCUMENTS: Shape = Shape::Array(&Shape::Document);

static COUNT: Shape = Shape::Object(&[("count", Shape::Required(&Shape::Keep))], &Shape::Drop);
static ONE_OR_MANY: Shape = Shape::ByKind {
    array: &DOCUMENTS,
    object: &Shape::Document,
};

static TRAITS: Traits = Traits {
    name: "restify",
    filter_parameter: Some("query"),
    exact_filters: false,
    filters_bulk_delete: true,
    ignores_case: true,
    lookups: Lookups::InsteadOfId,
    id_type_parameter: None,
    stored: Reading::Rendered,
    incoming: Reading::Incoming(Casts::JavaScript),
    syntax: Syntax::Strict,
    updates: UpdateStyle::Merge,
    versions: Versions::Unversioned,
    lookup_parameters: &[],
    bookkeeping: &["__v"],
    protocol_fields: NamedFields::new(&[]),
    derived_fields: NamedFields::new(&[]),
    always_projected: &["_id"],
};

static LISTING: Listing = Listing {
    suffix: "",
    parameters: &[],
    limit_parameter: Some("limit"),
    ids_only: Some(("select", "_id")),
    documents: Some(""),
    total: None,
    total_parameter: None,
    // A schema's `toJSON` often renames the first to the second.
    id_keys: &["_id", "id"],
    has_base64_uuids: true,
    filters_by_id: true,
    has_query_setters: true,
    advice: Advice {
        wrong_layout: "the upstream's `collections` (it must hold the backend's `prefix` and \
                       `version`) and `lookup_fields`, and that `outputFn` and `onError` are the \
                       defaults",
        ignored_filter: "that the field is in the mongoose schema, as `strictQuery` drops any \
                         other, and that no middleware replaces `query`",
        rejected_filter: "`allowRegex`, mongoose's `sanitizeFilter` and `strictQuery`, and that \
                          the filter's values fit the types of their fields",
        rejected_pattern: "that `allowRegex` is on, or that the field is declared in the \
                           upstream's `schema.COLLECTION.types`",
        unread_date: None,
        binary_uuid: None,
    },
};

impl Dialect for Restify {
    fn listing(&self) -> Option<&'static Listing> {
        Some(&LISTING)
    }

    fn nesting(&self) -> Nesting {
        Nesting::ObjectsOrPaths
    }

    /// With `updateDeep` off, an empty object at a dotted key is cast, or meets its parent's path.
    fn rejection(&self, error: &Value) -> Option<Rejection> {
        const OWN: [&str; 4] = ["Cast", "Mongo", "Object", "Strict"];
        const CONFLICTING_PATHS: i64 = 40;
        let is_cast = |error: &Value| {
            error.get("name").is_some_and(|name| name == "CastError")
                && error.get("value") == Some(&json!({}))
        };
        let errors = error.get("errors").and_then(Value::as_object);
        let nested = || errors.into_iter().flat_map(Document::values);
        let conflicts = error
            .get("code")
            .is_some_and(|code| code == CONFLICTING_PATHS);
        if conflicts || is_cast(error) || nested().any(is_cast) {
            return Some(Rejection::NotMerged);
        }
        let name = error
            .get("name")
            .and_then(Value::as_str)
            .unwrap_or_default();
        let is_own = OWN.iter().any(|start| name.starts_with(start))
            || nested().any(|it| it.get("kind").is_some());
        (!is_own).then_some(Rejection::ByMiddleware)
    }

    fn traits(&self) -> &'static Traits {
        &TRAITS
    }

    fn endpoint(&self, method: &Method, at: &Mounted<'_>, _: &Params) -> Result<Endpoint, Refusal> {
        let operation = match (method.as_str(), at.below) {
            ("GET" | "HEAD", []) => Operation::List,
            ("POST", []) => Operation::Insert,
            ("DELETE", []) => Operation::DeleteMany,
            ("GET" | "HEAD", [word]) if word.eq_ignore_ascii_case("count") => Operation::Count,
            // A lookup of this id would be answered with a count.
            (_, [word, ..]) if word.eq_ignore_ascii_case("count") => Operation::Unknown,
            ("GET" | "HEAD", [_]) => Operation::Read,
            ("GET" | "HEAD", [_, word]) if word.eq_ignore_ascii_case("shallow") => {
                Operation::Outline
            }
            ("PUT" | "PATCH" | "POST", [_]) => Operation::Update(Existence::Present),
            ("DELETE", [_]) => Operation::Delete,
            _ => Operation::Unknown,
        };
        Ok(Endpoint::at(at, operation))
    }

    fn side_door(&self, _: &[&str], params: &Params) -> Option<SideDoor> {
        // Express reads `[populate]` and `populate[0][path]` as `populate` too.
        let populates = |name: &str| {
            name.split(['[', ']', '=']).find(|part| !part.is_empty()) == Some("populate")
        };
        params
            .iter()
            .any(|(name, _)| populates(name))
            .then_some(SideDoor {
                name: "populate",
                writes: false,
            })
    }

    fn parameters(
        &self,
        operation: Operation,
        params: &Params,
        nesting: usize,
    ) -> Result<Vec<Parameter>, Refusal> {
        let by_id = matches!(operation, Operation::Read | Operation::Outline);
        let filters = matches!(
            operation,
            Operation::Read | Operation::List | Operation::Count | Operation::DeleteMany
        );
        let read = |(name, value): (String, Value)| {
            let object = |value: Value| match value {
                Value::Object(object) => Ok(object),
                Value::String(text) => query::object(&name, &text, Syntax::Strict, nesting),
                _ => Err(query::malformed(&name, "it must be one JSON object")),
            };
            let names = value.as_str().filter(|text| !text.starts_with('{'));
            match (name.as_str(), operation, names) {
                ("query", ..) if filters => Ok(Parameter::Filter(lists_as_in(object(value)?))),
                ("sort", Operation::List | Operation::Count, Some(names)) => {
                    Ok(Order::from_names(&name, names.split_whitespace())?.into_object("sort"))
                }
                ("sort", Operation::List | Operation::Count, None) => {
                    Ok(Order::from_pairs(&name, object(value)?)?.into_object("sort"))
                }
                ("select", ..) if by_id || operation == Operation::List => match names {
                    Some(names) => select(names.split(',')),
                    None if value.is_array() => select(
                        value
                            .as_array()
                            .into_iter()
                            .flatten()
                            .filter_map(Value::as_str),
                    ),
                    None => query::projection("select", object(value)?),
                },
                ("distinct", Operation::List, Some(field)) => Ok(Parameter::Distinct {
                    name: "distinct",
                    field: query::field(&name, field)?,
                }),
                ("limit" | "skip", Operation::List | Operation::Count, Some(number)) => {
                    query::count(&name, number)
                }
                _ => Err(query::unenforceable(&name)),
            }
        };
        let selects = params.iter().filter(|(name, _)| name == "select").count();
        let listed = |(name, text): &(String, String)| match name.as_str() {
            "select" if selects > 1 => ("select[]".to_owned(), text.clone()),
            _ => (name.clone(), text.clone()),
        };
        brackets(&params.iter().map(listed).collect(), nesting)
            .map_err(|reason| Cause::BadQuery.because(reason))?
            .into_iter()
            .map(read)
            .collect()
    }

    fn encode_filter(&self, filter: Value) -> Result<Value, Refusal> {
        // At the top level of `query`, a list would be read as `$in`.
        Ok(json!({"$and": [self.encode_value(filter)]}))
    }

    fn encode_value(&self, value: Value) -> Value {
        render::plain(value, render::iso_8601)
    }

    fn shape(&self, operation: Operation, _: Option<usize>) -> &'static Shape {
        match operation {
            Operation::List => &DOCUMENTS,
            Operation::Count => &COUNT,
            Operation::Insert => &ONE_OR_MANY,
            _ => &Shape::Document,
        }
    }

    fn read_form(&self, _: &Endpoint, fields: Params, nesting: usize) -> Result<Document, Refusal> {
        brackets(&fields, nesting).map_err(|reason| Cause::BadBody.because(reason))
    }

    fn safe_error(&self, error: Value, quotable: &FieldSet) -> Option<Value> {
        let may_quote =
            |path: &str| FieldPath::parse(path).is_ok_and(|path| quotable.covers(&path));
        let safe = match error.get("name")?.as_str()? {
            "ValidationError" => error
                .get("errors")?
                .as_object()?
                .keys()
                .all(|path| may_quote(path)),
            "CastError" => may_quote(error.get("path")?.as_str()?),
            _ => false,
        };
        safe.then_some(error)
    }
}

fn select<'a>(names: impl Iterator<Item = &'a str>) -> Result<Parameter, Refusal> {
    let choices = Order::from_names("select", names)?.0.into_iter();
    query::projection(
        "select",
        choices
            .map(|(field, sign)| (field.to_string(), u8::from(sign > 0).into()))
            .collect(),
    )
}

/// Does what the backend does to the top level of a filter, which the client's will no longer be.
fn lists_as_in(filter: Document) -> Value {
    let clause = |(key, value): (String, Value)| match value.is_array() && !key.starts_with('$') {
        true => (key, json!({"$in": value})),
        false => (key, value),
    };
    filter.into_iter().map(clause).collect()
}

/// Expands `a[b]=1`, `a[0]=1` and `a[]=1` as Express does.
fn brackets(params: &Params, nesting: usize) -> Result<Document, String> {
    let mut root = Value::Object(Document::new());
    for (name, text) in params {
        let ambiguous = || format!("`{name}` is malformed or given more than once");
        let (head, tail) = name
            .split_once('[')
            .map_or((name.as_str(), None), |(head, tail)| (head, Some(tail)));
        let tail = tail
            .map(|tail| tail.strip_suffix(']').ok_or_else(ambiguous))
            .transpose()?;
        let keys: Vec<&str> = [head]
            .into_iter()
            .chain(tail.into_iter().flat_map(|tail| tail.split("][")))
            .collect();
        if keys.len() > nesting || keys.iter().any(|key| key.contains(['[', ']'])) {
            return Err(ambiguous());
        }
        let slot = keys
            .into_iter()
            .try_fold(&mut root, child)
            .filter(|slot| slot.is_null())
            .ok_or_else(ambiguous)?;
        *slot = text.clone().into();
    }
    Ok(root.as_object_mut().map(std::mem::take).unwrap_or_default())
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
