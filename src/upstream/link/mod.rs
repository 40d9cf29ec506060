//! HTTP/1.1 over one connection to an upstream, in the task of the request that uses it.
//!
//! hyper's client would take a task, channels and buffers for each connection, and a fifth more
//! instructions for a small read. Callers share connections, so no byte may reach another request
//! than the one it answers: a link is used again only if the end of neither message is in doubt.

mod early;
mod framing;
mod request;
mod response;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::mem::{replace, take};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::Response;
use hyper::body::Frame;
use tokio::io::WriteHalf;
use tokio::task::coop::unconstrained;
use tokio_util::io::poll_read_buf;

use crate::net::socket::Socket;
use early::Early;
use framing::Framing;
pub(super) use request::Outbound;
use request::Unsent;
use response::{Head, Malformed};

pub(super) struct Link {
    socket: Box<dyn Socket>,
    /// Read, and not yet understood or handed on.
    unread: Bytes,
    /// How the current response ends.
    framing: Framing,
    /// Whether another request may follow once it has.
    persists: bool,
    upload: Option<Early>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// None of the request was written.
    #[error("the connection ended, or spoke, before it was asked anything")]
    Unasked,
    #[error("the request's body broke off")]
    Body,
    #[error("no whole response: {0}")]
    Broken(#[from] io::Error),
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

/// Bounds a response's head, and what is read ahead of a slow client.
const BUFFER_BYTES: usize = 128 << 10;

thread_local! {
    /// Where all of a worker's links read to, so that one that waits holds no buffer. Empty between
    /// reads.
    static ROOM: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// One that is closed.
impl Default for Link {
    fn default() -> Self {
        Self::new(Box::new(tokio::io::empty()))
    }
}

impl Link {
    pub(super) fn new(socket: Box<dyn Socket>) -> Self {
        Self {
            socket,
            unread: Bytes::new(),
            framing: Framing::ENDED,
            persists: false,
            upload: None,
        }
    }

    /// Sends a request until the head of its response has come, which may be before its end. From
    /// then on the upstream may take nothing of it for as long as `patience`.
    pub(super) fn poll_response(
        &mut self,
        request: &mut Outbound,
        patience: Duration,
        context: &mut Context<'_>,
    ) -> Poll<Result<Response<()>, Failure>> {
        self.persists = false;
        while let Poll::Ready(read) = self.poll_more(context) {
            if !request.has_begun() {
                return Poll::Ready(Err(Failure::Unasked));
            }
            if read? == 0 {
                return Poll::Ready(Err(io::Error::from(io::ErrorKind::UnexpectedEof).into()));
            }
            let is_head = request.is_head();
            if let Some(head) = Head::take(&mut self.unread, is_head, &mut request.used_headers)? {
                self.framing = head.framing;
                self.persists = head.persists && !request.is_last();
                if !request.is_sent() {
                    let writer = self.split_off_writer();
                    let is_accepted = head.response.status().is_success();
                    self.upload = Some(Early::start(take(request), writer, patience, is_accepted));
                }
                return Poll::Ready(Ok(head.response));
            }
            self.check_room()?;
        }
        match request.poll_send(&mut self.socket, context) {
            Poll::Ready(Err(Unsent::Body)) => Poll::Ready(Err(Failure::Body)),
            // An upstream that will not take the rest may have said why, so the read decides.
            _ => Poll::Pending,
        }
    }

    /// The next part of the response's body.
    pub(super) fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<Option<Frame<Bytes>>>> {
        loop {
            let frame = self.take_frame().map_err(io::Error::other)?;
            if frame.is_some() || self.framing.has_ended() {
                return Poll::Ready(Ok(frame));
            }
            self.check_room().map_err(io::Error::other)?;
            let read = ready!(self.poll_more(context));
            if !matches!(read, Ok(1..)) {
                self.persists = false;
                read?;
                // After a write has met a reset, a read finds what looks like an orderly end.
                if self.upload.as_ref().is_some_and(Early::has_failed) {
                    return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
                }
                self.framing.close().map_err(io::Error::other)?;
            }
        }
    }

    /// The bytes that the body still has, if the upstream has said.
    pub(super) fn left(&self) -> Option<u64> {
        self.framing.left()
    }

    /// Skips what has come of a body that nobody wants, and says whether another request may follow.
    pub(super) fn finish(&mut self) -> bool {
        while let Ok(Some(_)) = self.take_frame() {}
        if let Some(upload) = self.upload.take().filter(|_| self.framing.has_ended()) {
            upload.outlast_response();
        }
        let surplus = take(&mut self.unread);
        self.persists &= self.framing.has_ended() && surplus.is_empty();
        self.persists
    }

    /// Whether an idle link has neither ended nor spoken, as far as the runtime has heard.
    pub(super) fn is_quiet(&mut self) -> bool {
        let read = unconstrained(poll_fn(|context| self.poll_more(context)));
        read.now_or_never().is_none()
    }

    /// For another protocol: the socket, and what has been read of it past the response.
    pub(super) fn switch(&mut self) -> (Box<dyn Socket>, Bytes) {
        (self.take_socket(), take(&mut self.unread))
    }

    fn split_off_writer(&mut self) -> WriteHalf<Box<dyn Socket>> {
        let (reader, writer) = tokio::io::split(self.take_socket());
        self.socket = Box::new(tokio::io::join(reader, tokio::io::sink()));
        writer
    }

    fn take_socket(&mut self) -> Box<dyn Socket> {
        self.persists = false;
        replace(&mut self.socket, Box::new(tokio::io::empty()))
    }

    fn take_frame(&mut self) -> Result<Option<Frame<Bytes>>, Malformed> {
        let frame = self.framing.take(&mut self.unread);
        self.persists &= frame.is_ok();
        frame
    }

    fn check_room(&self) -> Result<(), Malformed> {
        (self.unread.len() < BUFFER_BYTES)
            .then_some(())
            .ok_or(Malformed("its head, or a chunk's, is too large"))
    }

    /// Adds to `unread`, and says how much.
    fn poll_more(&mut self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let mut room = ROOM.take();
        room.reserve_exact(BUFFER_BYTES);
        room.extend_from_slice(&self.unread);
        let read = poll_read_buf(Pin::new(&mut self.socket), context, &mut room);
        if let Poll::Ready(Ok(1..)) = read {
            self.unread = match room.len() > BUFFER_BYTES / 2 {
                true => take(&mut room).into(),
                false => Bytes::copy_from_slice(&room),
            };
        }
        room.clear();
        ROOM.set(room);
        read
    }
}
