//! Dialect `restheart`: RESTHeart 6 and later, where POST inserts and PUT does not upsert.

mod pipelines;
mod shapes;
mod variables;

use http::Method;
use serde_json::{Value, json};
use smallvec::SmallVec;

use self::shapes::{BULK_RESULT, BULK_RESULT_UNMODIFIED, LIST, SIZE};
use super::query::{self, Order};
use super::{
    Advice, Dialect, Endpoint, Existence, Listing, Lookups, Mounted, NamedFields, Operation,
    Parameter, Params, Pipeline, SideDoor, Traits, UpdateStyle, Versions,
};
use crate::document::{
    Document, FieldSet, Filter, Reading, Shape, Syntax, equal, is_object_id, parse_json,
};
use crate::refusal::{Cause, Refusal};

#[derive(Debug)]
pub(super) struct Restheart;

static TRAITS: Traits = Traits {
    name: "restheart",
    filter_parameter: Some("filter"),
    exact_filters: true,
    filters_bulk_delete: true,
    ignores_case: false,
    lookups: Lookups::Never,
    id_type_parameter: Some("id_type"),
    stored: Reading::Exact,
    incoming: Reading::Exact,
    syntax: Syntax::Lenient,
    updates: UpdateStyle::Operators,
    versions: Versions::InFilter("_etag"),
    lookup_parameters: &[("jsonMode", "extended"), ("rep", "s")],
    bookkeeping: &["_etag"],
    protocol_fields: NamedFields::new(&[]),
    derived_fields: NamedFields::new(&["_links", "_embedded"]),
    always_projected: &["_id"],
};

/// A count, which a database has too, and which ignores the filter there.
static LISTING: Listing = Listing {
    suffix: "/_size",
    parameters: &[],
    limit_parameter: None,
    ids_only: None,
    documents: None,
    total: Some("/_size"),
    total_parameter: Some("count"),
    id_keys: &["_id"],
    has_base64_uuids: false,
    filters_by_id: true,
    has_query_setters: false,
    advice: Advice {
        wrong_layout: MOUNTS,
        ignored_filter: MOUNTS,
        rejected_filter: "RESTHeart's `filterOperatorsBlacklist`",
        rejected_pattern: "RESTHeart's `filterOperatorsBlacklist`",
        unread_date: None,
        binary_uuid: None,
    },
};

const MOUNTS: &str = "the upstream's `dialect`, and that its `collections` agrees with \
                      RESTHeart's `mongo-mounts`, as `/{db}/{collection}` does with `*` at `/`";

