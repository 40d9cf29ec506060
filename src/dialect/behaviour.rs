//! How backends differ in what they do, as opposed to how they spell it.

use super::fields::SystemFields;
use super::request::Part;
use crate::document::{Casts, Reading, Shape, Syntax};

/// All that is known of a backend without looking at a request.
#[derive(Clone, Debug)]
pub struct Profile {
    /// As `gateway.toml` has it.
    pub name: &'static str,
    pub typing: Typing,
    /// Of a JSON body.
    pub syntax: Syntax,
    pub find_by: FindBy,
    /// Whether `/Orders` may be served as `/orders`.
    pub ignores_case: bool,
    /// The query parameters and what they give. Of several names, the first is the one to send.
    pub parameters: &'static [(Part, &'static str)],
    /// The backend's other parameters. No setting lets one of them pass unread.
    pub other_parameters: &'static [&'static str],
    /// Those that only say where and how the database is used. They always pass unread.
    pub session_parameters: &'static [&'static str],
    /// The header that carries the filter in the place of a parameter. No client may send it.
    pub filter_header: Option<&'static str>,
    /// The headers with which a request calls code that may reach any collection.
    pub side_door_headers: &'static [&'static str],
    pub fields: SystemFields,
    pub writes: Writes,
    /// `None` for a backend without collections.
    pub filtering: Option<Filtering>,
}

/// What happens to values between the HTTP API and MongoDB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Typing {
    /// Nothing: filters and documents are extended JSON, and reach MongoDB as they are.
    Exact,
    /// A schema casts what is sent, and documents are served without their types. The gateway then
    /// tests each document itself.
    Cast(Casts),
}

impl Typing {
    pub fn is_exact(self) -> bool {
        self == Self::Exact
    }

    /// How to read a document that the backend serves.
    pub fn stored(self) -> Reading {
        match self {
            Self::Exact => Reading::Exact,
            Self::Cast(_) => Reading::Rendered,
        }
    }

    /// How to read a document that the backend is sent.
    pub fn incoming(self) -> Reading {
        match self {
            Self::Exact => Reading::Exact,
            Self::Cast(casts) => Reading::Incoming(casts),
        }
    }
}

/// Where a backend applies a filter. Every one that has filters applies them to lists.
#[derive(Clone, Debug)]
pub struct Filtering {
    pub on_read_by_id: bool,
    /// In one step with the write, so that no other can come between.
    pub on_write_by_id: bool,
    pub on_bulk_delete: bool,
    /// Whether it may serve fewer documents than a list asks for, although more match.
    pub shortens_pages: bool,
    /// Whether a schema's setters, such as `lowercase`, also change the values in a filter.
    pub runs_setters: bool,
    /// Whether its routes are the app's own code, or the operator has described its layout. The
    /// gateway then tests that layout, and passes on less of an answer.
    pub is_described: bool,
    /// `None` if the types of a filter's values are known to reach MongoDB.
    pub lost_types: Option<LostTypes>,
    pub advice: Advice,
}

/// The values that a filter carries as text, which the backend may or may not cast back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LostTypes {
    /// Those that JSON lacks, such as ObjectIds and dates.
    BeyondJson,
    All,
}

/// The settings that can cause each fault. Each completes a sentence that starts with "check".
#[derive(Clone, Debug)]
pub struct Advice {
    pub wrong_layout: &'static str,
    pub ignored_filter: &'static str,
    pub rejected_filter: &'static str,
    pub rejected_pattern: &'static str,
    pub long_url: &'static str,
    /// The setting that makes the backend join documents in by itself.
    pub joins: &'static str,
    /// `None` if dates in a filter are read in the same way whatever the settings.
    pub unread_date: Option<&'static str>,
    /// `None` if a filter can name a UUID that is stored as binary.
    pub binary_uuid: Option<&'static str>,
}

/// How a backend serves the versions of a document.
#[derive(Debug)]
pub struct History {
    /// The fields that hold a version's number, and that of the document's latest.
    pub number: &'static str,
    pub latest: &'static str,
    /// Of a list of versions.
    pub shape: &'static Shape,
}

/// How a backend applies a write.
#[derive(Clone, Copy, Debug)]
pub struct Writes {
    pub style: UpdateStyle,
    pub nesting: Nesting,
    pub versions: Versions,
    /// Whether it answers with the stored document.
    pub returns_document: bool,
    /// Whether it silently drops a key that its schema lacks.
    pub drops_unknown_keys: bool,
    /// Whether it takes a request with no body for an empty document.
    pub takes_no_body: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpdateStyle {
    /// MongoDB's update operators; a plain key sets the whole value.
    Operators,
    /// Nested objects are merged into the stored ones.
    Merge,
}

/// How an update that merges can name a member of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nesting {
    /// Only inside its object, which the backend validates and fills with defaults as a whole.
    Objects,
    /// Also by a dotted key.
    ObjectsOrPaths,
    /// The app's own code decides, and may take a dotted key or not.
    Unknown,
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
pub enum SchemaCast {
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

/// How a write is made conditional on the version of the document that the gateway checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Versions {
    /// The filter of a write can name this field, which holds the version.
    InFilter(&'static str),
    /// The backend checks `If-Match` atomically. Documents may repeat their ETag in a field.
    IfMatch(Option<&'static str>),
    /// It cannot be, and ETags are only a hash of the unmasked response.
    Unversioned,
}

impl Versions {
    pub fn field(self) -> Option<&'static str> {
        match self {
            Self::InFilter(field) => Some(field),
            Self::IfMatch(field) => field,
            Self::Unversioned => None,
        }
    }
}

/// Why a backend rejected an update that may pass in another form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpdateRejection {
    /// The backend replaces nested objects.
    NotMerged,
    /// It comes from the app's own code, which may take no key that it does not know.
    ByMiddleware,
    /// The backend has no route for PATCH.
    NoPatch,
}

/// What the last segment of a document's path is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FindBy {
    Id,
    /// The id, and also another field if the backend is set up with one.
    IdAndField,
    /// The id, unless the backend is set up with another field.
    IdOrField,
}
