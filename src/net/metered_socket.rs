//! Charges what hyper reads ahead to the connections' budget, and reads less when that is short.
//!
//! hyper's buffer grows to hold a head, or when a read fills it, and then stays that large.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::reservation::{self, Priority, Reservation};
use super::socket::Socket;

pub struct MeteredSocket {
    socket: Box<dyn Socket>,
    /// `None` for an upstream, which is trusted to send a head promptly.
    backlog: Option<Arc<ReadBacklog>>,
    buffer: Reservation,
    /// Set for HTTP/2, where only a head is gathered, and is freed once it has been passed on. A
    /// body's data is charged to its request.
    longest_head: Option<usize>,
}

/// How much has been read from a client since hyper last passed anything on.
#[derive(Default)]
pub struct ReadBacklog(AtomicUsize);

/// Just too little to fill the buffer that hyper starts with.
const SMALL_READ: usize = (8 << 10) - 1;
/// The backlog of a socket that hyper has handed over.
const UPGRADED: usize = usize::MAX;

impl ReadBacklog {
    pub fn clear(&self) {
        self.update(|_| 0);
    }

    pub fn stop_counting(&self) {
        self.update(|_| UPGRADED);
    }

    /// Returns the backlog that results.
    fn add(&self, bytes: usize) -> usize {
        self.update(|old| old + bytes).map_or(0, |old| old + bytes)
    }

    fn update(&self, change: impl Fn(usize) -> usize) -> Option<usize> {
        let change = |old| (old != UPGRADED).then(|| change(old));
        (self
            .0
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, change))
        .ok()
    }
}

impl MeteredSocket {
    pub fn new(socket: Box<dyn Socket>, backlog: Option<Arc<ReadBacklog>>) -> Self {
        Self {
            socket,
            backlog,
            buffer: Reservation::default(),
            longest_head: None,
        }
    }

    pub fn for_http2(mut self, longest_head: usize) -> Self {
        self.longest_head = Some(longest_head);
        self
    }

    fn charge(&mut self, read: usize) -> io::Result<()> {
        let (held, priority) = match &self.backlog {
            Some(backlog) => (backlog.add(read), Priority::Low),
            None => (read, Priority::Forced),
        };
        let fits = match self.longest_head {
            Some(longest) => {
                let bytes = held.min(longest).saturating_sub(SMALL_READ);
                self.buffer.resize(2 * bytes, priority)
            }
            None if held <= SMALL_READ => true,
            // The buffer doubles, and the one before it may still be in use.
            None => (self.buffer).grow_to(2 * (held + 1).next_power_of_two(), priority),
        };
        match fits {
            true => Ok(()),
            false => Err(io::ErrorKind::OutOfMemory.into()),
        }
    }
}

impl AsyncRead for MeteredSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.longest_head.is_some() {
            self.charge(0)?;
        }
        let (socket, start) = (&mut *self.socket, buffer.filled().len());
        if buffer.remaining() > SMALL_READ && reservation::is_short() {
            // `take` leaves the buffer untouched. Zeroing it would cost each idle connection memory.
            ready!(Pin::new(&mut socket.take(SMALL_READ as u64)).poll_read(context, buffer))?;
        } else {
            ready!(Pin::new(socket).poll_read(context, buffer))?;
        }
        Poll::Ready(self.charge(buffer.filled().len() - start))
    }
}

impl AsyncWrite for MeteredSocket {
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
