//! Dialect `eve`: Python Eve 2.

mod dates;
mod embedded;
mod python;
mod schema;
mod settings;
mod text;

use std::sync::LazyLock;

use serde_json::{Value, json};

use self::settings::{LINK, Settings};
use super::behaviour::{
    Advice, FieldRules, Filtering, FindBy, History, Nesting, Profile, SchemaCast, Typing,
    UpdateStyle, Versions, Writes,
};
use super::codec::{self, Dialect};
use super::description::{Description, DescriptionError};
use super::endpoint::{Endpoint, Operation, Reach};
use super::fields::{SystemFields, field_set};
use super::params::Params;
use super::request::{DataRequest, Encoded, Order, Part, Version};
use super::sub_resource::SubResource;
use super::{parse, plain_json};
use crate::document::{Casts, Document, FieldPath, FieldSet, Shape, Syntax};
use crate::refusal::{Cause, Refusal};

#[derive(Debug)]
pub(super) struct Eve(pub Option<&'static Settings>);

const RELATED: &str = "_links.related";
const SHOW_DELETED: &str = "show_deleted";
const VERSIONS: [(&str, Version); 2] = [("all", Version::All), ("diffs", Version::Changes)];
static INDEX: Shape = Shape::Object(
    &[
        (
            "_links",
            Shape::Object(&[("child", Shape::Array(&LINK))], &Shape::Drop),
        ),
        ("_info", Shape::Keep),
    ],
    &Shape::Drop,
);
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
        (Part::Version, "version"),
        (Part::Page, "page"),
        (Part::Limit, "max_results"),
    ],
    other_parameters: &["aggregate", "callback", "pretty", SHOW_DELETED],
    session_parameters: &[],
    filter_header: None,
    side_door_headers: &[],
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
        protocol: field_set(["_etag", "_links", "_status", "_error"]),
        derived: field_set([RELATED]),
        derived_by_name: FieldPath::parse(RELATED).ok(),
        ..SystemFields::with_id(FieldPath::id())
    },
    writes: Writes {
        style: UpdateStyle::Merge,
        nesting: Nesting::Objects,
        versions: Versions::IfMatch(Some("_etag")),
        returns_document: false,
        drops_unknown_keys: false,
        takes_no_body: false,
    },
    filtering: Some(Filtering {
        on_read_by_id: false,
        on_write_by_id: false,
        on_bulk_delete: false,
        shortens_pages: true,
        runs_setters: false,
        is_described: false,
        lost_types: None,
        advice: Advice {
            wrong_layout: "the upstream's `collections` (it must hold Eve's `URL_PREFIX` and \
                           `API_VERSION`) and `lookup_fields`, and that Eve's `ITEMS` and `ID_FIELD` \
                           are the defaults, or are given in `api.envelope` and `api.id`",
            ignored_filter: "that Eve's `allowed_filters` is not empty, that `QUERY_WHERE` is the \
                             default or `api.filter`, and that the resource is no aggregation",
            rejected_filter: "that Eve's `allowed_filters` has `_id` and the policy's fields, that \
                              `MONGO_QUERY_BLACKLIST` has none of its operators, and `VALIDATE_FILTERS`",
            rejected_pattern: "the collection's collation, which needs `$regex` out of Eve's \
                               `MONGO_QUERY_BLACKLIST`",
            long_url: "the WSGI server's, such as gunicorn's `limit_request_line`",
            joins: "`embedded_fields`",
            binary_uuid: Some("whether the field can hold text, as Eve casts no UUID in `where`"),
            unread_date: Some(
                "that Eve's `DATE_FORMAT` is the default or `api.date_format`, and that `MONGO_QUERY_BLACKLIST` lacks `$expr`",
            ),
        },
    }),
});

