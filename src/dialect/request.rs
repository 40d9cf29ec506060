//! A request for data, in terms common to all backends.

use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::{Value, json};

use super::endpoint::Endpoint;
use super::params::{Params, with_query};
use crate::document::{Document, FieldPath};

#[derive(Clone, Debug, Default)]
pub struct DataRequest {
    /// The operation, the collection and the id.
    pub endpoint: Endpoint,
    /// The gateway's filter, in extended JSON.
    pub restriction: Option<Value>,
    /// The client's filters, with their values as the backend takes them. All must match.
    pub filters: Vec<Value>,
    pub sort: Option<Order>,
    /// The keys of the index to use.
    pub hint: Option<Order>,
    pub projection: Option<Document>,
    /// Asks for the values of this field instead of documents.
    pub distinct: Option<FieldPath>,
    /// Asks for the score of a text search in this field.
    pub score: Option<FieldPath>,
    /// They are never encoded, as the gateway makes them itself.
    pub joins: Vec<Join>,
    /// Asks for earlier versions of a document.
    pub version: Option<Version>,
    pub limit: Option<u64>,
    pub page: Option<u64>,
    pub skip: Option<u64>,
    /// Parameters that reveal nothing, such as those that choose the answer's format.
    pub other: Params,
    /// `None` until the body has been checked, and for one that is passed on unread.
    pub body: Option<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    Number(u64),
    All,
    /// The first, and what each later one changed.
    Changes,
}

/// Asks for the referenced documents in the place of a field's references.
#[derive(Clone, Debug)]
pub struct Join {
    pub field: FieldPath,
    /// The filters, sort, projection and joins of those documents. The limit is on each list.
    pub query: DataRequest,
}

pub type Order = Vec<(FieldPath, Direction)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Ascending,
    Descending,
    /// The best match of a text search first. The field is only a label then.
    ByScore,
}

/// The part of a [`DataRequest`] that a query parameter gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Part {
    Filter,
    Sort,
    Hint,
    Projection,
    Distinct,
    Joins,
    Version,
    Limit,
    Page,
    Skip,
    /// Asks for the number of matches beside a list.
    Total,
}

/// A [`DataRequest`] as HTTP.
#[derive(Debug)]
pub struct Encoded {
    pub method: Method,
    /// What follows the collection's path, percent-encoded.
    pub path: String,
    pub params: Params,
    /// The filter, where a header carries it.
    pub header: Option<(HeaderName, HeaderValue)>,
    pub body: Option<Value>,
}

impl Encoded {
    /// The path with this query. It also sets the header, without which the request would lack its filter.
    pub fn target(&self, path: &str, headers: &mut HeaderMap) -> String {
        if let Some((name, value)) = self.header.clone() {
            headers.insert(name, value);
        }
        with_query(path, &self.params)
    }
}

impl DataRequest {
    pub fn new(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            ..Self::default()
        }
    }

    /// Each field whose values the order or the contents of the answer reveal, filters aside.
    pub fn revealed_fields(&self) -> impl Iterator<Item = (Part, &FieldPath)> {
        let sort = self.sort.iter().flatten();
        let sort = (sort.filter(|it| it.1 != Direction::ByScore)).map(|it| (Part::Sort, &it.0));
        let hint = self.hint.iter().flatten().map(|it| (Part::Hint, &it.0));
        (sort.chain(hint)).chain(self.distinct.iter().map(|field| (Part::Distinct, field)))
    }
}

impl Join {
    pub fn on(field: FieldPath) -> Self {
        Self {
            field,
            query: DataRequest::default(),
        }
    }
}

impl Direction {
    /// As MongoDB spells it.
    pub fn json(self) -> Value {
        match self {
            Self::Ascending => 1.into(),
            Self::Descending => (-1).into(),
            Self::ByScore => json!({"$meta": "textScore"}),
        }
    }
}
