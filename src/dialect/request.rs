//! A request for data, in terms common to all backends.

use http::Method;
use serde_json::Value;

use super::endpoint::Endpoint;
use super::params::Params;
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
    /// Whether it asks for referenced documents to be joined in. That is never encoded.
    pub has_joins: bool,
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

/// Fields with their directions, 1 or -1.
pub type Order = Vec<(FieldPath, i8)>;

/// The part of a [`DataRequest`] that a query parameter gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    pub body: Option<Value>,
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
        let sort = self.sort.iter().flatten().map(|it| (Part::Sort, &it.0));
        let hint = self.hint.iter().flatten().map(|it| (Part::Hint, &it.0));
        (sort.chain(hint)).chain(self.distinct.iter().map(|field| (Part::Distinct, field)))
    }
}
