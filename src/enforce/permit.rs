//! The proof that a request was checked. Nothing reaches an upstream without one.

use std::sync::Arc;

use http::{HeaderMap, Method, Request, Response, StatusCode, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::OwnedMutexGuard;

use super::headers::{ask_for_whole_json, forget_body, only};
use super::screen::Screen;
use super::submission::Submission;
use super::{Body, Budget, Call, Payload, full};
use crate::dialect::Params;
use crate::refusal::{Cause, Refusal};

pub struct Permit {
    method: Method,
    /// The path and query, below the upstream's base path.
    target: String,
    headers: HeaderMap,
    body: Body,
    receipt: Receipt,
}

/// What is left to do with the upstream's answer.
#[derive(Default)]
pub struct Receipt {
    screen: Option<Box<Screen>>,
    /// Keeps other checked writes off the document until the upstream has answered.
    lock: Option<OwnedMutexGuard<()>>,
    purpose: Purpose,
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

    pub(super) fn sending(self, submission: Submission) -> Self {
        Self {
            payload: Payload::Read(submission),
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
        let mut headers = self.headers.clone();
        forget_body(&mut headers);
        ask_for_whole_json(&mut headers, false);
        Permit {
            method: Method::GET,
            target: target(path, params),
            headers,
            body: full(""),
            receipt: Receipt {
                purpose: Purpose::Lookup,
                ..Receipt::default()
            },
        }
    }

    /// The request with another path and query.
    pub(super) fn permit(mut self, target: String) -> Result<Permit, Refusal> {
        let body = match self.payload {
            Payload::Unread(body) => body,
            Payload::Absent => {
                forget_body(&mut self.headers);
                Body::default()
            }
            Payload::Read(submission) => {
                let (content_type, bytes) = submission.encode(self.dialect, self.endpoint)?;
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
            receipt: Receipt::default(),
        })
    }
}

impl Permit {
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
            receipt: Receipt {
                purpose: Purpose::Preflight,
                ..Receipt::default()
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
            receipt: Receipt::default(),
        }
    }

    pub(super) fn screened(mut self, screen: Screen) -> Self {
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

    pub(super) fn holding(mut self, lock: OwnedMutexGuard<()>) -> Self {
        self.receipt.lock = Some(lock);
        self
    }

    /// The request for an upstream at `base`, and what its response must pass through.
    pub fn redeem(self, base: &str) -> Result<(Request<Body>, Receipt), Refusal> {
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

impl Receipt {
    /// To be held until the upstream has answered, even if the client leaves.
    pub fn take_lock(&mut self) -> Option<OwnedMutexGuard<()>> {
        self.lock.take()
    }

    /// Whether the gateway holds the response's body in memory, or parts of it.
    pub fn reads_body(&self) -> bool {
        self.purpose == Purpose::Lookup || self.screen.as_deref().is_some_and(Screen::masks_body)
    }

    /// Whether the client gets the response as the upstream sent it.
    pub fn is_transparent(&self) -> bool {
        self.purpose == Purpose::Client && self.screen.is_none()
    }

    pub async fn finish(
        self,
        response: Response<Body>,
        budget: Option<Arc<dyn Budget>>,
    ) -> Result<Response<Body>, Refusal> {
        match (self.screen, self.purpose) {
            (Some(screen), _) => screen.apply(response, budget).await,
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
