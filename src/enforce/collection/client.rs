//! The collection that a request is about, and the requests that the gateway makes to it for itself.

use std::sync::{Arc, OnceLock};

use http::response::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};
use serde_json::{Value, json};

use super::backend::{Backend, LiveBackend};
use super::errors;
use super::facts::{CollectionKey, Fact, Facts, ProbeResult, Unanswered};
use crate::config::UpstreamConfig;
use crate::dialect::{
    DataRequest, Dialect, Endpoint, Filtering, Operation, Params, SubResource, SystemFields,
    documents_in, encode_segment,
};
use crate::document::{Document, FieldPath, Types};
use crate::enforce::body::stream;
use crate::enforce::permit::Permit;
use crate::enforce::request::RoutedRequest;
use crate::net::{Body, BodyState};
use crate::refusal::{Cause, Refusal};

/// With a filter of ordinary size, this many ids stay within gunicorn's limit on a URL.
const IDS_AT_ONCE: usize = 25;
const MAX_PAGE_BYTES: usize = 16 << 20;
pub const TOTAL: &str = "x-total-count";
/// RESTHeart's largest page, unless it is set otherwise.
pub const PAGE_SIZE: u64 = 1000;
const CHECK: HeaderName = HeaderName::from_static("x-docgate-check");

pub struct Collection {
    backend: Arc<dyn LiveBackend>,
    pub key: CollectionKey,
    pub name: String,
    path: String,
    /// The client's, so that the backend answers from the same data.
    headers: HeaderMap,
    passed: Params,
    service_token: Option<HeaderValue>,
    pub dialect: &'static dyn Dialect,
    pub filtering: &'static Filtering,
    pub fields: &'static SystemFields,
    pub types: Types,
    /// The fields that are declared to hold ids of other documents.
    pub references: Vec<FieldPath>,
    pub max_document: usize,
    /// Found out at most once in a request.
    pub has_documents: OnceLock<ProbeResult>,
}

/// What a filter matched.
#[derive(Debug, PartialEq)]
pub struct Matches {
    pub ids: Vec<Value>,
    pub is_empty: bool,
    /// Whether the backend says that no other document matches.
    pub is_complete: bool,
}

pub struct Page {
    pub documents: Vec<Document>,
    /// How many match in all, if the backend says.
    pub total: Option<u64>,
}

pub type ListResult = Result<Matches, Unanswered>;

impl Collection {
    /// `None` in a dry run, and where the request is about no collection's documents.
    pub fn of(request: &RoutedRequest<'_>, backend: &impl Backend) -> Option<Arc<Self>> {
        let (filtering, backend) = (request.dialect.filtering()?, backend.live()?);
        Some(Arc::new(Self {
            key: backend.facts().key(request),
            backend,
            name: request.endpoint.collection.clone()?,
            path: request.path_at(0).to_owned(),
            headers: request.headers.clone(),
            passed: request.passed.clone(),
            service_token: request.config.service_token.clone(),
            dialect: request.dialect,
            filtering,
            fields: request.dialect.fields(),
            types: request.types.clone(),
            references: reference_fields(request.config, request.endpoint.collection_name()),
            max_document: request.max_document(),
            has_documents: OnceLock::new(),
        }))
    }

    /// A collection that the gateway reads with its own rights, and none of a client's headers.
    pub fn for_gateway(
        config: &UpstreamConfig,
        endpoint: &Endpoint,
        backend: &impl Backend,
    ) -> Option<Self> {
        let (dialect, backend, name) = (
            config.dialect,
            backend.live()?,
            endpoint.collection.clone()?,
        );
        let below = Vec::from_iter(
            endpoint
                .parents
                .iter()
                .chain([&name])
                .map(|it| encode_segment(it)),
        );
        let db = encode_segment(endpoint.db.as_deref().unwrap_or_default());
        Some(Self {
            key: backend.facts().own_key(endpoint, dialect),
            max_document: MAX_PAGE_BYTES,
            backend,
            path: config.collections.path(&below.join("/"), &db),
            headers: HeaderMap::new(),
            passed: Params::new(),
            service_token: config.service_token.clone(),
            dialect,
            filtering: dialect.filtering()?,
            fields: dialect.fields(),
            types: config.types(&name).clone(),
            references: reference_fields(config, &name),
            name,
            has_documents: OnceLock::new(),
        })
    }

