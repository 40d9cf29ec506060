//! What a URL, query and body mean to each backend, and how to say a filter to it. Pure.
//!
//! A backend is one file that implements [`Dialect`], and a row in [`ALL`].

mod endpoint;
mod eve;
mod eve_schema;
mod eve_text;
mod listing;
mod mount;
mod named;
mod params;
mod plain;
mod python;
mod query;
mod render;
mod restheart;
mod restify;

use http::Method;
use serde_json::Value;

pub use endpoint::{Endpoint, Existence, Operation, Pipeline, SideDoor};
pub use listing::{Advice, Listing, Matches};
pub use mount::{Mount, Mounted};
pub use named::NamedFields;
pub use params::{Params, has_escape, parse_params, percent_decode};
pub use query::{Parameter, Query};

use crate::document::{Document, FieldPath, FieldSet, Reading, Shape, Syntax};
use crate::refusal::{Cause, Refusal};

pub const NAMES: [&str; 4] = ["restheart", "eve", "restify", "http"];
const ALL: [&dyn Dialect; 4] = [
    &restheart::Restheart,
    &eve::Eve,
    &restify::Restify,
    &plain::Plain,
];

pub fn named(name: &str) -> Option<&'static dyn Dialect> {
    ALL.into_iter()
        .find(|dialect| dialect.traits().name == name)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// The backend replaces nested objects.
    NotMerged,
    /// It comes from the app's own code, which may take no key that it does not know.
    ByMiddleware,
}

/// The defaults suit a backend that lacks the feature.
pub trait Dialect: std::fmt::Debug + Sync {
    fn traits(&self) -> &'static Traits;

    /// `None` for a backend without collections.
    fn listing(&self) -> Option<&'static Listing> {
        None
    }

    /// How an update that merges can name a member of an object.
    fn nesting(&self) -> Nesting {
        Nesting::Objects
    }

    /// Why an update was rejected, if another form of its body may pass.
    fn rejection(&self, _error: &Value) -> Option<Rejection> {
        None
    }

    /// What a validation error says of a field; `None` if it is no such error.
    fn field_rules(&self, _error: &Value, _field: &FieldPath) -> Option<FieldRules> {
        None
    }

    /// What the schema makes of a value, by the error that a list in its place has caused. `None`
    /// if that does not tell.
    fn cast(&self, _error: &Value, _field: &FieldPath, _value: &Value) -> Option<Cast> {
        None
    }

    /// What a request at or below a collection does.
    fn endpoint(
        &self,
        method: &Method,
        at: &Mounted<'_>,
        params: &Params,
    ) -> Result<Endpoint, Refusal>;

    /// What a request does whose path is not under a collection.
    fn elsewhere(&self, _method: &Method) -> Operation {
        Operation::Elsewhere
    }

    /// How the request reaches into collections other than its own, if it does.
    fn side_door(&self, path: &[&str], params: &Params) -> Option<SideDoor>;

    /// Reads the query of a limited request. This is the allowlist of parameters.
    fn parameters(
        &self,
        operation: Operation,
        params: &Params,
        nesting: usize,
    ) -> Result<Vec<Parameter>, Refusal>;

    /// A policy's filter, as the backend must be told it.
    fn encode_filter(&self, filter: Value) -> Result<Value, Refusal>;

    /// The policy's filter and the client's, in a form in which the backend's own checks still find
    /// the client's fields.
    fn expose_to_guards(&self, both: Value, _client: &[Value]) -> Value {
        both
    }

    /// A stamp's value, as the backend must be told it.
    fn encode_value(&self, value: Value) -> Value;

    /// Tells the backend whether a write is to update or to insert, where the client could choose.
    fn encode_existence(&self, _params: &mut Params, _existence: Existence) {}

    /// The `_id` that a path segment stands for.
    fn id(&self, segment: &str, _params: &Params) -> Result<Value, Refusal> {
        Ok(segment.into())
    }

    /// Whether [`Self::bind_pipeline`] depends on the pipeline's definition for this caller.
    fn needs_definition(&self, _pipeline: &Pipeline, _user: &Document) -> bool {
        false
    }

    /// The query of a pipeline, in which only the gateway can say who is calling. `definitions` is
    /// `None` where they were not asked for.
    fn bind_pipeline(
        &self,
        params: &Params,
        _pipeline: &Pipeline,
        _definitions: Option<&Document>,
        _user: &Document,
        _nesting: usize,
    ) -> Result<Params, Refusal> {
        Ok(params.clone())
    }

    /// Where the documents are in a successful response. `batch` is the length of a posted list.
    fn shape(&self, operation: Operation, batch: Option<usize>) -> &'static Shape;

    /// The counts in the answer to a bulk write. How many documents were modified tells whether
    /// they already held the written values, so it is left out unless those are `visible`.
    fn counts(&self, _visible: bool) -> &'static Shape {
        &Shape::Object(&[], &Shape::Drop)
    }

    /// A whole document with the operators that the backend allows in one worked out.
    fn settle(&self, document: Document, _now: i64) -> Document {
        document
    }

    /// The document that the fields of a form stand for.
    fn read_form(
        &self,
        _endpoint: &Endpoint,
        _fields: Params,
        _nesting: usize,
    ) -> Result<Document, Refusal> {
        Err(Cause::UnsupportedBody.because("a form cannot be checked here; send JSON"))
    }

    /// The text parts that carry `document` beside a file upload.
    fn write_form(&self, _endpoint: &Endpoint, _document: Document) -> Result<Params, Refusal> {
        Err(Cause::UnsupportedBody.because("a file upload cannot be checked here"))
    }

    /// The part of an error about a written body that quotes nothing outside `quotable`.
    fn safe_error(&self, _error: Value, _quotable: &FieldSet) -> Option<Value> {
        None
    }
}

