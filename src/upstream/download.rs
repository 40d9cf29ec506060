//! A response's body as it is read from the upstream, with its timeout and its charge to the budget.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};

use super::error::timed_out;
use super::pool::Lease;
use crate::net::{BodyState, IdleTimer};

pub(super) struct Download {
    /// `None` if the upstream has said that it is empty.
    pub body: Option<Incoming>,
    pub _connection: Lease,
    pub idle_timeout: Duration,
    pub idle: IdleTimer,
    /// Set if the gateway holds what it reads.
    pub meter: Option<Meter>,
}

pub(super) struct Meter {
    pub bodies: Arc<BodyState>,
    /// The bytes of memory that a byte on the wire is taken to need.
    pub weight: usize,
}

impl hyper::body::Body for Download {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        let Some(body) = &mut this.body else {
            return Poll::Ready(None);
        };
        let Poll::Ready(frame) = Pin::new(body).poll_frame(context) else {
            ready!(this.idle.poll_exceeds(this.idle_timeout, context));
            return Poll::Ready(Some(Err(match &this.meter {
                Some(meter) => meter.bodies.error.set(timed_out()),
                None => io::ErrorKind::TimedOut.into(),
            })));
        };
        this.idle.end();
        let frame = frame.transpose().map_err(io::Error::other)?;
        if let Some(meter) = &this.meter
            && let Some(data) = frame.as_ref().and_then(Frame::data_ref)
        {
            meter.bodies.hold(data.len() * meter.weight)?;
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        (self.body.as_ref()).map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}
