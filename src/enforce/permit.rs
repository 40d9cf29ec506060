//! The proof that a request was checked. Nothing reaches an upstream without one.

use std::mem::discriminant;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Request, Response, StatusCode, header};
use serde_json::Value;
use tokio::sync::OwnedMutexGuard;

use super::body::format::JSON;
use super::headers::{ask_for_body, ask_for_whole_json, forget_body};
use super::request::{Payload, RoutedRequest};
use crate::dialect::{DataRequest, Encoded};
use crate::net::headers::only;
use crate::net::{Body, BodyState, full};
use crate::refusal::{Cause, Refusal};

pub struct Permit {
    method: Method,
    /// The path and query, below the upstream's base path.
    target: String,
    headers: HeaderMap,
    body: Body,
    plan: ResponsePlan,
}

/// What is left to do with the upstream's response, in this order.
#[derive(Default)]
pub struct ResponsePlan {
    /// Runs only if the upstream rejects the request.
    fallback: Option<Box<dyn ResponseStep>>,
    observer: Option<ResponseObserver>,
    verification: Option<Box<dyn ResponseStep>>,
    /// Keeps other checked writes off the document until here.
    lock: Option<OwnedMutexGuard<()>>,
    filter: Option<Box<dyn ResponseStep>>,
    guard: Option<Box<dyn Send + Sync>>,
    purpose: Purpose,
}

/// Sees the upstream's own answer to a write, and must leave it as it is.
type ResponseObserver = Box<dyn FnOnce(Response<Body>) -> Response<Body> + Send + Sync>;

pub(super) trait ResponseStep: Send + Sync + 'static {
    /// Whether it reads the body, which must then be complete, uncompressed JSON.
    fn needs_whole_json(&self) -> bool;

    /// Whether it has anything to do with an answer of this status. Only a fallback is asked.
    fn is_for(&self, _status: StatusCode) -> bool {
        true
    }

    fn apply(self: Box<Self>, response: Response<Body>, context: StepContext) -> StepFuture;
}

pub(super) type StepFuture = BoxFuture<'static, Result<Response<Body>, Refusal>>;

#[derive(Clone)]
pub(super) struct StepContext {
    pub budget: Option<Arc<BodyState>>,
    /// Whether the response may be to a fallback, which lacks the policy's filter.
    pub fell_back: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Purpose {
    #[default]
    Client,
    /// It is the client's own, and most answers pass as they are.
    Watched,
    /// The gateway made the request for itself.
    Own,
    Preflight,
    /// It opens a change stream whose events the gateway reads.
    Subscription,
}

impl RoutedRequest<'_> {
    /// The request as the client sent it.
    pub(super) fn unchanged(self) -> Result<Permit, Refusal> {
        let target = as_sent(self.raw_path, self.raw_query);
        self.permit(target)
    }

    /// The checked request, at the client's own path. If it has no body, the client's is sent.
    pub(super) fn forward(mut self, checked: DataRequest) -> Result<Permit, Refusal> {
        let encoded = self.encode(checked)?;
        let target = encoded.target(self.raw_path, &mut self.headers);
        self.method = encoded.method;
        match (&mut self.payload, encoded.body) {
            (Payload::Read(parsed), Some(json)) => parsed.json = json,
            (_, Some(_)) => return Err(Cause::BadBody.because("this request needs a body")),
            (_, None) => {}
        }
        self.permit(target)
    }

    /// Another form of the request, for the gateway to send should the upstream reject the first.
    pub(super) fn fallback(&self, checked: DataRequest) -> Result<Permit, Refusal> {
        let (encoded, mut headers) = (self.encode(checked)?, self.headers.clone());
        let target = encoded.target(self.raw_path, &mut headers);
        let method = if encoded.method.is_safe() {
            Method::GET
        } else {
            encoded.method
        };
        Ok(Permit::own(method, target, headers, encoded.body))
    }

    /// The client's method stays, unless the check has made it another operation.
    fn encode(&self, checked: DataRequest) -> Result<Encoded, Refusal> {
        let is_same =
            discriminant(&checked.endpoint.operation) == discriminant(&self.endpoint.operation);
        let mut encoded = self.dialect.encode(checked)?;
        if is_same {
            encoded.method = self.method.clone();
        }
        Ok(encoded)
    }

    pub(super) fn without_body(self) -> Self {
        Self {
            payload: Payload::Absent,
            ..self
        }
    }

