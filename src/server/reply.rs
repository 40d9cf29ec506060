//! The gateway's own answers.

use http::header::{self, HeaderValue};
use http::{Response, StatusCode};
use serde_json::json;

use crate::net::headers::REQUEST_ID;
use crate::net::{Body, full};
use crate::refusal::{Cause, Refusal};

pub(super) fn refuse(refusal: &Refusal, request_id: &HeaderValue) -> Response<Body> {
    let (status, code) = refusal.cause.status_and_code();
    let error = json!({"error": {"message": refusal.message, "code": code, "request_id": request_id.to_str().unwrap_or_default()}});
    let mut response = Response::new(full(error.to_string()));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    for (name, value) in [
        (header::CONTENT_TYPE, "application/json"),
        (header::CACHE_CONTROL, "private, no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
    headers.insert(REQUEST_ID, request_id.clone());
    headers.extend(refusal.etag().map(|etag| (header::ETAG, etag.clone())));
    let retry_seconds = match refusal.cause {
        Cause::RateLimited { retry_seconds } => Some(retry_seconds),
        _ => (status == StatusCode::SERVICE_UNAVAILABLE).then_some(1),
    };
    headers.extend(retry_seconds.map(|seconds| (header::RETRY_AFTER, seconds.into())));
    // RFC 6750, section 3.1: a request with no token gets no error code.
    let challenge = match refusal.cause {
        Cause::NoToken => Some(r#"Bearer realm="docgate""#),
        Cause::BadToken => Some(r#"Bearer realm="docgate", error="invalid_token""#),
        _ => None,
    };
    headers.extend(challenge.map(|it| (header::WWW_AUTHENTICATE, HeaderValue::from_static(it))));
    response
}
