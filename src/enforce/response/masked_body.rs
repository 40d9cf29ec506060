//! A response's body, masked as it streams.

use std::io;
use std::mem::{replace, take};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame};
use tokio::time::{Instant, Sleep, sleep_until};

use crate::document::{MaskError, Masker};
use crate::net::{Body, BodyState};

/// A masked body goes out in multiples of this, as the upstream's own frames would show how much
/// was taken out of each. Holding the first back also lets most failures be a 502.
pub const FRAME_BYTES: usize = 64 << 10;
/// An upstream that pauses this long is streaming, and the client should get what has come.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// The same for an upstream that trickles without ever pausing.
const LONGEST_HOLD: Duration = Duration::from_secs(1);

/// Waits for the first bytes of a body.
pub async fn first(body: &mut Body) -> Result<Bytes, MaskedBodyError> {
    let frame = body.frame().await.transpose()?;
    Ok((frame.and_then(|frame| frame.into_data().ok())).unwrap_or_default())
}

/// A body with its hidden fields taken out. An error cuts the response off.
pub struct MaskedBody {
    /// Comes before the rest of the source.
    peeked: Bytes,
    source: Body,
    /// `None` once the source has ended.
    masker: Option<Masker>,
    budget: Option<Arc<BodyState>>,
    started: bool,
    /// Output that was read ahead and is still to be sent.
    ahead: Vec<u8>,
    /// Since when `ahead` has been waiting for more.
    held_since: Option<Instant>,
    pause: Option<Pin<Box<Sleep>>>,
}

impl MaskedBody {
    pub fn new(source: Body, masker: Masker, budget: Option<Arc<BodyState>>) -> Self {
        Self {
            peeked: Bytes::new(),
            source,
            masker: Some(masker),
            budget,
            started: false,
            ahead: Vec::new(),
            held_since: None,
            pause: None,
        }
    }

    pub fn after(self, peeked: Bytes) -> Self {
        Self { peeked, ..self }
    }

    /// The whole output, if it is less than a frame.
    pub fn take_whole(&mut self) -> Option<Vec<u8>> {
        (self.masker.is_none() && self.ahead.len() < FRAME_BYTES).then(|| take(&mut self.ahead))
    }

    /// Reads until there is a frame to send, or the source ends or pauses.
    pub fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<Result<(), MaskedBodyError>> {
        while self.masker.is_some() && self.ahead.len() < FRAME_BYTES {
            match self.poll_advance(context)? {
                Poll::Ready(()) => self.pause = None,
                Poll::Pending if self.ahead.is_empty() => return Poll::Pending,
                Poll::Pending => {
                    let now = Instant::now();
                    let latest = *self.held_since.get_or_insert(now) + LONGEST_HOLD;
                    let until = || Box::pin(sleep_until(latest.min(now + LONGEST_PAUSE)));
                    let pause = self.pause.get_or_insert_with(until);
                    return pause.as_mut().poll(context).map(Ok);
                }
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Masks one more piece of the source.
    fn poll_advance(&mut self, context: &mut Context<'_>) -> Poll<Result<(), MaskedBodyError>> {
        let Some(masker) = &mut self.masker else {
            return Poll::Ready(Ok(()));
        };
        let frame = match self.peeked.is_empty() {
            true => ready!(Pin::new(&mut self.source).poll_frame(context)).transpose()?,
            false => Some(Frame::data(take(&mut self.peeked))),
        };
        // Trailers are dropped: they could describe the unmasked body.
        let data = frame.as_ref().and_then(Frame::data_ref);
        if let Some(data) = data.filter(|data| !data.is_empty()) {
            self.started = true;
            masker.push(data, &mut self.ahead)?;
            if let Some(budget) = &self.budget {
                budget.hold_only(masker.kept() + self.ahead.len())?;
            }
        }
        if frame.is_none() || self.source.is_end_stream() {
            if self.started {
                masker.finish(&mut self.ahead)?;
            }
            self.masker = None;
        }
        Poll::Ready(Ok(()))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum MaskedBodyError {
    #[error("the upstream's response broke off")]
    Source(#[from] io::Error),
    #[error("the upstream's response cannot be masked: {0}")]
    Mask(#[from] MaskError),
}

impl hyper::body::Body for MaskedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if let Err(error) = ready!(self.poll_fill(context)) {
            tracing::warn!("{error}; the response was cut off");
            (self.masker, self.ahead) = (None, Vec::new());
            return Poll::Ready(Some(Err(io::Error::other(error))));
        }
        let length = match self.ahead.len() {
            0 => return Poll::Ready(None),
            length if length < FRAME_BYTES || self.masker.is_none() => length,
            length => length - length % FRAME_BYTES,
        };
        self.held_since = None;
        let rest = self.ahead.split_off(length);
        Poll::Ready(Some(Ok(Frame::data(replace(&mut self.ahead, rest).into()))))
    }

    fn is_end_stream(&self) -> bool {
        self.masker.is_none() && self.ahead.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::borrow::Cow;

    use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
    use http_body_util::StreamBody;
    use serde_json::{Value, json};

    use super::*;
    use crate::document::{Document, FieldPath, FieldSet, Shape, View};

    impl View for FieldSet {
        fn fixed(&self) -> Option<&FieldSet> {
            Some(self)
        }

        fn fields(&self, _: &mut Document) -> Result<Cow<'_, FieldSet>, MaskError> {
            Ok(Cow::Borrowed(self))
        }

        fn needs(&self) -> &FieldSet {
            self
        }

        fn link(&self, href: &str) -> String {
            href.to_owned()
        }
    }

    #[test]
    fn the_frames_do_not_show_how_much_was_hidden() {
        for hidden in [10, 200, 201] {
            let document = json!({"a": "x".repeat(100), "pin": "y".repeat(hidden)});
            let sent = Value::from(vec![document; 1500]).to_string();
            let frame = |chunk: &[u8]| Ok(Frame::data(Bytes::copy_from_slice(chunk)));
            let frames: Vec<_> = sent.as_bytes().chunks(16 << 10).map(frame).collect();
            let source = Body::new(StreamBody::new(stream::iter(frames)));
            let view = Arc::new(FieldSet::except(FieldPath::parse("pin")));
            let masked = MaskedBody::new(source, Masker::new(&Shape::Free, view, 0), None);
            let lengths = masked.into_data_stream().map_ok(|data| data.len());
            let lengths: Vec<_> = lengths.try_collect().now_or_never().unwrap().unwrap();
            assert_eq!(lengths, [FRAME_BYTES, FRAME_BYTES, 32_429]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_steady_trickle_is_not_held_until_it_fills_a_frame() {
        let pieces = stream::iter(["["].into_iter().chain(std::iter::repeat(r#"{"a":1},"#)));
        let frames = pieces.then(|piece| async move {
            tokio::time::sleep(LONGEST_PAUSE / 2).await;
            Ok(Frame::data(Bytes::from(piece)))
        });
        let source = Body::new(StreamBody::new(frames));
        let view = Arc::new(FieldSet::except(FieldPath::parse("pin")));
        let mut masked = MaskedBody::new(source, Masker::new(&Shape::Free, view, 0), None);
        for _ in 0..3 {
            let start = Instant::now();
            masked.frame().await.unwrap().unwrap();
            let held = start.elapsed();
            assert!(held >= LONGEST_HOLD && held < LONGEST_HOLD + 2 * LONGEST_PAUSE);
        }
    }
}
