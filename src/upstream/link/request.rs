//! A request on its way to an upstream. Its framing is written here, whatever its headers said.

use std::io::{IoSlice, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::header::{self, HeaderValue};
use http::{HeaderMap, Method, Request};
use hyper::body::Body as _;
use tokio::io::AsyncWrite;

use crate::net::Body;

#[derive(Default)]
pub struct Outbound {
    head: Vec<u8>,
    /// Where the head's last line starts, which names the replica.
    host_at: usize,
    /// Of the head, and then of the body.
    written: usize,
    /// The part of the body that is being written, framed.
    part: Bytes,
    rest: Option<Rest>,
    end: Option<Result<(), Unsent>>,
    is_head: bool,
    is_repeatable: bool,
    is_last: bool,
    /// Empty. Its memory serves the response.
    pub(super) used_headers: HeaderMap,
}

struct Rest {
    body: Body,
    /// `None` if it goes in chunks.
    left: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unsent {
    /// It failed, or was not as long as it said.
    Body,
    Socket,
}

const TYPICAL_HEADER_BYTES: usize = 640;

impl Outbound {
    /// The types of `http` admit no line break, and no space in a method, a target or a name.
    pub fn new(request: Request<Body>) -> Self {
        let (mut parts, body) = request.into_parts();
        let target = parts.uri.path_and_query().map_or("/", |it| it.as_str());
        let mut head = Vec::with_capacity(target.len() + TYPICAL_HEADER_BYTES);
        for word in [parts.method.as_str(), " ", target, " HTTP/1.1\r\n"] {
            head.extend_from_slice(word.as_bytes());
        }
        let mut had_length = false;
        for (name, value) in &parts.headers {
            match *name {
                header::CONTENT_LENGTH => had_length = true,
                header::TRANSFER_ENCODING | header::HOST => {}
                _ => add_line(&mut head, name.as_str(), value.as_bytes()),
            }
        }
        // A backend that expects no body with a read might take its chunks for a request.
        let is_read = matches!(parts.method, Method::GET | Method::HEAD);
        let left = match body.is_end_stream() {
            true => Some(0),
            false => body.size_hint().exact().or(is_read.then_some(0)),
        };
        match left {
            Some(0) if !had_length => {}
            Some(length) => drop(write!(head, "content-length: {length}\r\n")),
            None => add_line(&mut head, "transfer-encoding", b"chunked"),
        }
        // A backend may leave such a body unread, or answer a HEAD with one. Whatever came next on
        // the connection would then be taken for something else.
        let takes_body = matches!(parts.method, Method::POST | Method::PUT | Method::PATCH);
        let is_head = parts.method == Method::HEAD;
        let is_last = is_head || (left != Some(0) && !takes_body);
        if is_last {
            add_line(&mut head, "connection", b"close");
        }
        parts.headers.clear();
        Self {
            host_at: head.len(),
            head,
            is_head,
            is_last,
            is_repeatable: parts.method.is_safe() && body.is_end_stream(),
            rest: (left != Some(0)).then_some(Rest { body, left }),
            used_headers: parts.headers,
            ..Self::default()
        }
    }

    /// Gets ready for an attempt. There may be another if this one [has not begun](Self::has_begun),
    /// or if the request [is repeatable](Self::is_repeatable).
    pub fn address(&mut self, host: &HeaderValue) {
        self.head.truncate(self.host_at);
        add_line(&mut self.head, "host", host.as_bytes());
        self.head.extend_from_slice(b"\r\n");
        (self.written, self.end) = (0, None);
    }

    /// Whether it is safe and has no body.
    pub fn is_repeatable(&self) -> bool {
        self.is_repeatable
    }

    pub(super) fn is_head(&self) -> bool {
        self.is_head
    }

    /// Whether no other request may follow on its connection.
    pub(super) fn is_last(&self) -> bool {
        self.is_last
    }

    /// Under TLS even a write that failed may have sent a part.
    pub(super) fn has_begun(&self) -> bool {
        self.written > 0 || self.has_failed()
    }

    pub(super) fn written(&self) -> usize {
        self.written
    }

    pub(super) fn awaits_body(&self) -> bool {
        self.written >= self.head.len() && self.part.is_empty() && self.rest.is_some()
    }

    pub(super) fn is_sent(&self) -> bool {
        self.end == Some(Ok(()))
    }

    pub(super) fn has_failed(&self) -> bool {
        matches!(self.end, Some(Err(_)))
    }

    /// Once it has been ready, it gives the same result again.
    pub(super) fn poll_send(
        &mut self,
        socket: &mut (impl AsyncWrite + Unpin),
        context: &mut Context<'_>,
    ) -> Poll<Result<(), Unsent>> {
        if let Some(end) = self.end {
            return Poll::Ready(end);
        }
        let sent = ready!(self.poll_write_all(Pin::new(socket), context));
        self.end = Some(sent);
        Poll::Ready(sent)
    }

    fn poll_write_all(
        &mut self,
        mut socket: Pin<&mut impl AsyncWrite>,
        context: &mut Context<'_>,
    ) -> Poll<Result<(), Unsent>> {
        loop {
            let waits = self.poll_part(context)?.is_pending();
            let head = self.head.get(self.written..).unwrap_or_default();
            let parts = [head, &self.part].map(IoSlice::new);
            let parts = match &parts {
                [head, part] if head.is_empty() && part.is_empty() => {
                    ready!(socket.poll_flush(context)).map_err(|_| Unsent::Socket)?;
                    return match waits {
                        true => Poll::Pending,
                        false => Poll::Ready(Ok(())),
                    };
                }
                [head, part] if part.is_empty() => std::slice::from_ref(head),
                both => both,
            };
            let Ok(count @ 1..) = ready!(socket.as_mut().poll_write_vectored(context, parts))
            else {
                return Poll::Ready(Err(Unsent::Socket));
            };
            let of_part = count.saturating_sub(head.len()).min(self.part.len());
            self.written = self.written.saturating_add(count);
            self.part.advance(of_part);
        }
    }

    /// Ready once there is a part to write, or the body has ended. Trailers are dropped.
    fn poll_part(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Unsent>> {
        while self.part.is_empty()
            && let Some(Rest { body, left }) = &mut self.rest
        {
            let frame = ready!(Pin::new(body).poll_frame(context)).transpose();
            let data = frame.map_err(|_| Unsent::Body)?;
            let data = data.map(|frame| frame.into_data().unwrap_or_default());
            let has_ended;
            (self.part, has_ended) = match (data, left) {
                (Some(data), Some(left)) => {
                    *left = left.checked_sub(data.len() as u64).ok_or(Unsent::Body)?;
                    (data, *left == 0)
                }
                (None, Some(_)) => return Poll::Ready(Err(Unsent::Body)),
                (Some(data), None) if data.is_empty() => continue,
                (Some(data), None) => (chunk(&data), false),
                (None, None) => (chunk(b""), true),
            };
            if has_ended {
                self.rest = None;
            }
        }
        Poll::Ready(Ok(()))
    }
}

fn add_line(head: &mut Vec<u8>, name: &str, value: &[u8]) {
    head.extend_from_slice(name.as_bytes());
    head.extend_from_slice(b": ");
    head.extend_from_slice(value);
    head.extend_from_slice(b"\r\n");
}

fn chunk(data: &[u8]) -> Bytes {
    let size = format!("{:x}\r\n", data.len());
    [size.as_bytes(), data, b"\r\n"].concat().into()
}
