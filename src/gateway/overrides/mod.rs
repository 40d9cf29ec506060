//! Finds method overrides, by which a backend would serve another method than the one decided on.
//!
//! A header is removed. A query or a body passes as sent or not at all, so there an override is
//! refused. Bodies are scanned as they stream, in constant memory.

mod field;
mod form;
mod json;
mod multipart;
mod scanner;

use std::sync::Arc;
use std::task::{Poll, ready};

use http::{HeaderMap, Method};
use hyper::body::Body as _;

use crate::net::{Body, BodyState, watched};
use crate::refusal::{Cause, Refusal};
pub(super) use field::is_header;
pub(super) use scanner::Scanner;

pub(super) fn check_query(query: &[u8]) -> Result<(), Refusal> {
    let found = form::UrlEncoded::new(field::Field::new(None)).scan(query);
    found.map_err(|found| found.refusal(Cause::BadQuery, "query"))
}

/// Makes a body fail in place of the part that completes an override. The upstream then sees a
/// request that broke off, and `bodies` has the reason.
pub(super) fn guard(
    body: Body,
    method: &Method,
    headers: &HeaderMap,
    bodies: &Arc<BodyState>,
) -> Body {
    if body.is_end_stream() {
        return body;
    }
    let (mut scanner, bodies) = (Scanner::new(method, headers), Arc::clone(bodies));
    watched(body, move |body, context| {
        let frame = ready!(body.poll_frame(context));
        if let Some(Ok(frame)) = &frame
            && let Some(data) = frame.data_ref()
        {
            scanner.scan(data).map_err(|it| bodies.error.set(it))?;
        }
        Poll::Ready(frame)
    })
}
