//! What the policy is asked about one request.

use std::net::{Ipv4Addr, SocketAddr};

use http::Version;

use super::{Actions, LookupSets};
use crate::document::{Casts, FieldPath, Types};
use crate::predicate::{BodyView, RequestView};

#[derive(Clone, Copy)]
pub struct AccessRequest<'a> {
    pub http: RequestView<'a>,
    pub protocol: Version,
    /// The gateway's own end of the connection.
    pub local: SocketAddr,
    /// What the request does. An upsert is both a create and an update.
    pub actions: Actions,
    pub kind: ResourceKind,
    pub db: Option<&'a str>,
    pub collection: Option<&'a str>,
    pub id: Option<&'a str>,
    /// The field that holds a document's id.
    pub id_field: &'a FieldPath,
    /// Where a document keeps what clients write, if it is a file's.
    pub stored_under: Option<&'a str>,
    /// The public path of the collection, where there is one, else the request's own.
    pub collection_path: &'a str,
    /// The public path under which all of this upstream's collections lie.
    pub root: &'a str,
    /// What the request can do to other collections, out of the gateway's sight.
    pub reaches: Actions,
    /// Whether it asks for joins, which the gateway can make in the backend's place.
    pub may_get_joins: bool,
    /// The segments before a sub-resource's name, among which are the ids of its parents.
    pub parents: &'a [String],
    /// Whether the backend may serve any collection under this name. Every deny then counts, and no
    /// grant on one collection does.
    pub may_be_alias: bool,
    pub write_mode: bool,
    /// Whether the backend ignores the case of a collection's name.
    pub ignores_case: bool,
    /// Whether it ignores the case of any part of this path.
    pub other_spellings: bool,
    /// Whether it may read the id as a number.
    pub casts_id: bool,
    /// What is declared about the collection's fields.
    pub types: &'a Types,
    /// How the backend casts a body, if it does.
    pub casts: Option<Casts>,
    /// The client's own filter, as sent.
    pub filter: Option<&'a str>,
    /// `None` if no lookup can be made, so that each counts as a missing variable.
    pub lookups: Option<&'a LookupSets>,
    /// Milliseconds since 1970.
    pub now: i64,
}

impl<'a> AccessRequest<'a> {
    /// A request for a route with no collection behind it, and with nothing but a method and a path.
    pub fn bare(method: &'a str, path: &'a str) -> Self {
        Self {
            http: RequestView::bare(method, path),
            protocol: Version::HTTP_11,
            local: (Ipv4Addr::LOCALHOST, 0).into(),
            actions: Actions::empty(),
            kind: ResourceKind::Route,
            db: None,
            collection: None,
            id: None,
            id_field: const { &FieldPath::id() },
            stored_under: None,
            collection_path: path,
            root: "",
            reaches: Actions::empty(),
            may_get_joins: false,
            parents: &[],
            may_be_alias: false,
            write_mode: false,
            ignores_case: false,
            other_spellings: false,
            casts_id: false,
            types: Types::none(),
            casts: None,
            filter: None,
            lookups: None,
            now: 0,
        }
    }

    pub fn is_about(&self, collection: &str) -> bool {
        self.collection.is_some_and(|own| {
            own == collection || (self.ignores_case && own.eq_ignore_ascii_case(collection))
        })
    }

    /// The plain GETs whose ACL rule says what a write's response may show, the closest first.
    pub fn plain_reads(self) -> impl Iterator<Item = Self> {
        let own_path = (self.kind != ResourceKind::Bulk).then_some(self.http.path);
        (own_path.into_iter().chain([self.collection_path])).map(move |path| Self {
            http: RequestView {
                method: "GET",
                path,
                raw_query: "",
                query: &[],
                body: BodyView::Absent,
                ..self.http
            },
            actions: Actions::READ,
            filter: None,
            // A plain GET needs none of the flags that the write does.
            kind: ResourceKind::Documents,
            write_mode: false,
            ..self
        })
    }

    /// Whether it is known only to add documents. Outside a collection, a POST is not.
    pub fn is_insert(&self) -> bool {
        self.actions == Actions::CREATE && self.kind == ResourceKind::Documents
    }

    /// Whether a filter or the body, not the path, says which documents the request changes.
    pub fn changes_unnamed_documents(&self) -> bool {
        self.kind == ResourceKind::Bulk
            || (self.kind == ResourceKind::Documents
                && self.id.is_none()
                && self.actions.contains(Actions::UPDATE))
    }

    /// Some backends take a POST to a document as an update. It needs a rule for PATCH, because
    /// rules for POST are written with creates in mind.
    pub fn as_granted(mut self) -> Self {
        if self.http.method == "POST" && self.id.is_some() && self.actions == Actions::UPDATE {
            self.http.method = "PATCH";
        }
        self
    }
}

/// The kind of resource that a request is for. It decides which models can grant the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResourceKind {
    Documents,
    /// A write to all the documents that match a filter.
    Bulk,
    /// A database, a collection or its indexes.
    Management,
    /// An unrecognised endpoint of the backend, which could expose any collection.
    Unknown,
    /// A custom handler, whose response holds documents of the collection.
    Handler,
    /// A route with no collection behind it.
    Route,
}

impl ResourceKind {
    /// Whether the gateway knows how the request reads or changes a collection's documents.
    pub fn has_documents(self) -> bool {
        matches!(self, Self::Documents | Self::Bulk)
    }
}
