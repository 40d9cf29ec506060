//! A client's request, once its path is understood.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, header};
use serde_json::Value;

use super::body::format::BodyContext;
use super::body::parsed::ParsedBody;
use crate::config::UpstreamConfig;
use crate::dialect::{Dialect, Endpoint, Existence, Operation, Params, PathValues, UpdateStyle};
use crate::document::{Document, FieldPath, Types};
use crate::net::{Body, BodyState};
use crate::policy::{Actions, ResourceKind};
use crate::predicate;
use crate::refusal::{Cause, Refusal};

pub struct RoutedRequest<'a> {
    pub method: Method,
    /// The path as sent, less a stripped prefix.
    pub raw_path: &'a str,
    pub raw_query: Option<&'a str>,
    pub params: &'a Params,
    /// Those of them that pass unread. The gateway's own requests carry them too, so that the
    /// backend answers from the same data.
    pub passed: Params,
    /// What a sub-resource's path says of its documents.
    pub path_values: PathValues,
    /// Whether its query asks for joins.
    pub has_joins: bool,
    /// In the read that a join makes, the ids of all the documents that are decided like this one.
    pub joined_ids: &'a [Value],
    /// Already cleaned for the upstream.
    pub headers: HeaderMap,
    pub payload: Payload,
    pub caller_id: Option<&'a str>,
    pub endpoint: &'a Endpoint,
    pub dialect: &'static dyn Dialect,
    /// The fields other than the id by which the backend finds a document of this collection.
    pub lookup_fields: &'a [FieldPath],
    /// What is declared about this collection's fields.
    pub types: &'a Types,
    pub config: &'a UpstreamConfig,
    pub bodies: &'a Arc<BodyState>,
    pub max_body: usize,
    pub max_nesting: usize,
    pub max_stream_bytes: usize,
    /// Milliseconds since 1970.
    pub now: i64,
}

pub enum Payload {
    /// Still on the wire, and free to stream.
    Unread(Body),
    Absent,
    Read(ParsedBody),
}

