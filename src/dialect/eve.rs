//! Dialect `eve`: Python Eve 2, with its default parameter and envelope names.

use http::Method;
use serde_json::{Value, json};

use super::query::{self, Order};
use super::{
    Advice, Cast, Dialect, Endpoint, Existence, FieldRules, Listing, Lookups, Mounted, NamedFields,
    Operation, Parameter, Params, SideDoor, Traits, UpdateStyle, Versions, eve_schema, eve_text,
    python, render,
};
use crate::document::{Casts, Document, FieldPath, FieldSet, Reading, Shape, Syntax};
use crate::refusal::{Cause, Refusal};

#[derive(Debug)]
pub(super) struct Eve;

const ITEMS: (&str, Shape) = ("_items", Shape::Required(&Shape::Array(&Shape::Document)));
const LINK: Shape = Shape::Object(
    &[("href", Shape::Link), ("title", Shape::Keep)],
    &Shape::Drop,
);

static LIST: Shape = Shape::Object(
    &[
        ITEMS,
        ("_meta", Shape::Keep),
        ("_links", Shape::Object(&[], &LINK)),
    ],
    &Shape::Drop,
);
static INSERTED: Shape = Shape::Object(&[ITEMS, ("_status", Shape::Keep)], &Shape::Drop);

static TRAITS: Traits = Traits {
    name: "eve",
    filter_parameter: Some("where"),
    exact_filters: false,
    filters_bulk_delete: false,
    ignores_case: false,
    lookups: Lookups::BesideId,
    id_type_parameter: None,
    stored: Reading::Rendered,
    incoming: Reading::Incoming(Casts::Python),
    syntax: Syntax::Strict,
    updates: UpdateStyle::Merge,
    versions: Versions::IfMatch,
    lookup_parameters: &[],
    bookkeeping: &[
        "_etag",
        "_created",
        "_updated",
        "_links",
        "_version",
        "_latest_version",
        "_deleted",
    ],
    protocol_fields: NamedFields::new(&["_etag", "_links", "_status"]),
    derived_fields: NamedFields::new(&["_links.related"]),
    always_projected: &[
        "_id",
        "_etag",
        "_created",
        "_updated",
        "_links",
        "_version",
        "_latest_version",
        "_deleted",
    ],
};

