//! The proof that a request was checked. Nothing reaches an upstream without one.

use std::sync::Arc;

use http::{HeaderMap, Method, Request, Response, StatusCode, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tokio::sync::OwnedMutexGuard;

use super::body::format::JSON;
use super::body::parsed::ParsedBody;
use super::body::stream;
use super::call::{Call, Payload};
use super::collection::client::Collection;
use super::headers::{ask_for_whole_json, forget_body, only};
use super::response::filter::{MAX_ERROR, ResponseFilter};
use super::write::verify::Verification;
use crate::dialect::{Params, Rejection};
use crate::document::{Document, Syntax, parse_json};
use crate::net::BodyState;
use crate::net::{Body, full};
use crate::refusal::{Cause, Refusal};

pub struct Permit {
    method: Method,
    /// The path and query, below the upstream's base path.
    target: String,
    headers: HeaderMap,
    body: Body,
    receipt: ResponsePlan,
}

/// What is left to do with the upstream's answer.
#[derive(Default)]
pub struct ResponsePlan {
    screen: Option<Box<ResponseFilter>>,
    /// Keeps other checked writes off the document until the upstream has answered.
    lock: Option<OwnedMutexGuard<()>>,
    fallback: Option<Box<Fallback>>,
    verification: Option<Box<Verification>>,
    purpose: Purpose,
}

/// The same request in other forms, for an upstream that rejects the first.
pub(super) struct Fallback {
    pub collection: Arc<Collection>,
    /// Each for one reason of a rejection, or for any.
    pub permits: Vec<(Option<Rejection>, Permit)>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Purpose {
    #[default]
    Client,
    Lookup,
    Preflight,
}

impl Call<'_> {
    /// The request as the client sent it.
    pub(super) fn unchanged(self) -> Result<Permit, Refusal> {
        let target = as_sent(self.raw_path, self.raw_query);
        self.permit(target)
    }

    /// The request with another query. A body that was read is sent as it was understood.
    pub(super) fn with_query(self, params: &Params) -> Result<Permit, Refusal> {
        let target = target(self.raw_path, params);
        self.permit(target)
    }

    pub(super) fn sending(self, parsed: ParsedBody) -> Self {
        Self {
            payload: Payload::Read(parsed),
            ..self
        }
    }

    pub(super) fn without_body(self) -> Self {
        Self {
            payload: Payload::Absent,
            ..self
        }
    }

    /// A GET that the gateway makes for itself, with the client's credentials.
    pub(super) fn lookup_permit(&self, path: &str, params: &Params) -> Permit {
        Permit::own(
            Method::GET,
            target(path, params),
            self.headers.clone(),
            None,
        )
    }

    /// The request with another path and query.
    pub(super) fn permit(mut self, target: String) -> Result<Permit, Refusal> {
        let body = match self.payload {
            Payload::Unread(body) => body,
            Payload::Absent => {
                forget_body(&mut self.headers);
                Body::default()
            }
            Payload::Read(parsed) => {
                let (content_type, bytes) = parsed.encode(self.dialect, self.endpoint)?;
                forget_body(&mut self.headers);
                self.headers.insert(header::CONTENT_TYPE, content_type);
                full(bytes)
            }
        };
        Ok(Permit {
            method: self.method,
            target,
            headers: self.headers,
            body,
            receipt: ResponsePlan::default(),
        })
    }
}

impl Permit {
    /// A request whose answer only the gateway reads.
    pub(super) fn own(
        method: Method,
        target: String,
        mut headers: HeaderMap,
        body: Option<Document>,
    ) -> Self {
        forget_body(&mut headers);
        ask_for_whole_json(&mut headers, !method.is_safe());
        headers.extend(body.as_ref().map(|_| (header::CONTENT_TYPE, JSON)));
        Self {
            method,
            target,
            headers,
            body: full(
                body.map(|it| Value::Object(it).to_string())
                    .unwrap_or_default(),
            ),
            receipt: ResponsePlan {
                purpose: Purpose::Lookup,
                ..ResponsePlan::default()
            },
        }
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
        Self {
            method: Method::OPTIONS,
            target: raw_path.to_owned(),
            headers: only(headers, asks),
            body: full(""),
            receipt: ResponsePlan {
                purpose: Purpose::Preflight,
                ..ResponsePlan::default()
            },
        }
    }

    /// Shadow mode's request, which is forwarded whatever the policy says.
    pub fn in_shadow(
        method: Method,
        raw_path: &str,
        raw_query: Option<&str>,
        headers: HeaderMap,
        body: Body,
    ) -> Self {
        Self {
            method,
            target: as_sent(raw_path, raw_query),
            headers,
            body,
            receipt: ResponsePlan::default(),
        }
    }

    pub(super) fn filtered(mut self, screen: ResponseFilter) -> Self {
        if screen.masks_body() {
            ask_for_whole_json(&mut self.headers, !self.method.is_safe());
            // Only the body says whether the caller may learn that the document exists.
            if self.method == Method::HEAD {
                self.method = Method::GET;
            }
        }
        self.receipt.screen = Some(Box::new(screen));
        self
    }

    pub(super) fn holding(mut self, lock: Option<OwnedMutexGuard<()>>) -> Self {
        self.receipt.lock = lock;
        self
    }

    pub(super) fn falling_back(mut self, fallback: Option<Fallback>) -> Self {
        self.receipt.fallback = fallback.map(Box::new);
        self
    }

    pub(super) fn verified(mut self, verification: Option<Verification>) -> Self {
        // Only JSON tells the ids of a batch.
        if verification.as_ref().is_some_and(Verification::is_batch) {
            ask_for_whole_json(&mut self.headers, true);
        }
        self.receipt.verification = verification.map(Box::new);
        self
    }

    /// Whether the exchange must run to its end even if the client leaves: a document must not be
    /// freed while its write is under way, nor a write go unverified.
    pub fn must_complete(&self) -> bool {
        self.receipt.lock.is_some() || self.receipt.verification.is_some()
    }

    /// The request for an upstream at `base`, and what its response must pass through.
    pub fn redeem(self, base: &str) -> Result<(Request<Body>, ResponsePlan), Refusal> {
        let mut request = Request::new(self.body);
        let mut target = self.target;
        target.insert_str(0, base);
        *request.uri_mut() = target.try_into().map_err(|_| {
            Cause::UrlTooLong.because("the URL is too long once the caller's filter is added")
        })?;
        *request.method_mut() = self.method;
        *request.headers_mut() = self.headers;
        Ok((request, self.receipt))
    }
}

impl ResponsePlan {
    /// Whether the gateway made the request for itself.
    pub fn is_lookup(&self) -> bool {
        self.purpose == Purpose::Lookup
    }

    /// Whether the gateway holds the response's body in memory, or parts of it.
    pub fn reads_body(&self) -> bool {
        self.purpose == Purpose::Lookup
            || self.verification.is_some()
            || self
                .screen
                .as_deref()
                .is_some_and(ResponseFilter::masks_body)
    }

    /// Whether the client gets the response as the upstream sent it.
    pub fn is_transparent(&self) -> bool {
        self.purpose == Purpose::Client
            && self.screen.is_none()
            && self.fallback.is_none()
            && self.verification.is_none()
    }

    pub async fn finish(
        mut self,
        mut response: Response<Body>,
        budget: Option<Arc<BodyState>>,
    ) -> Result<Response<Body>, Refusal> {
        let is_rejected = matches!(
            response.status(),
            StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY
        );
        if let Some(fallback) = self.fallback.filter(|_| is_rejected) {
            response = Box::pin(fallback.apply(response)).await?;
            self.screen
                .iter_mut()
                .for_each(|screen| screen.forget_filter());
        }
        if let Some(verification) = self.verification {
            response = Box::pin(verification.apply(response)).await?;
        }
        drop(self.lock);
        match (self.screen, self.purpose) {
            (Some(screen), _) => screen.apply(response, budget).await,
            (None, Purpose::Preflight) => Ok(preflight_answer(&response)),
            (None, _) => Ok(response),
        }
    }
}

impl Fallback {
    async fn apply(self, response: Response<Body>) -> Result<Response<Body>, Refusal> {
        let (mut head, body) = response.into_parts();
        let body = stream::decompressed(&mut head.headers, body)?;
        let bytes = stream::collect(body, MAX_ERROR).await.unwrap_or_default();
        let error = parse_json(&bytes, Syntax::Strict, stream::MAX_NESTING).unwrap_or_default();
        let rejection = self.collection.dialect.rejection(&error);
        if let Some((_, permit)) = self
            .permits
            .into_iter()
            .find(|it| it.0.is_none() || it.0 == rejection)
        {
            return self.collection.fetch(permit).await;
        }
        head.headers.remove(header::CONTENT_LENGTH);
        Ok(Response::from_parts(head, full(bytes)))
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

pub(super) fn target(path: &str, params: &Params) -> String {
    extended(path, "", params)
}

/// Adds to a query that is empty or starts with its `?`. Escapes all that any backend could take
/// for a separator.
pub(super) fn extended(path: &str, query: &str, params: &Params) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'_')
        .remove(b'.')
        .remove(b'~');
    let lengths = params.iter().map(|(name, value)| name.len() + value.len());
    let mut target = String::with_capacity(path.len() + query.len() + 3 * lengths.sum::<usize>());
    target.push_str(path);
    target.push_str(query);
    for (name, value) in params {
        target.push(if target.len() == path.len() { '?' } else { '&' });
        target.extend(utf8_percent_encode(name, ESCAPED));
        target.push('=');
        target.extend(utf8_percent_encode(value, ESCAPED));
    }
    target
}
