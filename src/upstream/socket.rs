//! The socket under an HTTP/1.1 connection. It notes what hyper does not report, and changes no byte.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use crate::net::MeteredSocket;
use crate::sync::lock;

pub(super) struct WatchedSocket {
    socket: MeteredSocket,
    state: Arc<SocketState>,
    write_failed: bool,
    /// How much of [`LENGTH_LINE`] the last read ended with.
    matched: usize,
}

#[derive(Default)]
pub(super) struct SocketState {
    blocked_since: Mutex<Option<Instant>>,
    awaits_length: AtomicBool,
}

/// hyper hides a `Content-Length` that comes with a `Transfer-Encoding`. Finding this text in a
/// body by mistake only closes a connection.
const LENGTH_LINE: &[u8] = b"\ncontent-length:";

impl SocketState {
    /// Since when the upstream has taken none of the bytes that wait for it.
    pub(super) fn blocked_since(&self) -> Option<Instant> {
        *lock(&self.blocked_since)
    }

    pub(super) fn watch_for_length(&self) {
        self.awaits_length.store(true, Ordering::Relaxed);
    }

    /// Ends the watch, and says whether a `Content-Length` line was read.
    pub(super) fn saw_length(&self) -> bool {
        !self.awaits_length.swap(false, Ordering::Relaxed)
    }
}

impl WatchedSocket {
    pub(super) fn new(socket: MeteredSocket) -> (Self, Arc<SocketState>) {
        let state = Arc::<SocketState>::default();
        let socket = Self {
            socket,
            state: Arc::clone(&state),
            write_failed: false,
            matched: 0,
        };
        (socket, state)
    }

    fn finds_length(&mut self, mut bytes: &[u8]) -> bool {
        while let Some(expected) = LENGTH_LINE.get(self.matched) {
            if self.matched == 0 {
                let line = memchr::memchr(b'\n', bytes).and_then(|start| bytes.get(start..));
                bytes = line.unwrap_or_default();
            }
            let Some((byte, rest)) = bytes.split_first() else {
                return false;
            };
            match byte.eq_ignore_ascii_case(expected) {
                true => (bytes, self.matched) = (rest, self.matched + 1),
                false => self.matched = 0,
            }
        }
        self.matched = 0;
        true
    }

    /// A write that fails stays pending. An upstream that will not take the rest of an upload may
    /// have said why, and hyper would report the failure without reading that.
    fn poll_sending<T>(
        &mut self,
        send: impl FnOnce(Pin<&mut MeteredSocket>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if !self.write_failed {
            match send(Pin::new(&mut self.socket)) {
                Poll::Ready(Ok(sent)) => {
                    *lock(&self.state.blocked_since) = None;
                    return Poll::Ready(Ok(sent));
                }
                Poll::Ready(Err(_)) => self.write_failed = true,
                Poll::Pending => {}
            }
        }
        lock(&self.state.blocked_since).get_or_insert_with(Instant::now);
        Poll::Pending
    }
}

impl AsyncRead for WatchedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        match ready!(Pin::new(&mut self.socket).poll_read(context, buffer)) {
            // Many servers close TLS without `close_notify`. hyper still notices a body that falls
            // short of its length or its last chunk.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
            other => other?,
        }
        let read = buffer.filled().get(start..).unwrap_or_default();
        // Once a write has met a reset, a read finds what looks like an orderly end.
        if read.is_empty() && self.write_failed {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        if self.state.awaits_length.load(Ordering::Relaxed) && self.finds_length(read) {
            self.state.awaits_length.store(false, Ordering::Relaxed);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for WatchedSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_sending(|socket| socket.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_sending(|socket| socket.poll_write_vectored(context, parts))
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_sending(|socket| socket.poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_line_is_found_however_the_reads_split_it() {
        for (head, has_length) in [
            (
                "HTTP/1.1 200 OK\r\nContent-Type: a\r\nCONTENT-length: 2\r\n",
                true,
            ),
            ("HTTP/1.1 200 OK\ncontent\n\nContent-Length:2\n", true),
            (
                "HTTP/1.1 200 OK\r\nX-Content-Length: 2\r\nVary: Content-Length\r\n",
                false,
            ),
        ] {
            for size in 1..head.len() {
                let empty = MeteredSocket::new(Box::new(tokio::io::empty()), None);
                let (mut socket, _) = WatchedSocket::new(empty);
                let mut reads = head.as_bytes().chunks(size);
                assert_eq!(reads.any(|it| socket.finds_length(it)), has_length);
            }
        }
    }
}