    /// Whether filters and documents reach MongoDB as they are.
    pub fn is_exact(&self) -> bool {
        self.dialect.typing().is_exact()
    }

    /// The filter for the documents with these ids.
    pub fn with_ids(&self, ids: &[Value]) -> Value {
        json!({self.fields.id.as_str(): {"$in": ids}})
    }

    /// The same for one. It has no operator if it can, as mongoose's `sanitizeFilter` takes none.
    pub fn with_id(&self, id: &Value) -> Value {
        match id.is_object() {
            true => self.with_ids(std::slice::from_ref(id)),
            false => json!({self.fields.id.as_str(): id}),
        }
    }

    /// The filter for one document, if it matches `filter`.
    pub fn narrowed(&self, id: &Value, filter: &Value) -> Value {
        json!({"$and": [self.with_ids(std::slice::from_ref(id)), filter]})
    }

    pub fn facts(&self) -> &Facts {
        self.backend.facts()
    }

    pub fn recall(&self, fact: Fact<'_>) -> Option<ProbeResult> {
        self.facts().get(self.key, fact)
    }

    /// Whether the fact was ever found out, however long ago.
    pub fn has_seen(&self, fact: Fact<'_>) -> bool {
        self.facts().last(self.key, fact).is_some()
    }

    pub fn remember(&self, fact: Fact<'_>, finding: ProbeResult) -> ProbeResult {
        self.facts().set(self.key, fact, finding);
        finding
    }

    pub fn warn(&self, message: &str) {
        errors::warn_about(&self.name, message);
    }

    pub fn bodies(&self) -> &BodyState {
        self.backend.bodies()
    }

    pub async fn fetch(&self, permit: Permit) -> Result<Response<Body>, Refusal> {
        self.backend.fetch(permit).await
    }

    /// Sends a request that changes nothing, marked so that the backend's log can tell it apart.
    pub async fn check(
        &self,
        method: Method,
        target: String,
        mut headers: HeaderMap,
        body: Option<Value>,
    ) -> Result<Response<Body>, Refusal> {
        headers.insert(CHECK, HeaderValue::from_static("1"));
        self.fetch(Permit::own(method, target, headers, body)).await
    }

    /// Fails if the dialect cannot write this filter at all.
    pub fn try_to_write(&self, filter: Value) -> Result<(), Refusal> {
        let request = DataRequest {
            restriction: Some(filter),
            ..self.dialect.probe(1)
        };
        self.dialect.encode(request).map(drop)
    }

    /// Up to `limit` of the documents that the backend finds with this filter.
    pub async fn ask(&self, filter: Option<Value>, limit: usize) -> Result<ListResult, Refusal> {
        let mut probe = self.dialect.probe(limit as u64);
        probe.restriction = filter;
        match self.list(probe.clone()).await? {
            // A hook of the backend may fail on documents that lack its fields.
            Err(Unanswered::Rejected(
                StatusCode::BAD_REQUEST | StatusCode::INTERNAL_SERVER_ERROR,
            )) if probe.projection.take().is_some() => self.list(probe).await,
            answer => Ok(answer),
        }
    }

    /// Those of `ids` whose documents match a filter of the policy; `None` if the backend cannot
    /// be relied on to say.
    pub async fn matching(
        &self,
        filter: &Value,
        ids: &[Value],
    ) -> Result<Option<Vec<Value>>, Refusal> {
        match ids {
            [id] if self.is_too_long(filter) => Box::pin(self.matching_in_parts(filter, id)).await,
            _ => self.matching_at_once(filter, ids).await,
        }
    }

    pub(super) async fn matching_at_once(
        &self,
        filter: &Value,
        ids: &[Value],
    ) -> Result<Option<Vec<Value>>, Refusal> {
        let Ok(filter) = self.pushed_down(filter).await? else {
            return Ok(None);
        };
        let mut matching = Vec::new();
        for mut open in self.batches(ids).await? {
            while !open.is_empty() {
                let both = json!({"$and": [self.with_ids(&open), filter]});
                let found = match self.ask(Some(both), open.len()).await {
                    Ok(Ok(found)) => found,
                    Ok(Err(unanswered)) => {
                        self.unanswered(unanswered);
                        return Ok(None);
                    }
                    Err(refusal) if refusal.cause.status().is_client_error() => return Ok(None),
                    Err(refusal) => return Err(refusal),
                };
                keep_unanswered(&mut open, &found.ids, found.is_complete);
                matching.extend(found.ids);
            }
        }
        Ok(Some(matching))
    }

