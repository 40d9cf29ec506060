//! The one body type of requests and responses.

use std::io;
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, SizeHint};

use crate::sync::lock;

pub type Body = BoxBody<Bytes, io::Error>;

type NextFrame = Poll<Option<io::Result<Frame<Bytes>>>>;

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into())
        .map_err(|never| match never {})
        .boxed()
}

/// A body of these parts.
pub fn streamed(parts: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Body {
    // The mutex is never contended. It makes the stream `Sync`, as a body must be.
    let frames = Mutex::new(Box::pin(parts.map_ok(Frame::data)));
    let poll = move |context: &mut Context<'_>| {
        let mut frames = lock(&frames);
        frames.as_mut().poll_next(context)
    };
    StreamBody::new(stream::poll_fn(poll)).boxed()
}

/// A body as long as `source`, whose frames `poll` takes from it. `poll` may fail it, but must not
/// change the data.
pub fn watched<B, F>(source: B, poll: F) -> Body
where
    B: hyper::body::Body + Send + Sync + Unpin + 'static,
    F: FnMut(Pin<&mut B>, &mut Context<'_>) -> NextFrame + Send + Sync + Unpin + 'static,
{
    Watched { source, poll }.boxed()
}

struct Watched<B, F> {
    source: B,
    poll: F,
}

impl<B, F> hyper::body::Body for Watched<B, F>
where
    B: hyper::body::Body + Unpin,
    F: FnMut(Pin<&mut B>, &mut Context<'_>) -> NextFrame + Unpin,
{
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> NextFrame {
        let Self { source, poll } = self.get_mut();
        poll(Pin::new(source), context)
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}
