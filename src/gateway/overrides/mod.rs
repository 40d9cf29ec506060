//! Finds method overrides, by which a backend would serve another method than the one decided on.
//!
//! A header is removed. A query or a body passes as sent or not at all, so there an override is
//! refused. Bodies are scanned as they stream, in constant memory.

mod field;
mod form;
mod json;
mod multipart;
mod scanner;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, Method};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame, SizeHint};

use crate::net::{Body, BodyState};
use crate::refusal::{Cause, Refusal};
pub(super) use field::is_header;
pub(super) use scanner::Scanner;

pub(super) fn check_query(query: &[u8]) -> Result<(), Refusal> {
    let found = form::Form::new(field::Field::new(None)).scan(query);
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
    let guarded = ScannedBody {
        body,
        scanner: Scanner::new(method, headers),
        bodies: bodies.clone(),
    };
    guarded.boxed()
}

struct ScannedBody {
    body: Body,
    scanner: Scanner,
    bodies: Arc<BodyState>,
}

impl hyper::body::Body for ScannedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(Ok(frame)) = &frame
            && let Some(data) = frame.data_ref()
            && let Err(refusal) = self.scanner.scan(data)
        {
            return Poll::Ready(Some(Err(self.bodies.error.set(refusal))));
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
