//! Server-sent events, which pass for as long as their request would still be allowed.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Poll, ready};

use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Body as _;

use super::admission::ClientConnection;
use crate::gateway::{CloseReason, StreamReauth};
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
    // The mutex only makes it `Sync`, as a body must be.
    let open = Mutex::new(Some((events, Box::pin(end))));
    let frames = stream::poll_fn(move |context| {
        let mut open = lock(&open);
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
        gateway.telemetry.metrics.count_closed_stream(end.label());
        *open = None;
        Poll::Ready(None)
    });
    StreamBody::new(frames).boxed()
}
