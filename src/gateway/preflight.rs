//! CORS preflights. A browser sends no token with one, so no rule is asked.

use http::{HeaderMap, Method, Response, StatusCode, header};

use crate::config::Cors;
use crate::net::{Body, full};
use crate::refusal::{Cause, Refusal};

pub fn is_preflight(method: &Method, headers: &HeaderMap) -> bool {
    method == Method::OPTIONS
        && headers.contains_key(header::ORIGIN)
        && headers.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
}

/// Any method and header may be tried: the policy decides the request itself.
pub(super) fn answer(cors: &Cors, request: &HeaderMap) -> Result<Response<Body>, Refusal> {
    if !request
        .get(header::ORIGIN)
        .is_some_and(|origin| cors.allows(origin))
    {
        return Err(Cause::Forbidden.because("this origin is not allowed"));
    }
    let mut response = Response::new(full(""));
    *response.status_mut() = StatusCode::NO_CONTENT;
    let headers = response.headers_mut();
    for (asked, granted) in [
        (
            header::ACCESS_CONTROL_REQUEST_METHOD,
            header::ACCESS_CONTROL_ALLOW_METHODS,
        ),
        (
            header::ACCESS_CONTROL_REQUEST_HEADERS,
            header::ACCESS_CONTROL_ALLOW_HEADERS,
        ),
    ] {
        for value in request.get_all(asked) {
            headers.append(&granted, value.clone());
        }
    }
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, cors.max_age_seconds.into());
    Ok(response)
}
