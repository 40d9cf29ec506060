//! Where an ACL rule comes from, which decides its place in RESTHeart's order.

use serde_json::Value;

use super::name_in;

/// Which of RESTHeart's two authorizers would read a rule, and what that one sorts it by.
#[derive(Clone, Debug)]
pub enum AclSource {
    /// The position counts through all the files.
    File {
        position: usize,
    },
    Collection(Box<CollectionSortKey>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CollectionSortKey {
    pub(super) priority: BsonKey,
    pub(super) id: BsonKey,
}

/// A value, in MongoDB's order of types.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum BsonKey {
    Missing,
    Number(i64),
    Text(Box<str>),
    ObjectId(Box<str>),
    Max,
}

impl AclSource {
    /// For a rule of the store or of an export, with its `priority` and `_id` as they are written.
    pub(super) fn collection(priority: Option<(&Value, i64)>, id: Option<&Value>) -> Self {
        let priority = match priority {
            None => BsonKey::Missing,
            Some((Value::String(text), _)) => BsonKey::Text(text.as_str().into()),
            Some((_, number)) => BsonKey::Number(number),
        };
        let id = id.map_or(BsonKey::Missing, BsonKey::of_id);
        Self::Collection(Box::new(CollectionSortKey { priority, id }))
    }

    pub fn is_collection(&self) -> bool {
        matches!(self, Self::Collection(_))
    }
}

impl BsonKey {
    fn of_id(id: &Value) -> Self {
        let name = name_in(id).unwrap_or_default();
        match name.parse() {
            _ if id.get("$oid").is_some() => Self::ObjectId(name.to_ascii_lowercase().into()),
            Ok(number) if !id.is_string() => Self::Number(number),
            _ => Self::Text(name.into()),
        }
    }
}