impl Dialect for Restheart {
    fn listing(&self) -> Option<&'static Listing> {
        Some(&LISTING)
    }

    fn traits(&self) -> &'static Traits {
        &TRAITS
    }

    fn endpoint(
        &self,
        method: &Method,
        at: &Mounted<'_>,
        params: &Params,
    ) -> Result<Endpoint, Refusal> {
        let files = (at.collection.as_bytes().last_chunk())
            .is_some_and(|end: &[u8; 6]| end.eq_ignore_ascii_case(b".files"));
        let mode = write_mode(params)?;
        // Any other segment is an id or a name, whose text makes no difference here.
        let keyword = |segment: &&str| {
            let mut keywords = KEYWORDS.into_iter();
            keywords
                .find(|keyword| keyword.eq_ignore_ascii_case(segment))
                .unwrap_or("")
        };
        let below: SmallVec<[&str; 4]> = at.below.iter().map(keyword).collect();
        let reads = matches!(*method, Method::GET | Method::HEAD);
        let operation = match (method.as_str(), below.as_slice()) {
            _ if is_service(at.collection) => Operation::Unknown,
            _ if at.collection.starts_with('_') => Operation::Manage,
            (_, ["_indexes"] | ["_indexes", _] | ["_meta"]) => Operation::Manage,
            (_, ["_aggrs" | "_streams", _]) if reads => Operation::Pipeline,
            (_, ["_aggrs" | "_streams", _]) => Operation::Unknown,
            (_, [_, "binary"]) if files && reads => Operation::Contents,
            // RESTHeart would ignore the surplus, and serve a path other than the one decided on.
            (_, [_, _, ..]) => {
                return Err(Cause::BadPath.because("the path goes on below a document"));
            }
            (_, []) if reads => Operation::List,
            ("POST", []) => match mode {
                None | Some(Existence::Absent) => Operation::Insert,
                Some(existence) => Operation::Replace(existence),
            },
            ("PUT" | "PATCH" | "DELETE", []) => Operation::Manage,
            (_, ["_size"]) if reads => Operation::Count,
            ("PATCH", ["*"]) => Operation::UpdateMany,
            ("DELETE", ["*"]) => Operation::DeleteMany,
            (_, ["_size" | "_aggrs" | "_streams" | "*"]) => Operation::Unknown,
            (_, [_]) if reads => Operation::Read,
            ("PUT", [_]) => Operation::Replace(mode.unwrap_or(Existence::Present)),
            ("PATCH", [_]) => Operation::Update(mode.unwrap_or(Existence::Present)),
            ("DELETE", [_]) => Operation::Delete,
            _ => Operation::Unknown,
        };
        // RESTHeart parses such an id as JSON, so it has more spellings than a rule could cover.
        let is_number =
            |it: &(String, String)| it.0 == "id_type" && it.1.eq_ignore_ascii_case("number");
        let is_plain = |it: u8| it.is_ascii_alphanumeric() || b"+-.".contains(&it);
        if below.first() == Some(&"")
            && params.iter().any(is_number)
            && !at.below.first().is_some_and(|id| id.bytes().all(is_plain))
        {
            return Err(
                Cause::BadPath.because("with `id_type=number`, write the id as a plain number")
            );
        }
        let name = at.below.get(1).filter(|_| operation == Operation::Pipeline);
        Ok(Endpoint {
            write_mode: mode.is_some() && !reads,
            stored_under: files.then_some("metadata"),
            pipeline: name.map(|name| Pipeline {
                name: (*name).to_owned(),
                is_stream: below.first() == Some(&"_streams"),
                defined_at: "_meta",
            }),
            ..Endpoint::at(at, operation)
        })
    }

    fn elsewhere(&self, method: &Method) -> Operation {
        // Above the collections are the databases, and beside them other databases' collections.
        if matches!(
            *method,
            Method::GET | Method::HEAD | Method::OPTIONS | Method::POST
        ) {
            Operation::Unknown
        } else {
            Operation::Manage
        }
    }

    fn side_door(&self, path: &[&str], _: &Params) -> Option<SideDoor> {
        let service = path.first()?;
        let is_named = |name: &str| name.eq_ignore_ascii_case(service);
        (SERVICES.into_iter()).find(|door| door.name.strip_prefix('/').is_some_and(is_named))
    }

    fn parameters(
        &self,
        operation: Operation,
        params: &Params,
        nesting: usize,
    ) -> Result<Vec<Parameter>, Refusal> {
        // The gateway's own filter must not turn a request that RESTHeart rejects into a wipe.
        let has_filter = params
            .iter()
            .any(|(name, text)| name == "filter" && text.contains(':'));
        if matches!(operation, Operation::UpdateMany | Operation::DeleteMany) && !has_filter {
            return Err(query::malformed("filter", "a bulk write needs one"));
        }
        let read = |(name, text): &(String, String)| {
            let object = || query::object(name, text, Syntax::Lenient, nesting);
            let order = || match text.trim_start().starts_with('{') {
                true => Order::from_pairs(name, object()?),
                false => Order::from_names(name, [text.as_str()].into_iter()),
            };
            let harmless = || Ok(Parameter::Harmless(name.clone(), text.clone()));
            match (name.as_str(), operation) {
                ("filter", _) => Ok(Parameter::Filter(object()?.into())),
                ("sort" | "sort_by", Operation::List) => Ok(order()?.into_object("sort")),
                ("hint", Operation::List) => Ok(order()?.into_object("hint")),
                ("keys", Operation::List | Operation::Read) => query::projection("keys", object()?),
                ("page" | "pagesize", _) => query::count(name, text),
                ("jsonMode", _) if text.eq_ignore_ascii_case("shell") => {
                    Err(query::unenforceable(name))
                }
                ("count", _) if text.eq_ignore_ascii_case("estimated") => {
                    Err(query::unenforceable(name))
                }
                (
                    "count" | "np" | "rep" | "hal" | "jsonMode" | "id_type" | "checkEtag" | "cache"
                    | "nocache",
                    _,
                ) => harmless(),
                (
                    "wm" | "writeMode",
                    Operation::Insert | Operation::Replace(_) | Operation::Update(_),
                ) => Ok(Parameter::Harmless(
                    "wm".to_owned(),
                    text.to_ascii_lowercase(),
                )),
                _ => Err(query::unenforceable(name)),
            }
        };
        params.iter().map(read).collect()
    }

    fn encode_filter(&self, filter: Value) -> Result<Value, Refusal> {
        Ok(filter)
    }

    fn expose_to_guards(&self, both: Value, client: &[Value]) -> Value {
        // RESTHeart forbids a filter on an account's password, but does not look inside `$and`.
        let fields = (client.iter()).filter_map(|it| Filter::parse(it).ok()?.fields().ok());
        match fields.flatten().any(|field| field.root() == "password") {
            true => json!({"$and": [both], "password": {"$nin": []}}),
            false => both,
        }
    }

    fn encode_value(&self, value: Value) -> Value {
        value
    }

    fn encode_existence(&self, params: &mut Params, existence: Existence) {
        for (_, mode) in params.iter_mut().filter(|(name, _)| name == "wm") {
            *mode = if existence == Existence::Absent {
                "insert"
            } else {
                "update"
            }
            .to_owned();
        }
    }

    fn id(&self, segment: &str, params: &Params) -> Result<Value, Refusal> {
        let id_type = params
            .iter()
            .find(|(name, _)| name == "id_type")
            .map(|(_, kind)| kind.to_ascii_lowercase());
        let keyword = ["_minkey", "_maxkey", "_null", "_true", "_false"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(segment));
        match id_type.as_deref() {
            _ if keyword => Err(Cause::Unenforceable.because(format!(
                "the id `{segment}` cannot be written while limits apply"
            ))),
            None | Some("string_oid" | "oid") if is_object_id(segment) => {
                Ok(json!({"$oid": segment.to_ascii_lowercase()}))
            }
            None | Some("string_oid" | "string") => Ok(segment.into()),
            Some("number") => segment
                .parse()
                .map(Value::Number)
                .map_err(|_| Cause::BadPath.because("the id is not a number")),
            Some(_) => Err(query::unenforceable("id_type")),
        }
    }

    fn needs_definition(&self, pipeline: &Pipeline, user: &Document) -> bool {
        pipeline.is_stream || !variables::of_caller(user).unbound.is_empty()
    }

    fn bind_pipeline(
        &self,
        params: &Params,
        pipeline: &Pipeline,
        definitions: Option<&Document>,
        user: &Document,
        nesting: usize,
    ) -> Result<Params, Refusal> {
        let name = &pipeline.name;
        match definitions.filter(|_| pipeline.is_stream) {
            Some(definitions) => pipelines::bind_stream(params, name, definitions, nesting),
            None => pipelines::bind_aggregation(params, name, definitions, user, nesting),
        }
    }

    fn shape(&self, operation: Operation, batch: Option<usize>) -> &'static Shape {
        match operation {
            Operation::List => &LIST,
            Operation::Count => &SIZE,
            Operation::Insert if batch.is_some() => &BULK_RESULT,
            _ => &Shape::Document,
        }
    }

    fn counts(&self, visible: bool) -> &'static Shape {
        if visible {
            &BULK_RESULT
        } else {
            &BULK_RESULT_UNMODIFIED
        }
    }

    fn settle(&self, mut document: Document, now: i64) -> Document {
        let wants_date = |kind: &Value| *kind == true || *kind == json!({"$type": "date"});
        let fields = document
            .get("$currentDate")
            .and_then(Value::as_object)
            .filter(|fields| fields.values().all(wants_date));
        if let Some(fields) = fields.cloned() {
            document.shift_remove("$currentDate");
            document.extend(
                fields
                    .into_iter()
                    .map(|(field, _)| (field, json!({"$date": now}))),
            );
        }
        document
    }

    fn read_form(
        &self,
        endpoint: &Endpoint,
        fields: Params,
        nesting: usize,
    ) -> Result<Document, Refusal> {
        let typed = |text: String| {
            parse_json(text.as_bytes(), Syntax::Lenient, nesting).unwrap_or(Value::String(text))
        };
        let mut form: Document = fields
            .into_iter()
            .map(|(name, text)| (name, typed(text)))
            .collect();
        if endpoint.stored_under.is_none() {
            return Ok(form);
        }
        let metadata = form
            .shift_remove("metadata")
            .or_else(|| form.shift_remove("properties"));
        match (
            metadata.unwrap_or_else(|| Document::new().into()),
            form.keys().next(),
        ) {
            (Value::Object(metadata), None) => Ok(metadata),
            (_, None) => Err(Cause::BadBody.because("the `metadata` part must be a JSON object")),
            (_, Some(name)) => Err(Cause::BadBody.because(format!(
                "an upload takes a file and `metadata`, not `{name}`"
            ))),
        }
    }

    fn write_form(&self, endpoint: &Endpoint, document: Document) -> Result<Params, Refusal> {
        match endpoint.stored_under {
            Some(part) => Ok(vec![(part.to_owned(), Value::Object(document).to_string())]),
            None => {
                Err(Cause::UnsupportedBody.because("files can be uploaded only to a file bucket"))
            }
        }
    }

    fn safe_error(&self, error: Value, quotable: &FieldSet) -> Option<Value> {
        // Its messages are free text, and a duplicate key is quoted whole.
        (quotable.is_all() && equal(error.get("http status code")?, &400.into())).then_some(error)
    }
}

