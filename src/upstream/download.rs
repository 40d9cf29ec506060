//! A response's body as it is read from the upstream, with its timeout and its charge to the budget.

use std::io;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use http_body_util::{Either, Empty};
use hyper::body::{Body as _, Frame, Incoming};

use super::error::timed_out;
use super::pool::Lease;
use crate::document::weight_of_text;
use crate::net::{Body, BodyState, IdleTimer, watched};

pub(super) struct Meter {
    pub bodies: Arc<BodyState>,
    /// The bytes of memory that a byte on the wire is taken to need.
    pub weight: usize,
    /// Whether the body is parsed whole, rather than masked as it streams.
    pub is_parsed: bool,
}

/// `body` is `None` if the upstream has said that it is empty. `meter` is set if the gateway holds
/// what it reads.
pub(super) fn watch(
    body: Option<Incoming>,
    connection: Lease,
    idle_timeout: Duration,
    meter: Option<Meter>,
) -> Body {
    let body = body.map_or(Either::Right(Empty::new()), Either::Left);
    let mut idle = IdleTimer::default();
    watched(body, move |body, context| {
        // The connection goes back to its pool only when the body is dropped.
        let _held = &connection;
        let Poll::Ready(frame) = body.poll_frame(context) else {
            ready!(idle.poll_exceeds(idle_timeout, context));
            return Poll::Ready(Some(Err(match &meter {
                Some(meter) => meter.bodies.error.set(timed_out()),
                None => io::ErrorKind::TimedOut.into(),
            })));
        };
        idle.end();
        let frame = frame.transpose().map_err(io::Error::other)?;
        if let Some(meter) = &meter
            && let Some(data) = frame.as_ref().and_then(Frame::data_ref)
        {
            match meter.is_parsed {
                true => (meter.bodies).hold_stored(weight_of_text(data) * meter.weight)?,
                false => meter.bodies.hold(data.len() * meter.weight)?,
            }
        }
        Poll::Ready(frame.map(Ok))
    })
}
