//! A response's body on its way out. The request is under way until this is dropped and written.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderValue;
use hyper::body::{Frame, SizeHint};

use super::admission::ClientConnection;
use super::client_timeout;
use crate::config::Limits;
use crate::enforce::FRAME_BYTES;
use crate::net::{Body, BodyState, SendQueue};

pub(super) struct ResponseBody {
    body: Body,
    /// What is left of a large frame.
    rest: Bytes,
    sending: SendQueue,
    /// Since when the client has had a frame to read that is not the last.
    unread_since: Option<Instant>,
    bodies: Arc<BodyState>,
    body_timeout: Duration,
    keep_alive_timeout: Duration,
    request_id: HeaderValue,
    connection: Arc<ClientConnection>,
}

impl ResponseBody {
    pub(super) fn new(
        body: Body,
        request_id: HeaderValue,
        connection: Arc<ClientConnection>,
        bodies: Arc<BodyState>,
        limits: &Limits,
    ) -> Self {
        Self {
            body,
            rest: Bytes::new(),
            sending: SendQueue::default(),
            unread_since: None,
            bodies,
            body_timeout: limits.body_timeout,
            keep_alive_timeout: limits.keep_alive_timeout,
            request_id,
            connection,
        }
    }

    /// Reported separately, as the decision log's line was written when the head was sent.
    fn report_cut_off(&self, error: &io::Error) {
        (self.connection.gateway.telemetry).report_cut_off(&self.request_id, error);
    }
}

impl hyper::body::Body for ResponseBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        // The client's timeout has run since the last frame, and goes on while this waits.
        ready!(this.sending.poll_ready(context));
        this.unread_since = None;
        this.connection.backlog.clear();
        if this.rest.is_empty() {
            client_timeout::suspend();
            let frame = ready!(Pin::new(&mut this.body).poll_frame(context));
            client_timeout::start(this.body_timeout);
            let frame = frame
                .transpose()
                .inspect_err(|error| this.report_cut_off(error))?;
            match frame.map(Frame::into_data) {
                Some(Ok(data)) => this.rest = data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        client_timeout::start(this.body_timeout);
        // Large frames go out in pieces, which shows whether the client is reading.
        let piece = if this.rest.len() > FRAME_BYTES {
            this.rest.split_to(FRAME_BYTES)
        } else {
            this.bodies.memory.release();
            std::mem::take(&mut this.rest)
        };
        let is_last = this.is_end_stream();
        this.unread_since = (!is_last).then(Instant::now);
        let piece = this.sending.track(piece, is_last, &this.bodies);
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.body.size_hint().exact();
        length.map_or_else(SizeHint::new, |length| {
            SizeHint::with_exact(length + self.rest.len() as u64)
        })
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        if (self.unread_since).is_some_and(|since| since.elapsed() >= self.body_timeout) {
            self.report_cut_off(&io::Error::other("the client stopped reading"));
        }
        client_timeout::start(self.keep_alive_timeout);
    }
}