    /// The ids that one request can ask about.
    async fn batches(&self, ids: &[Value]) -> Result<Vec<Vec<Value>>, Refusal> {
        let at_once = match ids.len() > 1 && self.misses_ids_in_lists(ids).await? {
            true => 1,
            false => IDS_AT_ONCE,
        };
        Ok(ids.chunks(at_once).map(<[Value]>::to_vec).collect())
    }

    /// Whether one document matches a filter of the policy; `None` as for [`Self::matching`].
    pub async fn matches(&self, id: &Value, filter: &Value) -> Result<Option<bool>, Refusal> {
        let matching = self.matching(filter, std::slice::from_ref(id)).await?;
        Ok(matching.map(|ids| !ids.is_empty()))
    }

    /// The same for a filter of the gateway's own, which compares no text and names no date.
    pub async fn matches_unprobed(
        &self,
        id: &Value,
        filter: &Value,
    ) -> Result<Option<bool>, Refusal> {
        if self.applies_filters().await? != ProbeResult::Yes {
            return Ok(None);
        }
        let both = self.narrowed(id, filter);
        Ok((self.ask(Some(both), 1).await?.ok()).map(|found| !found.is_empty))
    }

    /// A document as the backend serves it now, if it does.
    pub async fn read(&self, id: &Value) -> Result<Option<Document>, Refusal> {
        Ok(match self.get_by_id(id).await? {
            (StatusCode::OK, Some(Value::Object(document))) => Some(document),
            _ => None,
        })
    }

    /// Those of these documents that the backend's list serves.
    pub async fn read_all(&self, ids: &[Value]) -> Result<Vec<Document>, Refusal> {
        let mut documents = Vec::new();
        for mut open in self.batches(ids).await? {
            while !open.is_empty() {
                let request = DataRequest {
                    restriction: Some(self.with_ids(&open)),
                    limit: Some(open.len() as u64),
                    ..DataRequest::new(Endpoint::bare(Operation::List))
                };
                let page = self
                    .page(request)
                    .await?
                    .map_err(|it| self.unanswered(it))?;
                let found =
                    Vec::from_iter(page.documents.iter().filter_map(|it| self.fields.id_of(it)));
                keep_unanswered(&mut open, &found, page.total == Some(found.len() as u64));
                documents.extend(page.documents);
            }
        }
        Ok(documents)
    }

    /// What the backend serves at a segment below the collection that is no document's id.
    pub async fn describe(&self, segment: &str, params: Params) -> Result<Option<Value>, Refusal> {
        let mut request = DataRequest::new(Endpoint::bare(Operation::Read));
        (request.endpoint.id, request.other) = (Some(segment.to_owned()), params);
        let (status, answer) = self.get(request).await?;
        Ok(answer.filter(|_| status == StatusCode::OK))
    }

    pub async fn get_by_id(&self, id: &Value) -> Result<(StatusCode, Option<Value>), Refusal> {
        let id = id.as_str().map_or_else(|| id.to_string(), str::to_owned);
        let mut request = DataRequest::new(Endpoint::bare(Operation::Read));
        request.endpoint.id = Some(id);
        let (status, answer) = self.get(request).await?;
        let shape = self.dialect.shape(Operation::Read, None);
        Ok((
            status,
            answer.and_then(|it| documents_in(shape, &it).cloned()),
        ))
    }

    /// What the list serves of a document when it is to load only these fields.
    pub async fn read_only(&self, id: &Value, fields: &[FieldPath]) -> Result<Document, Refusal> {
        let fields = fields.iter().chain([&self.fields.id]);
        let projection = fields.map(|it| (it.to_string(), 1.into()));
        self.read_projected(id, projection.collect()).await
    }

    /// The same when it is to load all but these.
    pub async fn read_except(&self, id: &Value, fields: &[FieldPath]) -> Result<Document, Refusal> {
        let projection = fields.iter().map(|it| (it.to_string(), 0.into()));
        self.read_projected(id, projection.collect()).await
    }

