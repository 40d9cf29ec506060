//! What the gateway needs to know of a backend.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue, Method};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::behaviour::{
    FieldRules, Filtering, History, Profile, SchemaCast, Typing, UpdateRejection, Writes,
};
use super::description::{Description, DescriptionError};
use super::endpoint::{Endpoint, Existence, Operation, Reach};
use super::fields::SystemFields;
use super::mount::Mounted;
use super::params::{Params, with_query};
use super::parse::{not_allowed, root_name, text_of};
use super::pipelines::Pipelines;
use super::plain_json;
use super::request::{DataRequest, Direction, Encoded, Order, Part};
use super::sub_resource::SubResource;
use super::write_result::{self, WriteResult};
use crate::document::{
    Document, FieldPath, FieldSet, FieldType, Shape, Types, all_of, is_object_id,
};
use crate::refusal::{Cause, Refusal};

/// The defaults suit a backend that lacks the feature, or follows the usual REST conventions.
pub trait Dialect: std::fmt::Debug + Sync {
    fn profile(&self) -> &'static Profile;

    /// The dialect for a backend with these settings; `None` if that is this one.
    fn described(
        &self,
        description: &Description,
    ) -> Result<Option<Box<dyn Dialect>>, DescriptionError> {
        description.limited_to(&[], self.name()).map(|_| None)
    }

    fn is_described(&self) -> bool {
        self.filtering().is_some_and(|it| it.is_described)
    }

    /// Brackets hold few values, all of them text, and few operators.
    fn has_filter_in_brackets(&self) -> bool {
        (self.filtering()).is_some_and(|it| it.lost_types == Some(super::LostTypes::All))
    }

    /// Whether its routes are the app's own code, so that no framework says what a write does.
    fn runs_app_code(&self) -> bool {
        self.writes().nesting == super::Nesting::Unknown
    }

