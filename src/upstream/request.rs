//! A request to an upstream, kept in a form that can be sent again.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::request::Parts;
use http::{Extensions, HeaderValue, Method, Request, header};
use hyper::body::{Body as _, Frame, SizeHint};

use crate::net::{Body, SendQueue};
use crate::sync::lock;

pub(super) struct UpstreamRequest<'a> {
    head: Parts,
    extensions: &'a Extensions,
    body: RequestBody,
}

/// One attempt's handle on the body. Trailers are dropped, as no rule has seen them.
#[derive(Clone)]
pub(super) struct RequestBody(Option<Arc<Mutex<Option<ResendBuffer>>>>);

struct ResendBuffer {
    /// `None` once it has ended.
    source: Option<Body>,
    /// What an earlier attempt took from `source`, and this one has yet to send.
    queued: VecDeque<Bytes>,
    /// What this attempt has taken. Emptied once that is more than [`REPLAY_BYTES`].
    taken: Vec<Bytes>,
    taken_bytes: usize,
    sending: SendQueue,
}

const REPLAY_BYTES: usize = 64 << 10;

impl<'a> UpstreamRequest<'a> {
    /// The body alone decides the framing, whatever the headers said.
    pub(super) fn new(request: Request<Body>, extensions: &'a Extensions) -> Self {
        let (mut head, body) = request.into_parts();
        let length = body.size_hint().exact();
        let is_empty = body.is_end_stream() || length == Some(0);
        head.headers.remove(header::TRANSFER_ENCODING);
        if head.headers.remove(header::CONTENT_LENGTH).is_some() && is_empty {
            head.headers.insert(header::CONTENT_LENGTH, 0.into());
        }
        // Unless it is told, hyper leaves out such a body of a GET. On HTTP/2 it removes the header.
        if !is_empty && length.is_none() {
            let chunked = HeaderValue::from_static("chunked");
            head.headers.insert(header::TRANSFER_ENCODING, chunked);
        }
        let replay = (!is_empty).then(|| ResendBuffer {
            source: Some(body),
            queued: VecDeque::new(),
            taken: Vec::new(),
            taken_bytes: 0,
            sending: SendQueue::default(),
        });
        Self {
            head,
            extensions,
            body: RequestBody(replay.map(|it| Arc::new(Mutex::new(Some(it))))),
        }
    }

    /// `host` takes the place of the client's. HTTP/2 has none.
    pub(super) fn attempt(&self, host: Option<&HeaderValue>) -> Request<RequestBody> {
        let mut head = self.head.clone();
        match host {
            Some(host) => head.headers.insert(header::HOST, host.clone()),
            None => head.headers.remove(header::HOST),
        };
        head.extensions = self.extensions.clone();
        Request::from_parts(head, self.body.clone())
    }

    /// Takes the body away from the last attempt. Fails if too much of it has gone.
    pub(super) fn rewind(&mut self) -> bool {
        let Some(shared) = &mut self.body.0 else {
            return true;
        };
        let replay = lock(shared).take();
        let Some(mut replay) = replay.filter(|it| it.taken_bytes <= REPLAY_BYTES) else {
            return false;
        };
        replay.queued = replay.taken.drain(..).chain(replay.queued).collect();
        (replay.taken_bytes, replay.sending) = (0, SendQueue::default());
        *shared = Arc::new(Mutex::new(Some(replay)));
        true
    }

    pub(super) fn method(&self) -> &Method {
        &self.head.method
    }

    pub(super) fn has_body(&self) -> bool {
        self.body.0.is_some()
    }

    pub(super) fn is_upgrade(&self) -> bool {
        self.head.headers.contains_key(header::UPGRADE)
    }

    /// Whether hyper has yet to take the end of the body, which is when it drops its handle.
    pub(super) fn is_uploading(&self) -> bool {
        (self.body.0.as_ref()).is_some_and(|shared| Arc::strong_count(shared) > 1)
    }
}

impl ResendBuffer {
    fn poll_data(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Option<Bytes>>> {
        ready!(self.sending.poll_ready(context));
        loop {
            if let Some(data) = self.queued.pop_front() {
                self.taken_bytes = self.taken_bytes.saturating_add(data.len());
                match self.taken_bytes <= REPLAY_BYTES {
                    true => self.taken.push(data.clone()),
                    false => self.taken = Vec::new(),
                }
                let is_last = self.length() == Some(0);
                return Poll::Ready(Ok(Some(self.sending.track(data, is_last, &()))));
            }
            let Some(source) = &mut self.source else {
                return Poll::Ready(Ok(None));
            };
            match ready!(Pin::new(source).poll_frame(context)).transpose()? {
                Some(frame) => {
                    (self.queued).extend(frame.into_data().ok().filter(|it| !it.is_empty()))
                }
                None => self.source = None,
            }
        }
    }

    fn length(&self) -> Option<u64> {
        let queued: usize = self.queued.iter().map(Bytes::len).sum();
        let rest = (self.source.as_ref()).map_or(Some(0), |it| it.size_hint().exact());
        Some(rest? + queued as u64)
    }
}

impl hyper::body::Body for RequestBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Some(shared) = &self.0 else {
            return Poll::Ready(None);
        };
        let data = match &mut *lock(shared) {
            Some(replay) => ready!(replay.poll_data(context)),
            None => Err(io::Error::other("a later attempt has the body")),
        };
        Poll::Ready(data.transpose().map(|data| data.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        let length = (self.0.as_ref()).map_or(Some(0), |shared| lock(shared).as_ref()?.length());
        length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