impl Dialect for Eve {
    fn profile(&self) -> &'static Profile {
        &self.settings().profile
    }

    fn described(
        &self,
        description: &Description,
    ) -> Result<Option<Box<dyn Dialect>>, DescriptionError> {
        let settings = Settings::described(&PROFILE, description)?;
        Ok(settings.map(|it| Box::new(Self(Some(Box::leak(it.into())))) as _))
    }

    fn index_shape(&self) -> Option<&'static Shape> {
        Some(&INDEX)
    }

    /// Eve lists one as `people/<contact_id>/invoices`.
    fn sub_resources(&self, index: &Value) -> Vec<SubResource> {
        let links = index.pointer("/_links/child").and_then(Value::as_array);
        let urls = links
            .into_iter()
            .flatten()
            .filter_map(|link| link.get("href")?.as_str());
        (urls.filter_map(|url| SubResource::parse(&url.replace('<', "{").replace('>', "}"))))
            .collect()
    }

    fn history(&self) -> Option<&'static History> {
        Some(&self.settings().history)
    }

    fn deleted_document(&self, error: Value) -> Option<Document> {
        let Value::Object(mut document) = error else {
            return None;
        };
        document.retain(|key, _| key != "_status" && key != "_error");
        self.fields()
            .id_key(&document)
            .is_some()
            .then_some(document)
    }

    fn reach(&self, _: &[&str], _: Operation, params: &Params) -> Option<Reach> {
        let joins = |(name, text): &(String, String)| {
            self.part_of(name) == Some(Part::Joins) && embedded::may_join(text)
        };
        params.iter().any(joins).then_some(Reach::Join)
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
            .filter(|it| !it.1.is_empty() || self.part_of(&it.0).is_none())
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
                Some(Part::Sort) if reads => request.sort = Some(sort(name, text)?),
                Some(Part::Projection) if reads => {
                    request.projection = Some(parse::projection(name, object()?)?)
                }
                Some(Part::Version) if operation == Operation::Read => {
                    let named = VERSIONS.into_iter().find(|it| it.0 == text).map(|it| it.1);
                    let version = named.or_else(|| text.parse().ok().map(Version::Number));
                    let unknown = || parse::malformed(name, "it must be a number, all or diffs");
                    request.version = Some(version.ok_or_else(unknown)?);
                }
                // Eve ignores it on a list.
                Some(Part::Version) if operation == Operation::List => {}
                Some(Part::Joins) => embedded::decode(name, object()?, &mut request)?,
                // Eve has a default for what is no whole number.
                Some(part @ (Part::Page | Part::Limit)) => {
                    if parse::paging(&mut request, part, name, text).is_err() {
                        request.other.push((name.clone(), text.clone()));
                    }
                }
                None if name == "pretty"
                    || (name == SHOW_DELETED && operation != Operation::DeleteMany) =>
                {
                    request.other.push((name.clone(), String::new()));
                }
                _ => return Err(self.unexpected(name)),
            }
        }
        Ok(request)
    }

    fn encode(&self, mut request: DataRequest) -> Result<Encoded, Refusal> {
        let version = request.version.map(|version| match version {
            Version::Number(number) => number.to_string(),
            _ => VERSIONS
                .iter()
                .filter(|it| it.1 == version)
                .map(|it| it.0)
                .collect(),
        });
        (request.other).extend(version.map(|it| (self.name_of(Part::Version).to_owned(), it)));
        codec::encode(self, request)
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
        let casting = text::Casting {
            id: self.fields().id.as_str(),
            dates: &self.settings().dates,
        };
        Ok(self.encode_value(casting.keep_as_text(filter, false)?))
    }

    fn encode_value(&self, value: Value) -> Value {
        plain_json::plain(value, |millis| self.settings().dates.write(millis))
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
        answer.get(self.settings().meta)?.get("total")?.as_u64()
    }

    /// A file, with `EXTENDED_MEDIA_INFO`.
    fn is_printed_scalar(&self, object: &Document) -> bool {
        object.contains_key("file") && !object.keys().any(|key| self.fields().contains(key))
    }

    fn is_rounded_date(&self, text: &str) -> bool {
        self.settings().dates.is_rounded(text)
    }

    fn shape(&self, operation: Operation, batch: Option<usize>) -> &'static Shape {
        match operation {
            Operation::List => self.settings().list,
            Operation::Insert if batch > Some(1) => &self.settings().inserted,
            _ => &Shape::Document,
        }
    }

    fn decode_form(&self, _: &Endpoint, fields: Params, _: usize) -> Result<Document, Refusal> {
        let mut document = Document::new();
        for (name, text) in fields {
            parse::add_copy(document.entry(name).or_insert(Value::Null), text.into());
        }
        Ok(document)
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
        let items = self.settings().items;
        if !error.contains_key("_issues") && !error.contains_key(items) {
            return None;
        }
        error.retain(|key, _| ["_status", "_error", "_issues", items].contains(&key.as_str()));
        if let Some(Value::Object(issues)) = error.get_mut("_issues") {
            issues
                .retain(|field, _| !field.ends_with("exception") && quotable.child(field).is_all());
        }
        Some(error.into())
    }
}

impl Eve {
    fn settings(&self) -> &'static Settings {
        static USUAL: LazyLock<Settings> = LazyLock::new(|| Settings::usual(PROFILE.clone()));
        self.0.unwrap_or(&USUAL)
    }
}

fn sort(name: &str, text: &str) -> Result<Order, Refusal> {
    if !text.trim_start().starts_with('[') {
        return parse::order_of_names(name, text.split(','));
    }
    let pairs = python::pairs(text).map_err(|reason| parse::malformed(name, reason))?;
    parse::order_of_pairs(name, pairs)
}