#[derive(Debug)]
pub struct Traits {
    pub name: &'static str,
    /// The query parameter that takes a filter.
    pub filter_parameter: Option<&'static str>,
    /// Whether the backend hands a filter to MongoDB as it is, on by-id requests too. If not, the
    /// gateway tests each document itself.
    pub exact_filters: bool,
    /// Whether deleting from a collection heeds the filter.
    pub filters_bulk_delete: bool,
    /// Whether `/Orders` may be served as `/orders`.
    pub ignores_case: bool,
    pub lookups: Lookups,
    /// The query parameter that says which type the id in the path has.
    pub id_type_parameter: Option<&'static str>,
    /// How to read the documents that the backend sends, and those that it is sent.
    pub stored: Reading,
    pub incoming: Reading,
    pub syntax: Syntax,
    pub updates: UpdateStyle,
    /// How the backend makes a write conditional on the version that the gateway saw.
    pub versions: Versions,
    /// Added to a lookup, so that stored values come back with their types.
    pub lookup_parameters: &'static [(&'static str, &'static str)],
    /// Fields that the backend maintains. They are left out of every body that is forwarded.
    pub bookkeeping: &'static [&'static str],
    /// Fields in a document that belong to the protocol. A list of visible fields includes them.
    pub protocol_fields: NamedFields,
    /// Fields that the backend derives from others, and so are hidden whenever anything is.
    pub derived_fields: NamedFields,
    /// Fields that a client's including projection keeps without naming them.
    pub always_projected: &'static [&'static str],
}

/// Whether the backend can be set to find a document by a field other than `_id`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookups {
    Never,
    BesideId,
    InsteadOfId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpdateStyle {
    /// MongoDB's update operators; a plain key sets the whole value.
    Operators,
    /// Nested objects are merged into the stored ones.
    Merge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nesting {
    /// Only inside its object, which the backend validates and fills with defaults as a whole.
    Objects,
    /// Also by a dotted key.
    ObjectsOrPaths,
}

/// What a backend's schema says about one field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FieldRules {
    pub is_read_only: bool,
    /// The value was not taken, for any reason.
    pub is_rejected: bool,
    /// It is not among the field's allowed values.
    pub is_unlisted: bool,
}

/// What a backend's schema makes of a value that it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cast {
    /// It has no type for it, so JSON's is stored.
    Untyped,
    /// Text is stored as this BSON type.
    To(&'static str),
    /// It is stored as it was served, or rejected.
    Keeps,
    /// It does not fit, and is stored as another value or type.
    Changes,
    /// It goes through the app's own function.
    Coerces,
}

/// What a backend does with a nested object in an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// Its members are merged into the stored object.
    Deep,
    /// It replaces the stored object.
    Shallow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Versions {
    /// The filter of a write can name this field, which holds the document's version.
    InFilter(&'static str),
    /// The backend checks the client's `If-Match` atomically.
    IfMatch,
    /// It cannot, and its ETags are only a hash of the unmasked response.
    Unversioned,
}

impl Traits {
    /// Whether the backend adds this top-level field to documents by itself.
    pub fn is_own_field(&self, key: &str) -> bool {
        key == "_id"
            || self.bookkeeping.contains(&key)
            || self.protocol_fields.these().child(key).is_all()
    }

    /// Whether the gateway must be able to evaluate every filter that it sends to this backend.
    pub fn needs_matcher(&self) -> bool {
        self.filter_parameter.is_some() && !self.exact_filters
    }
}