const KEYWORDS: [&str; 7] = [
    "_indexes", "_meta", "_aggrs", "_streams", "_size", "binary", "*",
];

const SERVICES: [SideDoor; 3] = [
    SideDoor {
        name: "/csv",
        writes: true,
    },
    SideDoor {
        name: "/graphql",
        writes: false,
    },
    SideDoor {
        name: "/mcp",
        writes: true,
    },
];

fn is_service(collection: &str) -> bool {
    collection.eq_ignore_ascii_case("_sessions")
        || Restheart.side_door(&[collection], &Params::new()).is_some()
}

fn write_mode(params: &Params) -> Result<Option<Existence>, Refusal> {
    let mut modes = params
        .iter()
        .filter(|(name, _)| name == "wm" || name == "writeMode");
    let Some((name, mode)) = modes.next() else {
        return Ok(None);
    };
    if modes.next().is_some() {
        return Err(query::malformed(
            name,
            "the write mode is given more than once",
        ));
    }
    match mode.to_ascii_lowercase().as_str() {
        "insert" => Ok(Some(Existence::Absent)),
        "update" => Ok(Some(Existence::Present)),
        "upsert" => Ok(Some(Existence::Either)),
        _ => Err(query::malformed(
            name,
            "it must be insert, update or upsert",
        )),
    }
}