static LISTING: Listing = Listing {
    suffix: "",
    parameters: &[("show_deleted", "")],
    limit_parameter: Some("max_results"),
    ids_only: Some(("projection", r#"{"_id":1}"#)),
    documents: Some("/_items"),
    total: Some("/_meta/total"),
    total_parameter: None,
    id_keys: &["_id"],
    has_base64_uuids: false,
    filters_by_id: false,
    has_query_setters: false,
    advice: Advice {
        wrong_layout: "the upstream's `collections` (it must hold Eve's `URL_PREFIX` and \
                       `API_VERSION`) and `lookup_fields`, and that Eve's `ITEMS` and `ID_FIELD` \
                       are the defaults",
        ignored_filter: "that Eve's `allowed_filters` is not empty, that `QUERY_WHERE` is the \
                         default, and that the resource is no aggregation",
        rejected_filter: "that Eve's `allowed_filters` has `_id` and the policy's fields, that \
                          `MONGO_QUERY_BLACKLIST` has none of its operators, and `VALIDATE_FILTERS`",
        rejected_pattern: "the collection's collation, which needs `$regex` out of Eve's \
                           `MONGO_QUERY_BLACKLIST`",
        binary_uuid: Some("whether the field can hold text, as Eve casts no UUID in `where`"),
        unread_date: Some(
            "that Eve's `DATE_FORMAT` is the default, and that `MONGO_QUERY_BLACKLIST` lacks `$expr`",
        ),
    },
};

impl Dialect for Eve {
    fn listing(&self) -> Option<&'static Listing> {
        Some(&LISTING)
    }

    fn field_rules(&self, error: &Value, field: &FieldPath) -> Option<FieldRules> {
        eve_schema::rules(error, field)
    }

    fn cast(&self, error: &Value, field: &FieldPath, value: &Value) -> Option<Cast> {
        eve_schema::cast(error, field, value)
    }

    fn traits(&self) -> &'static Traits {
        &TRAITS
    }

    fn endpoint(&self, method: &Method, at: &Mounted<'_>, _: &Params) -> Result<Endpoint, Refusal> {
        let operation = match (method.as_str(), at.below) {
            ("GET" | "HEAD", []) => Operation::List,
            ("POST", []) => Operation::Insert,
            ("DELETE", []) => Operation::DeleteMany,
            ("GET" | "HEAD", [_]) => Operation::Read,
            ("PUT", [_]) => Operation::Replace(Existence::Either),
            ("PATCH", [_]) => Operation::Update(Existence::Present),
            ("DELETE", [_]) => Operation::Delete,
            _ => Operation::Unknown,
        };
        Ok(Endpoint::at(at, operation))
    }

    fn side_door(&self, _: &[&str], params: &Params) -> Option<SideDoor> {
        params
            .iter()
            .any(|(name, _)| name == "embedded")
            .then_some(SideDoor {
                name: "embedded",
                writes: false,
            })
    }

    fn parameters(
        &self,
        operation: Operation,
        params: &Params,
        nesting: usize,
    ) -> Result<Vec<Parameter>, Refusal> {
        query::each_once(params)?;
        let read = |(name, text): &(String, String)| {
            let object = || query::object(name, text, Syntax::Strict, nesting);
            match (name.as_str(), operation) {
                ("where", Operation::List) if text.trim_start().starts_with('{') => {
                    Ok(Parameter::Filter(object()?.into()))
                }
                ("where", Operation::List) => python::filter(text, nesting)
                    .map(Parameter::Filter)
                    .map_err(|reason| query::malformed(name, reason)),
                ("sort", Operation::List) => sort(text),
                ("projection", Operation::List | Operation::Read) => {
                    query::projection("projection", object()?)
                }
                ("page" | "max_results", _) => query::count(name, text),
                ("pretty", _) | ("show_deleted", Operation::List | Operation::Read) => {
                    Ok(Parameter::Harmless(name.clone(), String::new()))
                }
                _ => Err(query::unenforceable(name)),
            }
        };
        // Eve takes an empty value for none.
        params
            .iter()
            .filter(|(name, text)| !text.is_empty() || name == "show_deleted")
            .map(read)
            .collect()
    }

    fn encode_filter(&self, filter: Value) -> Result<Value, Refusal> {
        Ok(self.encode_value(eve_text::keep_as_text(filter, false)?))
    }

    fn encode_value(&self, value: Value) -> Value {
        render::plain(value, render::rfc_1123)
    }

    fn shape(&self, operation: Operation, batch: Option<usize>) -> &'static Shape {
        match operation {
            Operation::List => &LIST,
            Operation::Insert if batch > Some(1) => &INSERTED,
            _ => &Shape::Document,
        }
    }

    fn read_form(&self, _: &Endpoint, fields: Params, _: usize) -> Result<Document, Refusal> {
        Ok(fields
            .into_iter()
            .map(|(name, text)| (name, text.into()))
            .collect())
    }

    fn write_form(&self, _: &Endpoint, document: Document) -> Result<Params, Refusal> {
        let mut fields = Params::new();
        let mut pending: Vec<(String, Value)> = document.into_iter().rev().collect();
        while let Some((name, value)) = pending.pop() {
            match value {
                Value::String(text) => fields.push((name, text)),
                Value::Number(_) | Value::Bool(_) => fields.push((name, value.to_string())),
                Value::Object(object) => pending.extend(
                    object
                        .into_iter()
                        .rev()
                        .map(|(key, value)| (format!("{name}.{key}"), value)),
                ),
                Value::Null | Value::Array(_) => {
                    return Err(Cause::Unenforceable.because("this write needs values that a form cannot carry; upload the file with PATCH"));
                }
            }
        }
        Ok(fields)
    }

    fn safe_error(&self, error: Value, quotable: &FieldSet) -> Option<Value> {
        let Value::Object(mut error) = error else {
            return None;
        };
        if !error.contains_key("_issues") && !error.contains_key("_items") {
            return None;
        }
        error.retain(|key, _| ["_status", "_error", "_issues", "_items"].contains(&key.as_str()));
        if let Some(Value::Object(issues)) = error.get_mut("_issues") {
            issues
                .retain(|field, _| !field.ends_with("exception") && quotable.child(field).is_all());
        }
        Some(error.into())
    }
}

fn sort(text: &str) -> Result<Parameter, Refusal> {
    let order = match text.trim_start().starts_with('[') {
        true => Order::from_pairs(
            "sort",
            python::pairs(text).map_err(|reason| query::malformed("sort", reason))?,
        )?,
        false => Order::from_names("sort", text.split(','))?,
    };
    let pairs: Vec<String> = order
        .0
        .iter()
        .map(|(field, direction)| format!("({}, {direction})", json!(field.as_str())))
        .collect();
    Ok(order.spelled("sort", format!("[{}]", pairs.join(", "))))
}
