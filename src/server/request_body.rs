//! A client's body on its way in.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame, Incoming, SizeHint};

use crate::config::Limits;
use crate::net::{Body, BodyState, IdleTimer};
use crate::refusal::Cause;

/// Each byte allows this much more idle time, so that a trickle times out as silence does.
const EARNED_PER_BYTE: Duration = Duration::from_millis(4);

pub(super) fn watch(body: Incoming, bodies: &Arc<BodyState>, limits: &Limits) -> Body {
    if body.is_end_stream() {
        return Body::default();
    }
    let upload = RequestBody {
        body,
        bodies: bodies.clone(),
        idle: IdleTimer::default(),
        allowance: limits.body_timeout,
        max_allowance: limits.body_timeout,
    };
    upload.boxed()
}

struct RequestBody {
    body: Incoming,
    bodies: Arc<BodyState>,
    idle: IdleTimer,
    allowance: Duration,
    max_allowance: Duration,
}

impl RequestBody {
    fn account_for(&mut self, bytes: usize) -> io::Result<()> {
        let paused = self
            .idle
            .end()
            .map_or(Duration::ZERO, |since| since.elapsed());
        let earned = EARNED_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
        self.allowance = (self.allowance.saturating_sub(paused) + earned).min(self.max_allowance);
        self.bodies.receive_upload(bytes)
    }
}

impl hyper::body::Body for RequestBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        let refusal = match Pin::new(&mut this.body).poll_frame(context) {
            Poll::Ready(Some(Ok(frame))) => {
                this.account_for(frame.data_ref().map_or(0, Bytes::len))?;
                return Poll::Ready(Some(Ok(frame)));
            }
            Poll::Ready(None) => {
                this.account_for(0)?;
                return Poll::Ready(None);
            }
            Poll::Ready(Some(Err(_))) => Cause::BadBody.because("the body ended early"),
            Poll::Pending => {
                this.bodies.upload.await_client();
                ready!(this.idle.poll_exceeds(this.allowance, context));
                Cause::RequestTimeout.because("the body came too slowly")
            }
        };
        Poll::Ready(Some(Err(this.bodies.error.set(refusal))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