impl RoutedRequest<'_> {
    pub fn actions(&self) -> Actions {
        match self.endpoint.operation {
            Operation::List
            | Operation::Count
            | Operation::Read
            | Operation::Outline
            | Operation::Contents
            | Operation::Pipeline => Actions::READ,
            Operation::Insert => Actions::CREATE,
            Operation::Replace(existence) | Operation::Update(existence) => match existence {
                Existence::Absent => Actions::CREATE,
                Existence::Present => Actions::UPDATE,
                Existence::Either => Actions::WRITE,
            },
            Operation::UpdateMany => Actions::UPDATE,
            Operation::Delete | Operation::DeleteMany => Actions::DELETE,
            Operation::Manage
            | Operation::Unknown
            | Operation::Elsewhere
            | Operation::Plain
            | Operation::Handler => match self.method {
                Method::GET | Method::HEAD | Method::OPTIONS => Actions::READ,
                Method::POST => Actions::CREATE,
                Method::PUT => Actions::WRITE,
                Method::DELETE => Actions::DELETE,
                _ => Actions::UPDATE,
            },
        }
    }

    /// Whether the answer can have documents of other collections. A backend with a schema may join
    /// a reference in without being asked.
    pub fn may_get_joins(&self) -> bool {
        use Operation::{Delete, Insert, List, Read, Replace, Update};
        let collection = self.endpoint.collection.as_deref();
        self.has_joins
            || (collection.is_some_and(|it| !self.config.references(it).is_empty())
                && !self.is_exact()
                && matches!(
                    self.endpoint.operation,
                    List | Read | Insert | Replace(_) | Update(_) | Delete
                ))
    }

    /// Whether an app's own code answers it, which may join documents in wherever it likes.
    pub fn app_may_join(&self) -> bool {
        self.dialect.runs_app_code() && self.endpoint.operation.is_on_documents()
    }

    pub fn subject(&self) -> ResourceKind {
        match self.endpoint.operation {
            Operation::UpdateMany | Operation::DeleteMany => ResourceKind::Bulk,
            Operation::Manage => ResourceKind::Management,
            Operation::Unknown => ResourceKind::Unknown,
            Operation::Elsewhere | Operation::Plain => ResourceKind::Route,
            Operation::Handler => ResourceKind::Handler,
            _ => ResourceKind::Documents,
        }
    }

    /// `in_rule` are the parameters that the deciding rule reads.
    pub(super) fn set_passed(&mut self, in_rule: &[String]) {
        let passes = |name: &String| self.config.passes_parameter(name, in_rule.contains(name));
        self.passed = (self.params.iter().filter(|it| passes(&it.0)).cloned()).collect();
    }

    /// The body as a predicate sees it.
    pub fn body(&self) -> predicate::BodyView<'_> {
        match &self.payload {
            Payload::Unread(_) => predicate::BodyView::Unread,
            Payload::Absent => predicate::BodyView::Absent,
            Payload::Read(parsed) => predicate::BodyView::Json(&parsed.json),
        }
    }

    pub async fn read_body(&mut self) -> Result<(), Refusal> {
        self.payload = match std::mem::replace(&mut self.payload, Payload::Absent) {
            Payload::Unread(body) => Box::pin(ParsedBody::read(body, &self.body_context()))
                .await?
                .map_or(Payload::Absent, Payload::Read),
            read => read,
        };
        Ok(())
    }

    pub(super) fn body_context(&self) -> BodyContext<'_> {
        BodyContext {
            headers: &self.headers,
            dialect: self.dialect,
            endpoint: self.endpoint,
            bodies: self.bodies,
            max_body: self.max_body,
            max_nesting: self.max_nesting,
        }
    }

    /// The JSON of a write's body. The checked JSON must take its place, by [`Self::forward`].
    pub(super) async fn take_body(&mut self) -> Result<Value, Refusal> {
        Ok(self.required_body().await?.json.take())
    }

    /// The same for a body that must be one document.
    pub(super) async fn take_document(&mut self) -> Result<Document, Refusal> {
        self.required_body().await?.take_document()
    }

    pub(super) async fn required_body(&mut self) -> Result<&mut ParsedBody, Refusal> {
        self.read_body().await?;
        let needs_fields = self.dialect.writes().style == UpdateStyle::Operators
            && matches!(
                self.endpoint.operation,
                Operation::Update(_) | Operation::UpdateMany
            );
        if matches!(self.payload, Payload::Absent)
            && self.dialect.writes().takes_no_body
            && !needs_fields
        {
            self.payload = Payload::Read(ParsedBody::empty());
        }
        match &mut self.payload {
            Payload::Read(parsed) => Ok(parsed),
            _ => Err(Cause::BadBody.because("this request needs a body")),
        }
    }

    pub(super) fn body_was_read(&self) -> bool {
        matches!(self.payload, Payload::Read(_))
    }

    /// Whether a file in the body is still on the wire.
    pub(super) fn is_streaming(&self) -> bool {
        matches!(&self.payload, Payload::Read(parsed) if parsed.is_streaming())
    }

    pub(super) fn holds_documents(&self) -> bool {
        matches!(
            self.endpoint.operation,
            Operation::Insert
                | Operation::Replace(_)
                | Operation::Update(_)
                | Operation::UpdateMany
        )
    }

    pub(super) fn is_upload(&self) -> bool {
        let kind = self
            .headers
            .get(header::CONTENT_TYPE)
            .map(HeaderValue::as_bytes);
        (kind.and_then(|kind| kind.first_chunk()))
            .is_some_and(|start: &[u8; 19]| start.eq_ignore_ascii_case(b"multipart/form-data"))
    }

    /// The most that the gateway holds of one stored document.
    pub(super) fn max_document(&self) -> usize {
        self.max_body.saturating_mul(2)
    }

    /// Whether filters and documents reach MongoDB as they are.
    pub(super) fn is_exact(&self) -> bool {
        self.dialect.typing().is_exact()
    }

    pub(super) fn id_field(&self) -> &'static FieldPath {
        &self.dialect.fields().id
    }

    /// The raw path of the collection, or of the document when `depth` is 1.
    pub(super) fn path_at(&self, depth: usize) -> &str {
        let path = self.raw_path.trim_end_matches('/');
        path.rsplitn(self.endpoint.depth.saturating_sub(depth) + 1, '/')
            .last()
            .unwrap_or(path)
    }
}