    /// Empty if nothing is served.
    async fn read_projected(&self, id: &Value, projection: Document) -> Result<Document, Refusal> {
        let request = DataRequest {
            restriction: Some(self.with_id(id)),
            projection: Some(projection).filter(|it| !it.is_empty()),
            ..self.dialect.probe(1)
        };
        let (status, answer) = self.get(request).await?;
        let shape = self.dialect.shape(Operation::List, None);
        let answer = answer.filter(|_| status == StatusCode::OK);
        let first = answer.and_then(|it| documents_in(shape, &it)?.get(0)?.as_object().cloned());
        Ok(first.unwrap_or_default())
    }

    pub async fn page(&self, request: DataRequest) -> Result<Result<Page, Unanswered>, Refusal> {
        let (head, answer) = self.send(request).await?;
        if head.status != StatusCode::OK {
            return Ok(Err(Unanswered::Rejected(head.status)));
        }
        let page = answer.and_then(|answer| {
            let listed =
                documents_in(self.dialect.shape(Operation::List, None), &answer)?.as_array()?;
            Some(Page {
                documents: listed
                    .iter()
                    .map(|it| it.as_object().cloned())
                    .collect::<Option<_>>()?,
                total: self.totals(&head, &answer).next(),
            })
        });
        Ok(page.ok_or(Unanswered::Unreadable))
    }

    /// Whether the backend may have cut a list off at this length, although more was asked for.
    pub async fn may_be_full_page(&self, length: usize) -> Result<bool, Refusal> {
        if !self.filtering.shortens_pages {
            return Ok(length as u64 >= PAGE_SIZE);
        }
        if let Some(longest) = self.facts().page_length(self.key) {
            return Ok(length >= longest);
        }
        let longest =
            (self.ask(None, PAGE_SIZE as usize).await?).map_or(0, |found| found.ids.len());
        self.facts().set_page_length(self.key, longest);
        Ok(length >= longest)
    }

    /// Those that the backend lists at `root`, the path above its collections.
    pub async fn sub_resources(&self, root: &str) -> Result<Arc<[SubResource]>, Refusal> {
        if let Some(listed) = self.facts().sub_resources(root) {
            return Ok(listed);
        }
        let (head, index) = self
            .get_json(format!("{root}/"), self.headers.clone())
            .await?;
        let Some(index) = index.filter(|_| head.status == StatusCode::OK) else {
            return Ok(Arc::default());
        };
        let listed = Arc::from(self.dialect.sub_resources(&index));
        self.facts().set_sub_resources(root, Arc::clone(&listed));
        Ok(listed)
    }

    /// Whether the backend says that a document can be changed with PATCH.
    pub async fn takes_patch(&self, path: &str) -> Result<bool, Refusal> {
        if let Some(finding) = self.recall(Fact::TakesPatch) {
            return Ok(finding == ProbeResult::Yes);
        }
        let headers = self.headers.clone();
        let answer = (self.check(Method::OPTIONS, path.to_owned(), headers, None)).await?;
        let allowed = answer
            .headers()
            .get(header::ALLOW)
            .and_then(|it| it.to_str().ok());
        let finding =
            allowed.map(|it| self.remember(Fact::TakesPatch, it.contains("PATCH").into()));
        Ok(finding == Some(ProbeResult::Yes))
    }

    /// Logs why a question got no answer, and returns the refusal of a request that needed one.
    pub fn unanswered(&self, unanswered: Unanswered) -> Refusal {
        // With no filter, what the backend has rejected is a parameter of the client's.
        if let Some(ProbeResult::Unanswered(Unanswered::Rejected(
            status @ StatusCode::BAD_REQUEST,
        ))) = self.has_documents.get().filter(|_| !self.passed.is_empty())
        {
            return errors::withheld(*status);
        }
        let fault = self.fault(unanswered);
        match unanswered {
            // Any caller can name a collection that does not exist.
            Unanswered::Rejected(StatusCode::NOT_FOUND) => errors::warn(fault.clone()),
            _ => self.warn(&fault),
        }
        match unanswered {
            Unanswered::Unreadable => Cause::Unmaskable.because(fault),
            Unanswered::Rejected(status) => errors::withheld(status),
        }
    }

    /// What an operator is told of that.
    pub fn fault(&self, unanswered: Unanswered) -> String {
        let advice = &self.filtering.advice;
        match unanswered {
            Unanswered::Unreadable => errors::wrong_layout(self.filtering),
            Unanswered::Rejected(StatusCode::NOT_FOUND) => format!(
                "the upstream has no list where a request's path or a lookup names a collection; \
                 if that name is right, check {}",
                advice.wrong_layout
            ),
            Unanswered::Rejected(status) => {
                let check = match status {
                    StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "`service_token`",
                    StatusCode::METHOD_NOT_ALLOWED => "that the collection can be listed",
                    _ => advice.rejected_filter,
                };
                format!(
                    "the upstream answered {status} to the gateway's own list request; check {check}"
                )
            }
        }
    }