    /// A GET that the gateway makes for itself, with the client's credentials.
    pub(super) fn own_get(&self, target: String) -> Permit {
        Permit::own(Method::GET, target, self.headers.clone(), None)
    }

    /// The same, with a query of the dialect's making.
    pub(super) fn own_query(&self, path: &str, query: &Encoded) -> Permit {
        let mut headers = self.headers.clone();
        Permit::own(Method::GET, query.target(path, &mut headers), headers, None)
    }

    /// A body that was read is sent as it was understood.
    fn permit(mut self, target: String) -> Result<Permit, Refusal> {
        let body = match self.payload {
            Payload::Unread(body) => body,
            Payload::Absent => {
                forget_body(&mut self.headers);
                Body::default()
            }
            Payload::Read(parsed) => {
                let (content_type, body) = parsed.encode(self.dialect, self.endpoint)?;
                forget_body(&mut self.headers);
                self.headers.insert(header::CONTENT_TYPE, content_type);
                body
            }
        };
        Ok(Permit::new(self.method, target, self.headers, body))
    }
}

impl Permit {
    fn new(method: Method, target: String, headers: HeaderMap, body: Body) -> Self {
        Self {
            method,
            target,
            headers,
            body,
            plan: ResponsePlan::default(),
        }
    }

    fn made_for(mut self, purpose: Purpose) -> Self {
        self.plan.purpose = purpose;
        self
    }

    /// A request whose answer only the gateway reads.
    pub(super) fn own(
        method: Method,
        target: String,
        mut headers: HeaderMap,
        body: Option<Value>,
    ) -> Self {
        forget_body(&mut headers);
        ask_for_whole_json(&mut headers, !method.is_safe());
        headers.extend(body.as_ref().map(|_| (header::CONTENT_TYPE, JSON)));
        let body = full(body.map(|it| it.to_string()).unwrap_or_default());
        Self::new(method, target, headers, body).made_for(Purpose::Own)
    }

    /// A browser's CORS preflight, which has no token and so no decision. The upstream learns only
    /// the path and what the browser asks; the browser learns only the CORS headers of the answer.
    pub fn preflight(raw_path: &str, headers: &HeaderMap) -> Self {
        let asks = |name: &str| {
            name == "origin"
                || name == "x-request-id"
                || name.starts_with("access-control-request-")
                || name.starts_with("x-forwarded-")
        };
        let (target, headers) = (raw_path.to_owned(), only(headers, asks));
        Self::new(Method::OPTIONS, target, headers, full("")).made_for(Purpose::Preflight)
    }

    /// Shadow mode's request, which is forwarded whatever the policy says.
    pub fn in_shadow(
        method: Method,
        raw_path: &str,
        raw_query: Option<&str>,
        headers: HeaderMap,
        body: Body,
    ) -> Self {
        let target = as_sent(raw_path, raw_query);
        Self::new(method, target, headers, body)
    }

    pub(super) fn filtered(mut self, filter: impl ResponseStep) -> Self {
        // Only the body says whether the caller may learn that the document exists.
        if filter.needs_whole_json() && self.method == Method::HEAD {
            self.method = Method::GET;
        }
        self.plan.filter = Some(self.prepare_for(filter));
        self
    }

    /// For a step that must see each answer's body, but not change what the upstream makes of the request.
    pub(super) fn watched_by(mut self, step: impl ResponseStep) -> Self {
        ask_for_body(&mut self.headers, !self.method.is_safe());
        if self.method == Method::HEAD {
            self.method = Method::GET;
        }
        self.filtered(step).made_for(Purpose::Watched)
    }

    pub(super) fn subscribing(self, opening: impl ResponseStep) -> Self {
        self.filtered(opening).made_for(Purpose::Subscription)
    }

    pub(super) fn holding(mut self, lock: Option<OwnedMutexGuard<()>>) -> Self {
        self.plan.lock = lock;
        self
    }

    pub(super) fn falling_back(mut self, fallback: Option<impl ResponseStep>) -> Self {
        self.plan.fallback = fallback.map(|step| self.prepare_for(step));
        self
    }

    pub(super) fn verified(mut self, verification: Option<impl ResponseStep>) -> Self {
        self.plan.verification = verification.map(|step| self.prepare_for(step));
        self
    }

    /// `watch` must return a body with the same bytes.
    pub fn watch_body(&mut self, watch: impl FnOnce(&HeaderMap, Body) -> Body) {
        self.body = watch(&self.headers, std::mem::take(&mut self.body));
    }

