//! A client's body on its way in.

use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body as _, Frame, Incoming};

use crate::config::Limits;
use crate::net::{Body, BodyState, IdleTimer, ReadBacklog, watched};
use crate::refusal::Cause;

/// Each byte allows this much more idle time, so that a trickle times out as silence does.
const EARNED_PER_BYTE: Duration = Duration::from_millis(4);

/// How much of a body an HTTP/2 client may send before it is read.
pub(super) const HTTP2_STREAM_WINDOW: u32 = 256 << 10;

pub(super) fn watch(
    body: Incoming,
    bodies: &Arc<BodyState>,
    backlog: &Arc<ReadBacklog>,
    limits: &Limits,
) -> Body {
    if body.is_end_stream() {
        return Body::default();
    }
    let (bodies, max_allowance) = (Arc::clone(bodies), limits.body_timeout);
    let backlog = Arc::clone(backlog);
    let (mut idle, mut allowance) = (IdleTimer::default(), max_allowance);
    watched(body, move |mut body, context| {
        let Poll::Ready(frame) = body.as_mut().poll_frame(context) else {
            bodies.upload.await_client();
            ready!(idle.poll_exceeds(allowance, context));
            let refusal = Cause::RequestTimeout.because("the body came too slowly");
            return Poll::Ready(Some(Err(bodies.error.set(refusal))));
        };
        let ended_early = || Cause::BadBody.because("the body ended early");
        let frame = (frame.transpose()).map_err(|_| bodies.error.set(ended_early()))?;
        let bytes = (frame.as_ref().and_then(Frame::data_ref)).map_or(0, Bytes::len);
        let paused = idle.end().map_or(Duration::ZERO, |since| since.elapsed());
        let earned = EARNED_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
        allowance = (allowance.saturating_sub(paused) + earned).min(max_allowance);
        backlog.clear();
        bodies.receive_upload(bytes)?;
        if frame.as_ref().is_none_or(Frame::is_trailers) || body.is_end_stream() {
            bodies.upload.complete();
        }
        Poll::Ready(frame.map(Ok))
    })
}
