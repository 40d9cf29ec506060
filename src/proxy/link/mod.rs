//! HTTP/1.1 over one connection to an upstream, in the task of the request that uses it.
//!
//! hyper's client would take a task and three channels for each connection, which cost more than
//! all of the gateway's checks. Callers share connections, so no byte may reach another request
//! than the one it answers: a link is used again only if both messages ended exactly as they said.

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

use bytes::Bytes;
use futures_util::FutureExt;
use http::Response;
use hyper::body::Frame;
use tokio::io::AsyncWriteExt;
use tokio::task::coop::unconstrained;
use tokio_util::io::poll_read_buf;
use tokio_util::task::AbortOnDropHandle;

use super::socket::Socket;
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
    /// Sends the rest of a request that was answered early.
    upload: Option<AbortOnDropHandle<()>>,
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

    /// Sends a request until the head of its response has come, which may be before its end.
    pub(super) fn poll_response(
        &mut self,
        request: &mut Outbound,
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
                self.persists = head.persists && request.is_sent();
                if let Some(rest) = request.take_rest() {
                    self.send_meanwhile(rest);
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

    /// A client may not read before it has sent everything, so the upload must not wait for it.
    fn send_meanwhile(&mut self, mut rest: Outbound) {
        let (reader, mut writer) = tokio::io::split(self.take_socket());
        self.socket = Box::new(tokio::io::join(reader, tokio::io::sink()));
        self.upload = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            let sent = poll_fn(|context| rest.poll_send(&mut writer, context)).await;
            if sent.is_err() {
                writer.shutdown().await.ok();
            }
        })));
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
