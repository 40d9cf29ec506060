//! Keeps a copy of a small body as it streams to the upstream, so that shadow mode can decide on it.

use std::sync::{Arc, Mutex};
use std::task::{Poll, ready};

use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame};

use super::overrides::Scanner;
use crate::net::{Body, watched};
use crate::refusal::Refusal;
use crate::sync::lock;

/// As much as a request may hold without being charged to the memory budget.
const MAX_COPY: usize = 64 << 10;

pub(super) struct BodyCopy {
    /// `None` once the body has turned out too large.
    bytes: Option<Vec<u8>>,
    has_ended: bool,
    /// A method override in the body, also in one that is too large to keep.
    pub refusal: Option<Refusal>,
}

impl BodyCopy {
    /// Returns the body to send on, and the copy that fills as it is sent.
    pub(super) fn of(body: Body, mut scanner: Scanner) -> (Body, Arc<Mutex<Self>>) {
        let copy = Arc::new(Mutex::new(Self {
            bytes: Some(Vec::new()),
            has_ended: false,
            refusal: None,
        }));
        let filling = Arc::clone(&copy);
        let copied = watched(body, move |mut body, context| {
            let frame = ready!(body.as_mut().poll_frame(context));
            let mut copy = lock(&filling);
            match frame.as_ref().map(|it| it.as_ref().map(Frame::data_ref)) {
                Some(Ok(Some(data))) => {
                    copy.bytes.take_if(|it| it.len() + data.len() > MAX_COPY);
                    if let Some(bytes) = &mut copy.bytes {
                        bytes.extend_from_slice(data);
                    }
                    if copy.refusal.is_none() {
                        copy.refusal = scanner.scan(data).err();
                    }
                    copy.has_ended = body.is_end_stream();
                }
                // Trailers come last.
                None | Some(Ok(None)) => copy.has_ended = true,
                Some(Err(_)) => copy.bytes = None,
            }
            Poll::Ready(frame)
        });
        (copied, copy)
    }

    /// `None` if the body was too large, or has not been read to its end.
    pub(super) fn take_whole(&mut self) -> Option<Body> {
        let bytes = self.bytes.take().filter(|_| self.has_ended)?;
        // A stream, so that a chunked body with no bytes still counts as a body.
        Some(StreamBody::new(stream::iter([Ok(Frame::data(bytes.into()))])).boxed())
    }
}
