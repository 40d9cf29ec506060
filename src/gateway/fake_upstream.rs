//! Takes the upstream's place in a dry run, and answers from the documents that it was given.

use std::sync::{Arc, LazyLock, Mutex};

use bytes::Bytes;
use http::{Request, Response, StatusCode, header};
use http_body_util::BodyExt;
use serde_json::{Value, json};

use super::fake_lookups::{FakeLookups, LookupRun};
use super::lookups::LookupSource;
use super::route::Route;
use super::upstreams::Upstreams;
use crate::dialect::{Dialect, Endpoint, Operation, Part, documents_in, in_envelope, parse_params};
use crate::document::{Document, Filter, Syntax, Verdict, is_object_id, parse_json};
use crate::enforce::{
    Backend, Facts, Found, LiveBackend, Locks, LookupError, LookupQuery, Permit, ResponsePlan,
};
use crate::net::{Body, Client, full};
use crate::policy::{Access, Decision, name_in};
use crate::refusal::{Cause, Refusal};
use crate::sync::lock;
use crate::upstream::Upstream;

pub(super) struct FakeUpstreams<'a> {
    /// `None` if nobody said what is stored.
    stored: Option<&'a [Document]>,
    lookups: FakeLookups<'a>,
    traffic: Mutex<Traffic>,
}

/// What the upstream was sent, and what came of it.
#[derive(Default)]
pub(super) struct Traffic {
    pub lookups: Vec<Request<Bytes>>,
    pub policy_lookups: Vec<LookupRun>,
    pub sent: Option<Request<Bytes>>,
    pub served: Option<Served>,
    /// Why a request could not be answered as the real upstream would.
    doubt: Option<String>,
}

struct FakeUpstream<'a> {
    upstream: &'a Upstream,
    endpoint: &'a Endpoint,
    /// Whether the client has sent one.
    has_filter: bool,
    stored: Option<&'a [Document]>,
    traffic: &'a Mutex<Traffic>,
    /// `None` for a preflight.
    decision: Option<Decision>,
}

/// What becomes of the documents when a request is served.
#[derive(Debug, Default)]
pub struct Served {
    /// The documents that it reads, changes or deletes, as they are stored.
    pub matched: Vec<Document>,
    /// What the client gets of them, if the response holds documents.
    pub shown: Option<Vec<Value>>,
}

/// Deeper than anything that a body or a policy may hold.
const MAX_NESTING: usize = 256;

impl<'a> FakeUpstreams<'a> {
    /// Knows no document.
    pub(super) fn empty() -> Self {
        Self::new(None, FakeLookups::default())
    }

    pub(super) fn new(stored: Option<&'a [Document]>, lookups: FakeLookups<'a>) -> Self {
        Self {
            stored,
            lookups,
            traffic: Mutex::default(),
        }
    }

    /// Whether a lookup could not be answered, because nobody said what is stored.
    pub(super) fn lacked_documents(&self) -> bool {
        self.stored.is_none() && !lock(&self.traffic).lookups.is_empty()
    }

    /// The lookup that could not be settled, because nobody said what its collection holds.
    pub(super) fn unsettled_lookup(&self) -> Option<String> {
        let traffic = lock(&self.traffic);
        let run = traffic.policy_lookups.last()?;
        matches!(run.found, Err(LookupError::Unsettled)).then(|| run.name.clone())
    }

    pub(super) fn doubt(&self) -> Option<String> {
        lock(&self.traffic).doubt.clone()
    }

    pub(super) fn into_traffic(self) -> Traffic {
        std::mem::take(&mut lock(&self.traffic))
    }
}

impl<'s> Upstreams for FakeUpstreams<'s> {
    fn open<'a>(
        &'a self,
        route: &'a Route<'a>,
        _: &'a Client,
        decision: Option<&Decision>,
    ) -> impl Backend + use<'a, 's> {
        FakeUpstream {
            upstream: route.upstream,
            endpoint: &route.endpoint,
            has_filter: route.has_filter(),
            stored: self.stored,
            traffic: &self.traffic,
            decision: decision.cloned(),
        }
    }

    async fn find(
        &self,
        name: &str,
        source: &LookupSource<'_>,
        query: &LookupQuery,
        client: &Client,
    ) -> Result<Found, LookupError> {
        let run = self.lookups.run(name, source, query, client).await;
        let found = run.found.clone();
        lock(&self.traffic).policy_lookups.push(run);
        found
    }

    fn is_live(&self) -> bool {
        false
    }

    fn knows_documents(&self) -> bool {
        self.stored.is_some()
    }
}

