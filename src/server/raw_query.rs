//! Percent-encodes the characters that clients leave raw in a query and that hyper refuses there, as
//! in `curl -g '…?filter={"a":1}'`.
//!
//! hyper still does all the parsing. Only the first line that is read between two messages is
//! touched. A head ends with a line feed, so no byte of that line can belong to a body.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::net::socket::Socket;

/// Whether a request line comes next: every earlier request has been read whole, and none has
/// upgraded the connection.
pub(super) struct BetweenMessages(AtomicBool);

pub(super) struct QueryEscaper {
    socket: Box<dyn Socket>,
    between_messages: Arc<BetweenMessages>,
    position: LinePosition,
    /// What escaping has added to a read, and the rest of that read.
    pending: Bytes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum LinePosition {
    BeforeQuery,
    InQuery,
    Elsewhere,
}

impl Default for BetweenMessages {
    fn default() -> Self {
        Self(true.into())
    }
}

impl BetweenMessages {
    pub(super) fn set(&self, is_between: bool) {
        self.0.store(is_between, Ordering::Relaxed);
    }

    fn take(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

impl QueryEscaper {
    pub(super) fn new(socket: Box<dyn Socket>, between_messages: Arc<BetweenMessages>) -> Self {
        Self {
            socket,
            between_messages,
            position: LinePosition::Elsewhere,
            pending: Bytes::new(),
        }
    }
}

impl LinePosition {
    /// Moves past `read`, and returns it escaped if anything in it needs that.
    fn escape(&mut self, read: &[u8]) -> Option<Vec<u8>> {
        let (mut escaped, mut copied) = (Vec::new(), 0);
        for (at, byte) in read.iter().enumerate() {
            match (*self, byte) {
                (Self::Elsewhere, _) => break,
                (_, b'\n') | (Self::InQuery, b' ') => *self = Self::Elsewhere,
                (Self::BeforeQuery, b'?') => *self = Self::InQuery,
                (Self::InQuery, b'"' | b'<' | b'>') => {
                    escaped.extend(read.get(copied..at)?);
                    escaped.extend(percent_encoding::percent_encode_byte(*byte).as_bytes());
                    copied = at + 1;
                }
                _ => {}
            }
        }
        let rest = read.get(copied..).filter(|_| copied > 0)?;
        escaped.extend(rest);
        Some(escaped)
    }
}

impl AsyncRead for QueryEscaper {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, start) = (self.get_mut(), buffer.filled().len());
        if this.pending.is_empty() {
            ready!(Pin::new(&mut *this.socket).poll_read(context, buffer))?;
            if this.between_messages.take() {
                this.position = LinePosition::BeforeQuery;
            }
            let read = buffer.filled().get(start..).unwrap_or_default();
            let Some(escaped) = this.position.escape(read) else {
                return Poll::Ready(Ok(()));
            };
            this.pending = escaped.into();
            buffer.set_filled(start);
        }
        let part = (this.pending).copy_to_bytes(this.pending.len().min(buffer.remaining()));
        buffer.put_slice(&part);
        if this.pending.is_empty() {
            // Frees the allocation, which an idle connection would otherwise keep.
            this.pending = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for QueryEscaper {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_query_of_the_first_line_changes_however_the_reads_are_cut() {
        let sent = b"POST /a\"b?x={\"q\":1}&y=a>b HTTP/1.1\r\nA: ?\"\r\n\r\nGET /?\"";
        let expected = b"POST /a\"b?x={%22q%22:1}&y=a%3Eb HTTP/1.1\r\nA: ?\"\r\n\r\nGET /?\"";
        for size in 1..=sent.len() {
            let mut position = LinePosition::BeforeQuery;
            let reads = sent.chunks(size);
            let passed = reads.flat_map(|read| position.escape(read).unwrap_or(read.to_vec()));
            assert_eq!(Vec::from_iter(passed), expected, "{size}");
        }
    }
}