    pub fn observed_by(
        mut self,
        observer: impl FnOnce(Response<Body>) -> Response<Body> + Send + Sync + 'static,
    ) -> Self {
        self.plan.observer = Some(Box::new(observer));
        self
    }

    /// `guard` is dropped once the upstream has answered, even if the client leaves before that.
    pub fn guarded(mut self, guard: impl Send + Sync + 'static) -> Self {
        self.plan.guard = Some(Box::new(guard));
        self
    }

    fn prepare_for(&mut self, step: impl ResponseStep) -> Box<dyn ResponseStep> {
        if step.needs_whole_json() {
            ask_for_whole_json(&mut self.headers, !self.method.is_safe());
        }
        Box::new(step)
    }

    /// Whether the exchange must run to its end even if the client leaves: a document must not be
    /// freed while its write is under way, nor a write go unverified, unlogged or uncounted.
    pub fn must_complete(&self) -> bool {
        let plan = &self.plan;
        plan.lock.is_some()
            || plan.verification.is_some()
            || plan.observer.is_some()
            || plan.guard.is_some()
    }

    /// The request for an upstream at `base`, and what its response must pass through.
    pub fn redeem(self, base: &str) -> Result<(Request<Body>, ResponsePlan), Refusal> {
        let mut request = Request::new(self.body);
        let mut target = self.target;
        target.insert_str(0, base);
        *request.uri_mut() = target.try_into().map_err(|_| {
            Cause::UrlTooLong.because("the URL is too long once the caller's filter is added; the limit on a URL to any upstream is 65,534 bytes")
        })?;
        *request.method_mut() = self.method;
        *request.headers_mut() = self.headers;
        Ok((request, self.plan))
    }
}

impl ResponsePlan {
    /// Whether the gateway made the request for itself.
    pub fn is_own(&self) -> bool {
        self.purpose == Purpose::Own
    }

    pub fn is_subscription(&self) -> bool {
        self.purpose == Purpose::Subscription
    }

    /// Whether the gateway holds the response's body in memory, or parts of it.
    pub fn reads_body(&self) -> bool {
        self.purpose == Purpose::Own
            || self.verification.is_some()
            || self.filter.as_ref().is_some_and(|it| it.needs_whole_json())
    }

    /// Whether the client gets the response as the upstream sent it.
    pub fn is_transparent(&self) -> bool {
        self.purpose == Purpose::Client
            && self.filter.is_none()
            && self.fallback.is_none()
            && self.verification.is_none()
    }

    /// Whether the client may get a WebSocket that the gateway does not read.
    pub fn may_tunnel(&self) -> bool {
        self.is_transparent() || self.purpose == Purpose::Watched
    }

    /// All that [`Self::finish`] does to a response that is transparent.
    pub fn observe(&mut self, response: Response<Body>) -> Response<Body> {
        match self.observer.take() {
            Some(observer) => observer(response),
            None => response,
        }
    }

    pub async fn finish(
        mut self,
        mut response: Response<Body>,
        budget: Option<Arc<BodyState>>,
    ) -> Result<Response<Body>, Refusal> {
        let fallback = (self.fallback.take()).filter(|it| it.is_for(response.status()));
        let context = StepContext {
            budget,
            fell_back: fallback.is_some(),
        };
        if let Some(step) = fallback {
            response = step.apply(response, context.clone()).await?;
        }
        response = self.observe(response);
        if let Some(step) = self.verification {
            response = step.apply(response, context.clone()).await?;
        }
        drop(self.lock);
        match (self.filter, self.purpose) {
            (Some(filter), _) => filter.apply(response, context).await,
            (None, Purpose::Preflight) => Ok(preflight_answer(&response)),
            (None, _) => Ok(response),
        }
    }
}

/// The status is always 204, and a 404 counts as consent, so that neither tells what exists.
fn preflight_answer(response: &Response<Body>) -> Response<Body> {
    let consents = response.status().is_success() || response.status() == StatusCode::NOT_FOUND;
    let mut answer = Response::new(full(""));
    *answer.status_mut() = StatusCode::NO_CONTENT;
    *answer.headers_mut() = only(response.headers(), |name| {
        consents && name.starts_with("access-control-")
    });
    answer
}

fn as_sent(raw_path: &str, raw_query: Option<&str>) -> String {
    match raw_query {
        Some(query) => format!("{raw_path}?{query}"),
        None => raw_path.to_owned(),
    }
}