    fn name(&self) -> &'static str {
        self.profile().name
    }

    fn typing(&self) -> Typing {
        self.profile().typing
    }

    fn filtering(&self) -> Option<&'static Filtering> {
        self.profile().filtering.as_ref()
    }

    fn writes(&self) -> Writes {
        self.profile().writes
    }

    fn fields(&self) -> &'static SystemFields {
        &self.profile().fields
    }

    // Paths.

    /// What a request at or below a collection does.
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

    /// `diff` tries one request of each kind, so this must keep up with [`Self::endpoint`].
    fn special_names(&self) -> super::SpecialNames {
        super::SpecialNames::default()
    }

    /// The database that it serves at its root unless it is told otherwise. `None` for a backend
    /// that serves only the collections that it declares.
    fn default_database(&self) -> Option<&'static str> {
        None
    }

    /// What a request does whose path is not under a collection.
    fn elsewhere(&self, _method: &Method) -> Operation {
        Operation::Elsewhere
    }

    /// The layout of the list of resources that the backend serves above its collections, if it
    /// has one. Such a backend may have sub-resources.
    fn index_shape(&self) -> Option<&'static Shape> {
        None
    }

    /// The sub-resources in that list.
    fn sub_resources(&self, _index: &Value) -> Vec<SubResource> {
        Vec::new()
    }

    /// It must see every spelling of a join, as it is asked about unrestricted requests too.
    fn reach(&self, _path: &[&str], _: Operation, params: &Params) -> Option<Reach> {
        self.parameter(Part::Joins, params).map(|_| Reach::Join)
    }

    /// Whether the backend could serve the same thing under a path in another letter case.
    fn has_other_spellings(&self, endpoint: &Endpoint) -> bool {
        let id = endpoint.id.as_deref();
        let has_keyword =
            endpoint.depth > usize::from(id.is_some()) || id.is_some_and(|id| id.starts_with('_'));
        let mut ids = endpoint.parents.iter().map(String::as_str).chain(id);
        self.profile().ignores_case || has_keyword || ids.any(is_object_id)
    }

    /// Whether the backend is taken to read the id in a path as something other than text.
    fn casts_id(&self, _params: &Params, types: &Types) -> bool {
        (types.at(&self.fields().id)).is_some_and(|declared| declared != FieldType::String)
    }

    /// The id that a path segment stands for.
    fn decode_id(&self, segment: &str, _params: &Params) -> Result<Value, Refusal> {
        Ok(segment.into())
    }

    // Queries.

    fn part_of(&self, name: &str) -> Option<Part> {
        let found = self.profile().parameters.iter().find(|it| it.1 == name);
        found.map(|it| it.0)
    }

    /// Whether the backend itself reads this parameter. Express reads `a[b]` and `[a]` as `a`.
    fn owns_parameter(&self, name: &str) -> bool {
        let root = root_name(name);
        self.part_of(root).is_some() || self.profile().other_parameters.contains(&root)
    }

    /// The refusal of a parameter that [`Self::decode`] does not take.
    fn unexpected(&self, name: &str) -> Refusal {
        match self.owns_parameter(name) {
            true => not_allowed(name),
            false => Cause::Unenforceable.because(format!(
                "query parameter `{name}` is not allowed when the policy restricts this request; \
                 if it is harmless, add it to the upstream's `pass_parameters`"
            )),
        }
    }

    fn name_of(&self, part: Part) -> &'static str {
        let found = self.profile().parameters.iter().find(|it| it.0 == part);
        found.map_or("", |it| it.1)
    }

    /// The first value that the client gives a part, as it was sent.
    fn parameter<'a>(&self, part: Part, params: &'a Params) -> Option<&'a str> {
        let found = params.iter().find(|it| self.part_of(&it.0) == Some(part));
        found.map(|it| it.1.as_str())
    }

    /// Whether the client has sent a filter, whole or in brackets.
    fn has_filter(&self, params: &Params) -> bool {
        let mut names = params.iter().filter_map(|it| it.0.split('[').next());
        names.any(|name| self.part_of(name) == Some(Part::Filter))
    }

    /// Whether this parameter of the backend's own holds no secret. Paging is not asked about.
    fn is_loggable(&self, _name: &str, _value: Option<&str>) -> bool {
        false
    }

    /// Reads the query of a restricted request, and refuses each parameter that it does not know.
    fn decode(
        &self,
        endpoint: &Endpoint,
        params: &Params,
        nesting: usize,
    ) -> Result<DataRequest, Refusal>;

    fn encode(&self, request: DataRequest) -> Result<Encoded, Refusal> {
        encode(self, request)
    }

    /// Adds one part to a query.
    fn encode_part(&self, part: Part, value: Value, params: &mut Params) -> Result<(), Refusal> {
        params.push((self.name_of(part).to_owned(), text_of(value)));
        Ok(())
    }

    /// A filter in extended JSON, with its values as the backend takes them.
    fn encode_filter(&self, filter: Value) -> Result<Value, Refusal> {
        Ok(self.encode_value(filter))
    }

    /// The same for a stamp's value.
    fn encode_value(&self, value: Value) -> Value {
        plain_json::plain(value, plain_json::iso_8601)
    }

    /// The fields that a projection keeps without naming them.
    fn always_projected(&self) -> Vec<&'static str> {
        vec![self.fields().id.as_str()]
    }

    // The gateway's own requests.

    /// The cheapest request that tells which documents, up to `limit`, match a filter.
    fn probe(&self, limit: u64) -> DataRequest {
        list_of_ids(self.fields(), limit)
    }

    /// What to add when fetching the stored document that a request with these parameters names.
    fn prefetch_parameters(&self, _params: &Params) -> Params {
        Params::new()
    }

    fn pipelines(&self) -> Option<&'static dyn Pipelines> {
        None
    }

    /// The segment below a collection at which its indexes are served, as MongoDB describes them.
    fn indexes_at(&self) -> Option<&'static str> {
        None
    }

    // Bodies.

    /// A whole document, with the operators that the backend allows in one replaced by values.
    fn resolve_operators(&self, document: Document, _now: i64) -> Document {
        document
    }

    /// The document that the fields of a form stand for. A name may be repeated.
    fn decode_form(
        &self,
        _endpoint: &Endpoint,
        _fields: Params,
        _nesting: usize,
    ) -> Result<Document, Refusal> {
        Err(Cause::UnsupportedBody.because("a form cannot be checked here; send JSON"))
    }

    /// What a JSON body says of a file.
    fn decode_metadata(&self, body: Document) -> Result<Document, Refusal> {
        Ok(body)
    }

    /// The text parts that carry `document` beside a file upload.
    fn encode_form(&self, _endpoint: &Endpoint, _document: Document) -> Result<Params, Refusal> {
        Err(Cause::UnsupportedBody.because("a file upload cannot be checked here"))
    }

    // Answers.

    /// Where the documents are in a successful response. `batch` is the length of a posted list.
    fn shape(&self, operation: Operation, batch: Option<usize>) -> &'static Shape;

    /// The counts in the answer to a bulk write. How many documents were modified tells whether
    /// they already held the written values, so it is left out unless those are `visible`.
    fn bulk_shape(&self, _visible: bool) -> &'static Shape {
        &Shape::Object(&[], &Shape::Drop)
    }

    /// What the scalar under these keys of a write's answer tells. Lists add no key.
    fn write_result(&self, operation: Operation, keys: &[&str]) -> Option<WriteResult> {
        write_result::usual(self, operation, keys)
    }

    fn history(&self) -> Option<&'static History> {
        None
    }

    /// The document that a 404 holds, where the backend has only marked it as deleted.
    fn deleted_document(&self, _error: Value) -> Option<Document> {
        None
    }

    /// The number of matches that a list or a count reports.
    fn total(&self, _answer: &Value) -> Option<u64> {
        None
    }

    /// Whether an object is how the backend serves a value of another type, as Node does bytes and longs.
    fn is_printed_scalar(&self, object: &Document) -> bool {
        let has_only = |keys: &[&str]| {
            object.len() == keys.len() && keys.iter().all(|key| object.contains_key(*key))
        };
        has_only(&["low", "high", "unsigned"])
            || (has_only(&["type", "data"]) && object.get("type").is_some_and(|it| it == "Buffer"))
    }

    /// Whether this is a date as the backend serves them, and has lost its milliseconds.
    fn is_rounded_date(&self, _text: &str) -> bool {
        false
    }

    /// A link from the backend, whose query may repeat the gateway's filter. It gets the client's
    /// own query instead, less the choice of fields, with the page that it led to.
    fn rewrite_link(&self, href: &str, client: &Params) -> String {
        let Some((path, query)) = href.split_once('?') else {
            return href.to_owned();
        };
        let is_page = |name: &str| self.part_of(name) == Some(Part::Page);
        let page = (query.rsplit('&').next().and_then(|it| it.split_once('=')))
            .filter(|(name, page)| is_page(name) && page.parse::<u64>().is_ok())
            .map(|(name, page)| (name.to_owned(), page.to_owned()));
        let others = client
            .iter()
            .filter(|(name, value)| match self.part_of(name) {
                Some(Part::Page | Part::Projection | Part::Joins) => false,
                part => part.is_none() || !value.is_empty(),
            });
        with_query(path, &others.cloned().chain(page).collect())
    }

    /// The part of an error about a written body that quotes nothing outside `quotable`.
    fn safe_error(&self, _error: Value, _quotable: &FieldSet) -> Option<Value> {
        None
    }

    /// MongoDB's own words, where an error passes them on.
    fn error_message<'a>(&self, error: &'a Value) -> Option<&'a str> {
        error.get("message")?.as_str()
    }

    /// Whether the body of an update may have `$unset` beside the fields to set.
    fn takes_unset(&self) -> bool {
        false
    }

    /// Why an update was rejected, if another form of its body may pass.
    fn rejection(&self, _error: &Value) -> Option<UpdateRejection> {
        None
    }

    /// What a validation error says of a field; `None` if it is no such error.
    fn field_rules(&self, _error: &Value, _field: &FieldPath) -> Option<FieldRules> {
        None
    }

    /// What the schema makes of a value, by the error that a list in its place has caused. `None`
    /// if that does not tell.
    fn cast(&self, _error: &Value, _field: &FieldPath, _value: &Value) -> Option<SchemaCast> {
        None
    }
}

