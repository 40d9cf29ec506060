//! Dialect `eve`: Python Eve 2, with its default parameter and envelope names.

mod python;
mod schema;
mod text;

use std::sync::LazyLock;

use serde_json::{Value, json};

use super::behaviour::{
    Advice, FieldRules, Filtering, FindBy, Nesting, Profile, SchemaCast, Typing, UpdateStyle,
    Versions, Writes,
};
use super::codec::{self, Dialect};
use super::endpoint::{Endpoint, Operation};
use super::fields::{SystemFields, field_set};
use super::params::Params;
use super::request::{DataRequest, Order, Part};
use super::{parse, plain_json};
use crate::document::{Casts, Document, FieldPath, FieldSet, Shape, Syntax};
use crate::refusal::{Cause, Refusal};

#[derive(Debug)]
pub(super) struct Eve;

const SHOW_DELETED: &str = "show_deleted";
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

static PROFILE: LazyLock<Profile> = LazyLock::new(|| Profile {
    name: "eve",
    typing: Typing::Cast(Casts::Python),
    syntax: Syntax::Strict,
    find_by: FindBy::IdAndField,
    ignores_case: false,
    parameters: &[
        (Part::Filter, "where"),
        (Part::Sort, "sort"),
        (Part::Projection, "projection"),
        (Part::Joins, "embedded"),
        (Part::Page, "page"),
        (Part::Limit, "max_results"),
    ],
    fields: SystemFields {
        id_copy: Some("id"),
        bookkeeping: &[
            "_etag",
            "_created",
            "_updated",
            "_links",
            "_version",
            "_latest_version",
            "_deleted",
        ],
        marks_joined_documents: true,
        protocol: field_set(["_etag", "_links", "_status"]),
        derived: field_set(["_links.related"]),
        ..SystemFields::with_id(FieldPath::id())
    },
    writes: Writes {
        style: UpdateStyle::Merge,
        nesting: Nesting::Objects,
        versions: Versions::IfMatch(Some("_etag")),
        returns_document: false,
        drops_unknown_keys: false,
    },
    filtering: Some(Filtering {
        on_read_by_id: false,
        on_bulk_delete: false,
        runs_setters: false,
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
            joins: "`embedded_fields`",
            binary_uuid: Some("whether the field can hold text, as Eve casts no UUID in `where`"),
            unread_date: Some(
                "that Eve's `DATE_FORMAT` is the default, and that `MONGO_QUERY_BLACKLIST` lacks `$expr`",
            ),
        },
    }),
});

impl Dialect for Eve {
    fn profile(&self) -> &'static Profile {
        &PROFILE
    }

    fn decode(
        &self,
        endpoint: &Endpoint,
        params: &Params,
        nesting: usize,
    ) -> Result<DataRequest, Refusal> {
        parse::each_once(params)?;
        let (mut request, operation) = (DataRequest::new(endpoint.clone()), endpoint.operation);
        let reads = matches!(operation, Operation::List | Operation::Read);
        // Eve takes an empty value for none.
        for (name, text) in params
            .iter()
            .filter(|it| !it.1.is_empty() || it.0 == SHOW_DELETED)
        {
            let object = || parse::object(name, text, Syntax::Strict, nesting);
            match self.part_of(name) {
                Some(Part::Filter) if operation == Operation::List => {
                    request
                        .filters
                        .push(match text.trim_start().starts_with('{') {
                            true => object()?.into(),
                            false => python::filter(text, nesting)
                                .map_err(|it| parse::malformed(name, it))?,
                        });
                }
                Some(Part::Sort) if operation == Operation::List => {
                    request.sort = Some(sort(name, text)?)
                }
                Some(Part::Projection) if reads => {
                    request.projection = Some(parse::projection(name, object()?)?)
                }
                Some(Part::Joins) => request.has_joins = true,
                Some(part @ (Part::Page | Part::Limit)) => {
                    parse::paging(&mut request, part, name, text)?
                }
                None if name == "pretty" || (name == SHOW_DELETED && reads) => {
                    request.other.push((name.clone(), String::new()));
                }
                _ => return Err(parse::not_allowed(name)),
            }
        }
        Ok(request)
    }

    fn encode_part(&self, part: Part, value: Value, params: &mut Params) -> Result<(), Refusal> {
        let text = match (part, value) {
            (Part::Sort, Value::Object(order)) => {
                let pairs = order
                    .iter()
                    .map(|(key, sign)| format!("({}, {sign})", json!(key)));
                format!("[{}]", Vec::from_iter(pairs).join(", "))
            }
            (_, value) => parse::text_of(value),
        };
        params.push((self.name_of(part).to_owned(), text));
        Ok(())
    }

    fn encode_filter(&self, filter: Value) -> Result<Value, Refusal> {
        Ok(self.encode_value(text::keep_as_text(filter, false)?))
    }

    fn encode_value(&self, value: Value) -> Value {
        plain_json::plain(value, plain_json::rfc_1123)
    }

    fn always_projected(&self) -> Vec<&'static str> {
        [&[self.fields().id.as_str()], self.fields().bookkeeping].concat()
    }

    fn probe(&self, limit: u64) -> DataRequest {
        DataRequest {
            other: vec![(SHOW_DELETED.to_owned(), String::new())],
            ..codec::list_of_ids(self.fields(), limit)
        }
    }

    fn total(&self, answer: &Value) -> Option<u64> {
        answer.pointer("/_meta/total")?.as_u64()
    }

    fn is_rounded_date(&self, text: &str) -> bool {
        text.ends_with(" GMT")
    }

    fn shape(&self, operation: Operation, batch: Option<usize>) -> &'static Shape {
        match operation {
            Operation::List => &LIST,
            Operation::Insert if batch > Some(1) => &INSERTED,
            _ => &Shape::Document,
        }
    }

    fn decode_form(&self, _: &Endpoint, fields: Params, _: usize) -> Result<Document, Refusal> {
        Ok(fields
            .into_iter()
            .map(|(name, text)| (name, text.into()))
            .collect())
    }

    fn encode_form(&self, _: &Endpoint, document: Document) -> Result<Params, Refusal> {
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

    fn field_rules(&self, error: &Value, field: &FieldPath) -> Option<FieldRules> {
        schema::rules(error, field)
    }

    fn cast(&self, error: &Value, field: &FieldPath, value: &Value) -> Option<SchemaCast> {
        schema::cast(error, field, value)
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

fn sort(name: &str, text: &str) -> Result<Order, Refusal> {
    if !text.trim_start().starts_with('[') {
        return parse::order_of_names(name, text.split(','));
    }
    let pairs = python::pairs(text).map_err(|reason| parse::malformed(name, reason))?;
    parse::order_of_pairs(name, pairs)
}
