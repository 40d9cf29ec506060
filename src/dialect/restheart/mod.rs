//! Dialect `restheart`: RESTHeart 6 and later, where POST inserts and PUT does not upsert.

mod aggregations;
mod definitions;
mod pipelines;
mod shapes;
mod streams;
mod variables;

use std::collections::HashSet;
use std::sync::LazyLock;

use http::Method;
use serde_json::{Value, json};
use smallvec::SmallVec;

use self::shapes::{BULK_RESULT, BULK_RESULT_UNMODIFIED, LIST, SIZE};
use super::behaviour::{
    Advice, Filtering, FindBy, Nesting, Profile, Typing, UpdateStyle, Versions, Writes,
};
use super::codec::{self, Dialect};
use super::endpoint::{Endpoint, Existence, Operation, Reach, StoredPipeline};
use super::fields::{SystemFields, field_set};
use super::mount::Mounted;
use super::params::Params;
use super::parse;
use super::pipelines::Pipelines;
use super::request::{DataRequest, Direction, Encoded, Part};
use super::write_result::WriteResult;
use crate::document::{
    Document, FieldPath, FieldSet, Filter, Shape, Syntax, Types, all_of, equal, is_object_id,
    parse_json,
};
use crate::refusal::{Cause, Refusal};

#[derive(Debug)]
pub(super) struct Restheart;

static PROFILE: LazyLock<Profile> = LazyLock::new(|| Profile {
    name: "restheart",
    typing: Typing::Exact,
    syntax: Syntax::Lenient,
    find_by: FindBy::Id,
    ignores_case: false,
    parameters: &[
        (Part::Filter, "filter"),
        (Part::Sort, "sort"),
        (Part::Sort, "sort_by"),
        (Part::Hint, "hint"),
        (Part::Projection, "keys"),
        (Part::Page, "page"),
        (Part::Limit, "pagesize"),
        (Part::Total, "count"),
    ],
    other_parameters: &[
        "avars",
        "cache",
        "checkEtag",
        "hal",
        "id_type",
        "jsonMode",
        "nocache",
        "np",
        "rep",
        "shardkey",
        "wm",
        "writeMode",
    ],
    session_parameters: &[
        "sid",
        "txn",
        "readConcern",
        "readPreference",
        "writeConcern",
    ],
    filter_header: None,
    side_door_headers: &[],
    fields: SystemFields {
        bookkeeping: &["_etag"],
        derived: field_set(["_links", "_embedded"]),
        ..SystemFields::with_id(FieldPath::id())
    },
    writes: Writes {
        style: UpdateStyle::Operators,
        nesting: Nesting::Objects,
        versions: Versions::InFilter("_etag"),
        returns_document: false,
        drops_unknown_keys: false,
        takes_no_body: true,
    },
    filtering: Some(Filtering {
        on_read_by_id: true,
        on_write_by_id: true,
        on_bulk_delete: true,
        shortens_pages: false,
        runs_setters: false,
        is_described: false,
        lost_types: None,
        advice: Advice {
            wrong_layout: MOUNTS,
            ignored_filter: MOUNTS,
            rejected_filter: "RESTHeart's `filterOperatorsBlacklist`",
            rejected_pattern: "RESTHeart's `filterOperatorsBlacklist`",
            long_url: "RESTHeart's `MAX_HEADER_SIZE`",
            joins: "an interceptor",
            unread_date: None,
            binary_uuid: None,
        },
    }),
});

const MOUNTS: &str = "the upstream's `dialect`, and that its `collections` agrees with \
                      RESTHeart's `mongo-mounts`, as `/{db}/{collection}` does with `*` at `/`";

