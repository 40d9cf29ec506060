//! What a write did, for its line in the log: the collection, the ids and the names of the fields.
//!
//! It is read off the bodies as they pass, in bounded memory, so it is the same for a request that
//! is checked, one that passes unchanged and one in shadow mode. Reading never fails a body.

mod answer;
mod json;
mod seen;
mod sent;
mod summary;
mod tap;

use std::sync::{Arc, OnceLock};

use http::{HeaderMap, StatusCode};
use hyper::body::Body as _;

use self::seen::{Names, Shared};
use crate::config::UpstreamConfig;
use crate::dialect::{Dialect, Endpoint, Operation, Params};
use crate::document::FieldPath;
use crate::enforce::Permit;
use crate::net::Body;

pub use summary::WriteSummary;

/// What a write's method and URL say.
pub struct WriteTarget<'a> {
    pub upstream: &'a UpstreamConfig,
    pub endpoint: &'a Endpoint,
    pub params: &'a Params,
}

pub struct WriteAudit {
    dialect: &'static dyn Dialect,
    endpoint: Endpoint,
    /// Whether the last segment of a document's path may be another field than its id.
    has_lookup_fields: bool,
    casts_id: bool,
    /// The query of a bulk write.
    bulk_params: Params,
    /// `None` if there is no body, or it holds no fields.
    sent: Option<Shared>,
    forwarded: OnceLock<Forwarded>,
}

struct Forwarded {
    /// The policy's stamps, and the checked body, which tells those that applied.
    stamps: Option<(Vec<FieldPath>, Shared)>,
    ids_in_filter: Names,
    answer: Arc<OnceLock<SeenAnswer>>,
}

struct SeenAnswer {
    status: StatusCode,
    id_in_location: Option<String>,
    body: Shared,
}

impl WriteAudit {
    /// Also returns the body to go on with. There is no audit of a route that holds no documents.
    pub fn begin(
        target: &WriteTarget<'_>,
        headers: &HeaderMap,
        body: Body,
    ) -> (Option<Self>, Body) {
        let (config, endpoint) = (target.upstream, target.endpoint);
        let (dialect, collection) = (config.dialect, endpoint.collection_name());
        if dialect.filtering().is_none() || endpoint.operation == Operation::Elsewhere {
            return (None, body);
        }
        let mut audit = Self {
            dialect,
            endpoint: endpoint.clone(),
            has_lookup_fields: !config.lookup_fields(collection).is_empty(),
            casts_id: dialect.casts_id(target.params, config.types(collection)),
            bulk_params: Params::new(),
            sent: None,
            forwarded: OnceLock::new(),
        };
        if audit.is_bulk() {
            audit.bulk_params.clone_from(target.params);
        }
        if body.is_end_stream() || audit.is_delete() {
            return (Some(audit), body);
        }
        let found = audit.sent.insert(Shared::default()).clone();
        let body = sent::watch(body, headers, &audit, found);
        (Some(audit), body)
    }

    /// Call it just before the write is sent. `held` is dropped once the answer has been read.
    pub fn follow(
        &self,
        mut permit: Permit,
        stamps: Vec<FieldPath>,
        held: impl Send + Sync + Unpin + 'static,
    ) -> Permit {
        let stamps = (!stamps.is_empty()).then(|| {
            let found = Shared::default();
            permit.watch_body(|headers, body| sent::watch(body, headers, self, found.clone()));
            (stamps, found)
        });
        let forwarded = self.forwarded.get_or_init(|| Forwarded {
            stamps,
            ids_in_filter: self.ids_in_filter(),
            answer: Arc::default(),
        });
        let (answer, dialect) = (Arc::clone(&forwarded.answer), self.dialect);
        let endpoint = self.endpoint.clone();
        permit
            .observed_by(move |response| answer::watch(response, dialect, &endpoint, &answer, held))
    }

    fn is_bulk(&self) -> bool {
        matches!(
            self.endpoint.operation,
            Operation::UpdateMany | Operation::DeleteMany
        )
    }

    fn is_delete(&self) -> bool {
        matches!(
            self.endpoint.operation,
            Operation::Delete | Operation::DeleteMany
        )
    }
}