impl Backend for FakeUpstream<'_> {
    async fn forward(&self, permit: Permit) -> Result<Response<Body>, Refusal> {
        let (request, plan) = permit.redeem(&self.upstream.base_path)?;
        let request = self.as_sent(request).await?;
        if plan.is_own() {
            return self.look_up(request);
        }
        let served = self.serve(&request, plan).await;
        let mut traffic = lock(self.traffic);
        traffic.sent = Some(request);
        traffic.served = served?;
        Ok(Response::default())
    }

    fn locks(&self) -> &Locks {
        static LOCKS: LazyLock<Locks> = LazyLock::new(Locks::default);
        &LOCKS
    }

    fn facts(&self) -> Option<&Facts> {
        None
    }

    fn live(&self) -> Option<Arc<dyn LiveBackend>> {
        None
    }

    fn cannot_tell(&self, what: &str) -> Refusal {
        self.unknown(what)
    }
}

impl FakeUpstream<'_> {
    fn look_up(&self, request: Request<Bytes>) -> Result<Response<Body>, Refusal> {
        let found = (self.stored).map(|stored| self.select(stored, &request, None));
        lock(self.traffic).lookups.push(request);
        let found = found.ok_or_else(|| self.unknown("which documents are stored"))??;
        let names_one = self.endpoint.id.is_some() || self.endpoint.operation == Operation::Plain;
        Ok(match names_one {
            true => self.one(found),
            false => self.answer(Operation::List, found.into()),
        })
    }

    /// Answers the client's request, and passes the answer through the real mask.
    async fn serve(
        &self,
        request: &Request<Bytes>,
        plan: ResponsePlan,
    ) -> Result<Option<Served>, Refusal> {
        let (Some(stored), Some(decision)) = (self.stored, &self.decision) else {
            return Ok(None);
        };
        let operation = self.endpoint.operation;
        let granted = match request.method().is_safe() {
            true => &decision.read,
            false => &decision.change,
        };
        let matched = match operation {
            Operation::Insert => Vec::new(),
            Operation::Replace(_) | Operation::Update(_) if self.endpoint.id.is_none() => {
                let body =
                    parse_json(request.body(), Syntax::Lenient, MAX_NESTING).unwrap_or_default();
                let (key, id) = (self.id_key(), body.get(self.id_key()));
                let mut matched = self.select(stored, request, Some(granted))?;
                matched.retain(|document| document.get(key) == id);
                matched
            }
            _ => self.select(stored, request, Some(granted))?,
        };
        let response = match operation {
            Operation::List | Operation::Plain | Operation::Handler => {
                self.answer(operation, matched.clone().into())
            }
            Operation::Read | Operation::Outline => self.one(matched.clone()),
            _ if matched.is_empty() && self.needs_document() => self.one(Vec::new()),
            _ => {
                return Ok(Some(Served {
                    matched,
                    shown: None,
                }));
            }
        };
        let response = plan.finish(response, None).await?;
        if !response.status().is_success() {
            return Ok(Some(Served::default()));
        }
        let body = collect(response.into_body()).await?;
        let body =
            parse_json(&body, Syntax::Strict, MAX_NESTING).map_err(|error| self.unknown(error))?;
        let shown =
            match documents_in(self.dialect().shape(operation, None), &body).unwrap_or(&body) {
                Value::Array(documents) => documents.clone(),
                document => vec![document.clone()],
            };
        Ok(Some(Served {
            matched,
            shown: Some(shown),
        }))
    }

    /// The answer for one document. If it has no id it gets the path's, since enforcement checks
    /// that on a backend that casts.
    fn one(&self, found: Vec<Document>) -> Response<Body> {
        let Some(mut document) = found.into_iter().next() else {
            return json_response(StatusCode::NOT_FOUND, &json!({}));
        };
        if let Some(id) = &self.endpoint.id
            && !self.dialect().typing().is_exact()
        {
            document
                .entry(self.id_key())
                .or_insert_with(|| id.as_str().into());
        }
        self.answer(Operation::Read, document.into())
    }

    fn answer(&self, operation: Operation, documents: Value) -> Response<Body> {
        let shape = self.dialect().shape(operation, None);
        json_response(StatusCode::OK, &in_envelope(shape, documents))
    }

    /// Reads only the filter's parameters: an unrestricted request may have others that no dialect
    /// knows.
    fn filters(&self, request: &Request<Bytes>) -> Result<Vec<Filter>, Refusal> {
        let (dialect, query) = (self.dialect(), request.uri().query().unwrap_or_default());
        let mut params = parse_params(query.as_bytes()).map_err(|error| self.unknown(error))?;
        params.retain(|(name, _)| dialect.part_of(name) == Some(Part::Filter));
        let decoded = dialect.decode(&Endpoint::bare(Operation::List), &params, MAX_NESTING);
        let parse = |filter: &Value| Filter::parse(filter).ok();
        let filters = (decoded.ok()).and_then(|it| it.filters.iter().map(parse).collect());
        let name = dialect.name_of(Part::Filter);
        filters.ok_or_else(|| self.unknown(format!("what `{name}` selects")))
    }

    /// Ends the run. Recording the doubt makes its outcome `Unpredictable`, and not this refusal.
    fn unknown(&self, what: impl std::fmt::Display) -> Refusal {
        let doubt = format!("only the real upstream can tell {what}");
        Cause::UpstreamFailed.because(lock(self.traffic).doubt.insert(doubt))
    }

    fn dialect(&self) -> &'static dyn Dialect {
        self.upstream.config.dialect
    }

    fn id_key(&self) -> &'static str {
        self.dialect().fields().id.as_str()
    }

    fn needs_document(&self) -> bool {
        use crate::dialect::Existence::Present;
        matches!(
            self.endpoint.operation,
            Operation::Delete | Operation::Replace(Present) | Operation::Update(Present)
        )
    }

    /// The documents that the request's id and filter select. A dialect may encode a filter in terms
    /// that only MongoDB can evaluate, and then `granted` stands for the gateway's part of them.
    fn select(
        &self,
        stored: &[Document],
        request: &Request<Bytes>,
        granted: Option<&Access>,
    ) -> Result<Vec<Document>, Refusal> {
        let (typing, profile) = (self.dialect().typing(), self.dialect().profile());
        // A header is not read back, and in brackets the values have lost their types.
        let is_opaque = profile.filter_header.is_some() || self.dialect().has_filter_in_brackets();
        let filters = if is_opaque {
            Vec::new()
        } else {
            self.filters(request)?
        };
        let mut selected = Vec::new();
        for document in stored.iter().filter(|document| self.has_id(document)) {
            let is_refused = |it: &Access| it.fields_in(&(document, typing.stored())).is_none();
            let is_open = is_opaque && (self.has_filter || granted.is_some_and(is_refused));
            let verdicts = filters.iter().map(|it| it.test(document, typing.stored()));
            match Verdict::all(verdicts.chain(is_open.then_some(Verdict::Unknown))) {
                Verdict::Yes => selected.push(document.clone()),
                Verdict::No => {}
                Verdict::Unknown if !typing.is_exact() && granted.is_some_and(is_refused) => {}
                Verdict::Unknown => {
                    return Err(self.unknown("whether the filter selects a document"));
                }
            }
        }
        Ok(selected)
    }

    /// A document with no id is taken for the one that the path names.
    fn has_id(&self, document: &Document) -> bool {
        let (Some(wanted), Some(id)) = (&self.endpoint.id, document.get(self.id_key())) else {
            return true;
        };
        name_in(id)
            .is_some_and(|id| id == wanted || (is_object_id(id) && id.eq_ignore_ascii_case(wanted)))
    }

    /// With the first replica's address.
    async fn as_sent(&self, request: Request<Body>) -> Result<Request<Bytes>, Refusal> {
        let (mut head, body) = request.into_parts();
        if let Some(replica) = self.upstream.config.urls.first() {
            let mut parts = replica.clone().into_parts();
            parts.path_and_query = head.uri.path_and_query().cloned();
            head.uri = parts.try_into().unwrap_or(head.uri);
        }
        Ok(Request::from_parts(head, collect(body).await?))
    }
}

async fn collect(body: Body) -> Result<Bytes, Refusal> {
    let collected = body.collect().await;
    Ok((collected.map_err(|error| Cause::Unmaskable.because(error))?).to_bytes())
}

fn json_response(status: StatusCode, body: &Value) -> Response<Body> {
    let mut response = Response::new(full(body.to_string()));
    *response.status_mut() = status;
    let json = header::HeaderValue::from_static("application/json");
    response.headers_mut().insert(header::CONTENT_TYPE, json);
    response
}