impl Dialect for Restheart {
    fn profile(&self) -> &'static Profile {
        &PROFILE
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
            _ if is_reserved(at.collection) => Operation::Manage,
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
            // An upload creates the file if there is none, whatever the mode.
            ("PUT", [_]) if files => Operation::Replace(Existence::Either),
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
            pipeline: name.map(|name| StoredPipeline {
                name: (*name).to_owned(),
                is_stream: below.first() == Some(&"_streams"),
                defined_at: "_meta",
            }),
            ..Endpoint::at(at, operation)
        })
    }

    fn default_database(&self) -> Option<&'static str> {
        Some("restheart")
    }

    fn special_names(&self) -> super::SpecialNames {
        super::SpecialNames {
            collections: &[
                &["example.files", "other.files", "third.files"],
                &[
                    "_schemas",
                    "_metrics",
                    "_logic",
                    "_tokens",
                    "_authtokens",
                    "_properties",
                ],
                &["_sessions", "graphql", "csv", "mcp"],
            ],
            below: &[
                &["*"],
                &["_size"],
                &["_indexes"],
                &["_meta"],
                &["_aggrs"],
                &["_streams"],
                &["", "binary"],
            ],
            write_modes: &["wm=upsert", "wm=insert", "wm=update"],
        }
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

    fn reach(&self, path: &[&str], _: Operation, _: &Params) -> Option<Reach> {
        named(&SERVICES, path.first()?)
    }

    fn is_loggable(&self, name: &str, value: Option<&str>) -> bool {
        match (name, value) {
            ("count" | "np" | "cache" | "nocache" | "checkEtag", None) => true,
            ("wm" | "writeMode", Some(mode)) => named(&WRITE_MODES, mode).is_some(),
            _ => false,
        }
    }

    fn decode(
        &self,
        endpoint: &Endpoint,
        params: &Params,
        nesting: usize,
    ) -> Result<DataRequest, Refusal> {
        use Operation::{DeleteMany, Insert, List, Read, Replace, Update, UpdateMany};
        // The gateway's own filter must not turn a request that RESTHeart rejects into a wipe.
        let has_filter = params
            .iter()
            .any(|(name, text)| name == "filter" && text.contains(':'));
        if matches!(endpoint.operation, UpdateMany | DeleteMany) && !has_filter {
            return Err(parse::malformed("filter", "a bulk write needs one"));
        }
        let mut request = DataRequest::new(endpoint.clone());
        for (name, text) in params {
            let object = || parse::object(name, text, Syntax::Lenient, nesting);
            let order = || match text.trim_start().starts_with('{') {
                true => parse::order_of_pairs(name, object()?),
                false => parse::order_of_names(name, [text.as_str()]),
            };
            match (self.part_of(name), endpoint.operation) {
                (Some(Part::Filter), _) => request.filters.push(object()?.into()),
                (Some(Part::Sort), List) => request.sort.get_or_insert_default().extend(order()?),
                (Some(Part::Hint), List) => request.hint.get_or_insert_default().extend(order()?),
                (Some(Part::Projection), List | Read) => {
                    let mut choices = object()?;
                    let score = choices.iter().find(|it| *it.1 == Direction::ByScore.json());
                    if let Some(key) = score.map(|it| it.0.clone()) {
                        choices.shift_remove(&key);
                        request.score = Some(parse::field(name, &key)?);
                    }
                    let choices = parse::projection(name, choices)?;
                    request.projection.get_or_insert_default().extend(choices);
                }
                (Some(part @ (Part::Page | Part::Limit)), _) => {
                    parse::paging(&mut request, part, name, text)?
                }
                // The write mode is part of the operation, and is encoded from that.
                (_, Insert | Replace(_) | Update(_)) if name == "wm" || name == "writeMode" => {}
                // It is one more condition on the document.
                _ if name == "shardkey" => request.filters.push(object()?.into()),
                // An estimate would ignore the filter, so the count is exact.
                (Some(Part::Total), _) => request.other.push((name.clone(), String::new())),
                _ if is_harmless(name, text) => request.other.push((name.clone(), text.clone())),
                _ => return Err(self.unexpected(name)),
            }
        }
        Ok(request)
    }

    fn encode(&self, mut request: DataRequest) -> Result<Encoded, Refusal> {
        let (operation, write_mode) = (request.endpoint.operation, request.endpoint.write_mode);
        let existence = match operation {
            Operation::Insert => Some(Existence::Absent),
            Operation::Replace(existence) | Operation::Update(existence) => Some(existence),
            _ => None,
        };
        let mode = WRITE_MODES
            .iter()
            .find(|it| write_mode && Some(it.1) == existence);
        request
            .other
            .extend(mode.map(|it| ("wm".to_owned(), it.0.to_owned())));
        // RESTHeart forbids a filter on an account's password, but does not look inside `$and`.
        let fields = (request.filters.iter())
            .filter_map(|it| Filter::parse(it).ok()?.without_search().0.fields().ok());
        if fields.flatten().any(|field| field.root() == "password") {
            let restriction = request.restriction.take();
            let both = all_of(restriction.into_iter().chain(request.filters));
            request.filters = vec![json!({"$and": [both], "password": {"$nin": []}})];
        }
        let mut encoded = codec::encode(self, request)?;
        if operation == Operation::Count {
            encoded.path.push_str("/_size");
        }
        Ok(encoded)
    }

    fn encode_value(&self, value: Value) -> Value {
        value
    }

    /// A count, since a database has one too and ignores the filter there, which shows a wrong mount.
    fn probe(&self, _: u64) -> DataRequest {
        DataRequest::new(Endpoint::bare(Operation::Count))
    }

    fn prefetch_parameters(&self, params: &Params) -> Params {
        let with_types = [("jsonMode", "extended"), ("rep", "s")];
        let id_type = params.iter().filter(|it| it.0 == "id_type").cloned();
        id_type
            .chain(with_types.map(|it| (it.0.to_owned(), it.1.to_owned())))
            .collect()
    }

    fn casts_id(&self, params: &Params, _: &Types) -> bool {
        params.iter().any(|(name, _)| name == "id_type")
    }

    fn decode_id(&self, segment: &str, params: &Params) -> Result<Value, Refusal> {
        let id_type = params
            .iter()
            .find(|(name, _)| name == "id_type")
            .map(|(_, kind)| kind.to_ascii_lowercase());
        let keyword = ["_minkey", "_maxkey", "_null", "_true", "_false"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(segment));
        match id_type.as_deref() {
            _ if keyword => Err(Cause::Unenforceable.because(format!(
                "the id `{segment}` cannot be written when the policy restricts this request"
            ))),
            None | Some("string_oid" | "oid") if is_object_id(segment) => {
                Ok(json!({"$oid": segment.to_ascii_lowercase()}))
            }
            None | Some("string_oid" | "string") => Ok(segment.into()),
            Some("number") => segment
                .parse()
                .map(Value::Number)
                .map_err(|_| Cause::BadPath.because("the id is not a number")),
            Some(_) => Err(parse::not_allowed("id_type")),
        }
    }

    fn pipelines(&self) -> Option<&'static dyn Pipelines> {
        Some(&Self)
    }

    fn indexes_at(&self) -> Option<&'static str> {
        Some("_indexes")
    }

    fn shape(&self, operation: Operation, batch: Option<usize>) -> &'static Shape {
        match operation {
            Operation::List => &LIST,
            Operation::Count => &SIZE,
            Operation::Insert if batch.is_some() => &BULK_RESULT,
            _ => &Shape::Document,
        }
    }

    fn write_result(&self, _: Operation, keys: &[&str]) -> Option<WriteResult> {
        shapes::write_result(keys)
    }

    fn bulk_shape(&self, visible: bool) -> &'static Shape {
        if visible {
            &BULK_RESULT
        } else {
            &BULK_RESULT_UNMODIFIED
        }
    }

    fn total(&self, answer: &Value) -> Option<u64> {
        answer.get("_size")?.as_u64()
    }

    fn resolve_operators(&self, mut document: Document, now: i64) -> Document {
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

    fn decode_form(
        &self,
        endpoint: &Endpoint,
        fields: Params,
        nesting: usize,
    ) -> Result<Document, Refusal> {
        let mut names = HashSet::new();
        if let Some((name, _)) = fields.iter().find(|(name, _)| !names.insert(name)) {
            return Err(Cause::BadBody.because(format!("the form gives `{name}` more than once")));
        }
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

    fn decode_metadata(&self, mut body: Document) -> Result<Document, Refusal> {
        match body
            .shift_remove("metadata")
            .or_else(|| body.shift_remove("properties"))
        {
            None => Ok(body),
            Some(Value::Object(metadata)) => Ok(metadata),
            Some(_) => Err(Cause::BadBody.because("`metadata` must be a JSON object")),
        }
    }

    fn encode_form(&self, endpoint: &Endpoint, document: Document) -> Result<Params, Refusal> {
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

const SERVICES: [(&str, Reach); 3] = [
    ("csv", Reach::Write),
    ("graphql", Reach::Read),
    ("mcp", Reach::Write),
];

const WRITE_MODES: [(&str, Existence); 3] = [
    ("insert", Existence::Absent),
    ("update", Existence::Present),
    ("upsert", Existence::Either),
];

/// RESTHeart ignores letter case in these names.
fn named<T: Copy>(table: &[(&str, T)], name: &str) -> Option<T> {
    let found = table.iter().find(|it| it.0.eq_ignore_ascii_case(name));
    found.map(|it| it.1)
}

fn is_harmless(name: &str, text: &str) -> bool {
    match name {
        // That is not JSON, so it could not be masked.
        "jsonMode" => !text.eq_ignore_ascii_case("shell"),
        _ => matches!(
            name,
            "np" | "rep" | "hal" | "id_type" | "checkEtag" | "cache" | "nocache"
        ),
    }
}

/// The names that RESTHeart, or an earlier release of it, gives a meaning of its own.
fn is_reserved(collection: &str) -> bool {
    const OTHERS: [&str; 6] = [
        "_properties",
        "_schemas",
        "_metrics",
        "_logic",
        "_tokens",
        "_authtokens",
    ];
    let mut names = KEYWORDS.iter().chain(&OTHERS);
    collection.starts_with('_') && names.any(|name| name.eq_ignore_ascii_case(collection))
}

fn is_service(collection: &str) -> bool {
    collection.eq_ignore_ascii_case("_sessions") || named(&SERVICES, collection).is_some()
}

fn write_mode(params: &Params) -> Result<Option<Existence>, Refusal> {
    let mut modes = params
        .iter()
        .filter(|(name, _)| name == "wm" || name == "writeMode");
    let Some((name, mode)) = modes.next() else {
        return Ok(None);
    };
    if modes.next().is_some() {
        return Err(parse::malformed(
            name,
            "the write mode is given more than once",
        ));
    }
    let unknown = || parse::malformed(name, "it must be insert, update or upsert");
    named(&WRITE_MODES, mode).map(Some).ok_or_else(unknown)
}
