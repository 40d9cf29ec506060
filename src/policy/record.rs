//! A policy as a set of records, each of which can be named, stored and replaced on its own.

use std::fmt;
use std::sync::Arc;

use serde_json::Value;

use crate::document::Packed;

/// The keys of a policy file, in an order in which a record follows those that it can refer to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum RecordKind {
    Lookups,
    Acl,
    Roles,
    Models,
    Permissions,
    Users,
    Tools,
    Revocations,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RecordKey {
    pub kind: RecordKind,
    pub id: String,
    /// Whose user or tool it is. Empty for the other kinds.
    pub issuer: String,
}

#[derive(Clone, Debug)]
pub struct Record {
    pub key: RecordKey,
    /// As a policy file has it, except that a model is `{_id, groups}`.
    pub body: Packed,
    /// The file that holds it. Such a record cannot be changed while the gateway runs.
    pub file: Option<Arc<str>>,
}

/// A record's new body, or `None` for its removal.
pub type Edit<Body = Value> = (RecordKey, Option<Body>);

impl RecordKind {
    pub const ALL: [Self; 8] = [
        Self::Lookups,
        Self::Acl,
        Self::Roles,
        Self::Models,
        Self::Permissions,
        Self::Users,
        Self::Tools,
        Self::Revocations,
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    pub fn names() -> [&'static str; 8] {
        Self::ALL.map(Self::name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Lookups => "lookups",
            Self::Acl => "acl",
            Self::Roles => "roles",
            Self::Models => "models",
            Self::Permissions => "permissions",
            Self::Users => "users",
            Self::Tools => "tools",
            Self::Revocations => "revocations",
        }
    }

    /// The member of a record that holds its id.
    pub fn id_field(self) -> &'static str {
        match self {
            Self::Permissions => "id",
            _ => "_id",
        }
    }

    /// Where JXP and reeeductio have it. A document of theirs may have another `_id`.
    pub fn foreign_id_field(self) -> Option<&'static str> {
        match self {
            Self::Roles => Some("role_id"),
            Self::Users => Some("user_id"),
            Self::Tools => Some("tool_id"),
            _ => None,
        }
    }

    pub fn is_account(self) -> bool {
        matches!(self, Self::Users | Self::Tools)
    }
}

impl RecordKey {
    pub fn new(kind: RecordKind, id: impl Into<String>) -> Self {
        Self {
            kind,
            id: id.into(),
            issuer: String::new(),
        }
    }
}

impl fmt::Display for RecordKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.kind.name(), self.id)
    }
}

/// The text that a loader reads as a name: a string, a number or an extended JSON id.
pub fn name_in(value: &Value) -> Option<&str> {
    match value {
        Value::String(text) => Some(text),
        Value::Number(number) => Some(number.as_str()),
        Value::Object(object) if object.len() == 1 => ["$oid", "$numberInt", "$numberLong"]
            .iter()
            .find_map(|wrapper| object.get(*wrapper)?.as_str()),
        _ => None,
    }
}

/// The names under `field`, which may hold one or a list.
pub fn names_in(body: &Value, field: &str) -> Vec<String> {
    let values = match body.get(field) {
        Some(Value::Array(values)) => values.as_slice(),
        other => other.map(std::slice::from_ref).unwrap_or_default(),
    };
    values.iter().filter_map(name_in).map(Into::into).collect()
}
