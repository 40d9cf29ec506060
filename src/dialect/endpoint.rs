//! What a request does, as far as its method and path say. Every request is decoded this far.

use super::mount::Mounted;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Endpoint {
    pub operation: Operation,
    pub db: Option<String>,
    pub collection: Option<String>,
    pub id: Option<String>,
    /// For a sub-resource, the segments between the mount and its own name, such as `people` and an id.
    pub parents: Vec<String>,
    /// How many segments of the path lie below the collection.
    pub depth: usize,
    /// Whether the client chose between insert, update and upsert.
    pub write_mode: bool,
    /// In a file bucket, the field under which the backend stores what the client sends.
    pub stored_under: Option<&'static str>,
    pub pipeline: Option<StoredPipeline>,
}

/// An aggregation or a change stream that the backend has stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredPipeline {
    pub name: String,
    pub is_stream: bool,
    /// The segment below the collection at which its definition is served.
    pub defined_at: &'static str,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Operation {
    List,
    Count,
    Read,
    /// A document with its nested values left out. It is decided as the document's own path.
    Outline,
    /// The bytes of a file.
    Contents,
    /// An aggregation or change stream that is defined on the server.
    Pipeline,
    Insert,
    Replace(Existence),
    Update(Existence),
    Delete,
    UpdateMany,
    DeleteMany,
    /// Changes or describes a database, a collection or its indexes.
    Manage,
    /// Among the data, but nothing that the dialect knows.
    #[default]
    Unknown,
    /// A route of the backend that is not under any collection.
    Elsewhere,
    /// Any JSON API: the body and the response are plain JSON.
    Plain,
    /// A route that the operator marked as a custom handler.
    Handler,
}

/// What a write needs of the document that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Existence {
    Present,
    Absent,
    Either,
}

/// What a request can do to collections other than its own, by a join or a service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// It reads the documents that those of its answer refer to.
    Join,
    Read,
    Write,
}

/// All that a dialect's `endpoint` tells apart, besides methods and the length of a path.
#[derive(Clone, Copy, Debug, Default)]
pub struct SpecialNames {
    /// Each kind of collection that is not an ordinary one, with names that it may have.
    pub collections: &'static [&'static [&'static str]],
    /// Paths below a collection. An empty segment is any.
    pub below: &'static [&'static [&'static str]],
    /// Queries that change what a write does.
    pub write_modes: &'static [&'static str],
}

impl Endpoint {
    pub fn at(at: &Mounted<'_>, operation: Operation) -> Self {
        let by_id = matches!(
            operation,
            Operation::Read
                | Operation::Outline
                | Operation::Contents
                | Operation::Replace(_)
                | Operation::Update(_)
                | Operation::Delete
        );
        Self {
            db: at.db.map(str::to_owned),
            collection: Some(at.collection.to_owned()),
            id: at
                .below
                .first()
                .filter(|_| by_id)
                .map(|id| (*id).to_owned()),
            depth: at.below.len(),
            ..Self::bare(operation)
        }
    }

    pub fn bare(operation: Operation) -> Self {
        Self {
            operation,
            ..Self::default()
        }
    }

    pub fn collection_name(&self) -> &str {
        self.collection.as_deref().unwrap_or_default()
    }
}

impl Operation {
    /// Whether it is one of the dialect's routes for a collection's documents.
    pub fn is_on_documents(self) -> bool {
        use Operation::{Elsewhere, Handler, Manage, Plain, Unknown};
        !matches!(self, Elsewhere | Handler | Manage | Plain | Unknown)
    }

    /// Whether the route is the backend's own code, and not one of its routes for documents.
    pub fn is_plain(self) -> bool {
        matches!(self, Self::Plain | Self::Handler)
    }
}