    /// Like [`Self::ask`], for any list or count.
    pub async fn list(&self, request: DataRequest) -> Result<ListResult, Refusal> {
        let operation = request.endpoint.operation;
        let (head, answer) = match self.send(request).await {
            // What the dialect cannot write is as good as rejected.
            Err(refusal)
                if refusal.cause == Cause::Unenforceable && self.filtering.is_described =>
            {
                return Ok(Err(Unanswered::Rejected(StatusCode::BAD_REQUEST)));
            }
            answer => answer?,
        };
        Ok(match head.status {
            StatusCode::OK => (answer.and_then(|it| self.matches_in(operation, &head, &it)))
                .ok_or(Unanswered::Unreadable),
            status => Err(Unanswered::Rejected(status)),
        })
    }

    /// `None` if the answer does not have the dialect's layout.
    fn matches_in(&self, operation: Operation, head: &Parts, answer: &Value) -> Option<Matches> {
        let total = self.totals(head, answer).max();
        if operation == Operation::Count {
            return total.map(|total| Matches {
                ids: Vec::new(),
                is_empty: total == 0,
                is_complete: total == 0,
            });
        }
        let documents = documents_in(self.dialect.shape(operation, None), answer)?.as_array()?;
        let id = |document: &Value| self.fields.id_of(document.as_object()?);
        Some(Matches {
            ids: documents.iter().filter_map(id).collect(),
            // A total that ignores the filter would tell a caller of hidden documents.
            is_empty: documents.is_empty() && total.is_none_or(|it| it == 0),
            is_complete: total == Some(documents.len() as u64),
        })
    }

    /// In the body, and in a header.
    fn totals(&self, head: &Parts, answer: &Value) -> impl Iterator<Item = u64> {
        let in_header = head
            .headers
            .get(TOTAL)
            .and_then(|it| it.to_str().ok()?.parse().ok());
        self.dialect.total(answer).into_iter().chain(in_header)
    }

    pub async fn get(&self, request: DataRequest) -> Result<(StatusCode, Option<Value>), Refusal> {
        let (head, answer) = self.send(request).await?;
        Ok((head.status, answer))
    }

    async fn send(&self, mut request: DataRequest) -> Result<(Parts, Option<Value>), Refusal> {
        request.other.extend(self.passed.iter().cloned());
        let (encoded, mut headers) = (self.dialect.encode(request)?, self.headers.clone());
        let target = encoded.target(&format!("{}{}", self.path, encoded.path), &mut headers);
        let (mut head, answer) = self.get_json(target, headers).await?;
        // An app's own code has no one way to reject a query.
        if self.filtering.is_described && matches!(head.status.as_u16(), 422 | 500) {
            head.status = StatusCode::BAD_REQUEST;
        }
        Ok((head, answer))
    }

    async fn get_json(
        &self,
        target: String,
        mut headers: HeaderMap,
    ) -> Result<(Parts, Option<Value>), Refusal> {
        if let Some(token) = &self.service_token {
            headers.insert(header::AUTHORIZATION, token.clone());
        }
        let answer = self.check(Method::GET, target, headers, None).await?;
        let (mut head, body) = answer.into_parts();
        // A timeout or an overload says nothing about the collection, so it must not be cached.
        if matches!(head.status.as_u16(), 408 | 429 | 502..) {
            return Err(Cause::UpstreamFailed.because(format!(
                "the upstream answered {} to a request that the gateway needed for its check",
                head.status
            )));
        }
        let answer = stream::json(&mut head.headers, body, self.max_document).await;
        Ok((head, answer.ok()))
    }
}

fn reference_fields(config: &UpstreamConfig, collection: &str) -> Vec<FieldPath> {
    Vec::from_iter(config.references(collection).iter().map(|it| it.0.clone()))
}

/// Leaves the ids to ask about again, as the backend's pages may be shorter than was asked for.
fn keep_unanswered(open: &mut Vec<Value>, found: &[Value], is_complete: bool) {
    let before = open.len();
    open.retain(|id| !found.contains(id));
    if is_complete || open.len() == before {
        open.clear();
    }
}