/// The usual encoding: a method for each operation, the id in the path, and a parameter for each
/// part. The filter comes first, as some backends drop the end of a long query.
pub(super) fn encode(
    dialect: &(impl Dialect + ?Sized),
    request: DataRequest,
) -> Result<Encoded, Refusal> {
    let restriction = all_of(request.restriction).map(|it| dialect.encode_filter(it));
    let filter = all_of(restriction.transpose()?.into_iter().chain(request.filters));
    let object = |order: Order| {
        order
            .into_iter()
            .map(|(field, direction)| (field.to_string(), direction.json()))
            .collect()
    };
    let (filter, header) = match (filter, dialect.profile().filter_header) {
        (Some(filter), Some(name)) => (None, Some(in_header(name, &filter)?)),
        (filter, _) => (filter, None),
    };
    let mut projection = request.projection;
    if let Some(field) = request.score {
        (projection.get_or_insert_default()).insert(field.to_string(), Direction::ByScore.json());
    }
    let parts = [
        (Part::Filter, filter),
        (Part::Projection, projection.map(Value::Object)),
        (Part::Sort, request.sort.map(object)),
        (Part::Hint, request.hint.map(object)),
        (
            Part::Distinct,
            request.distinct.map(|it| it.as_str().into()),
        ),
        (Part::Page, request.page.map(Value::from)),
        (Part::Skip, request.skip.map(Value::from)),
        (Part::Limit, request.limit.map(Value::from)),
    ];
    let mut params = Params::new();
    // The gateway's own requests do without what a backend has no parameter for.
    let is_named = |part| part == Part::Filter || !dialect.name_of(part).is_empty();
    for (part, value) in parts
        .into_iter()
        .filter(|it| it.1.is_some() && is_named(it.0))
    {
        value.map_or(Ok(()), |it| dialect.encode_part(part, it, &mut params))?;
    }
    params.extend(request.other);
    let id = request.endpoint.id.as_deref();
    Ok(Encoded {
        method: match request.endpoint.operation {
            Operation::Insert => Method::POST,
            Operation::Replace(_) => Method::PUT,
            Operation::Update(_) | Operation::UpdateMany => Method::PATCH,
            Operation::Delete | Operation::DeleteMany => Method::DELETE,
            _ => Method::GET,
        },
        path: id.map_or_else(String::new, |id| {
            ["/", &Cow::from(utf8_percent_encode(id, NON_ALPHANUMERIC))].concat()
        }),
        params,
        header,
        body: request.body,
    })
}

/// As JSON in ASCII, since servers read other bytes of a header in different ways.
fn in_header(name: &str, filter: &Value) -> Result<(HeaderName, HeaderValue), Refusal> {
    let escaped = |it: char| match it {
        ' '..='~' => it.to_string(),
        _ => it
            .encode_utf16(&mut [0; 2])
            .iter()
            .map(|unit| format!("\\u{unit:04x}"))
            .collect(),
    };
    let text: String = filter.to_string().chars().map(escaped).collect();
    let header = name.try_into().ok().zip(text.try_into().ok());
    header.ok_or_else(|| Cause::Unenforceable.because("the filter does not fit in a header"))
}

pub(super) fn list_of_ids(fields: &SystemFields, limit: u64) -> DataRequest {
    DataRequest {
        projection: Some(Document::from_iter([(fields.id.to_string(), 1.into())])),
        limit: Some(limit),
        ..DataRequest::new(Endpoint::bare(Operation::List))
    }
}
