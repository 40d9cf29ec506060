//! Server-sent events, which pass for as long as their request would still be allowed.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use hyper::body::Frame;

use super::admission::ClientConnection;
use crate::gateway::{CloseReason, Gateway, StreamReauth};
use crate::net::Body;
use crate::sync::lock;

/// Ends the body cleanly when the stream must close. A browser then asks again, and is told why.
pub(super) fn guard(
    events: Body,
    reauth: Box<StreamReauth>,
    connection: &Arc<ClientConnection>,
) -> Body {
    let (connection, gateway) = (Arc::clone(connection), Arc::clone(&connection.gateway));
    let end = async move { reauth.wait(&connection.gateway, &connection.closing).await };
    let open = Mutex::new(Some((events, Box::pin(end) as _)));
    EventStream { open, gateway }.boxed()
}

struct EventStream {
    /// The mutex only makes it `Sync`, as a body must be.
    open: Mutex<Option<(Body, BoxFuture<'static, CloseReason>)>>,
    gateway: Arc<Gateway>,
}

impl hyper::body::Body for EventStream {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let mut open = lock(&self.open);
        let Some((events, end)) = &mut *open else {
            return Poll::Ready(None);
        };
        // The end is asked first, so that no event gets past a revocation.
        let end = match end.as_mut().poll(context) {
            Poll::Ready(end) => end,
            Poll::Pending => match ready!(Pin::new(events).poll_frame(context)) {
                Some(Err(error)) if error.kind() == io::ErrorKind::TimedOut => CloseReason::Idle,
                frame => return Poll::Ready(frame),
            },
        };
        (self.gateway.telemetry.metrics).count_closed_stream(end.label());
        *open = None;
        Poll::Ready(None)
    }
}
