//! The byte streams under HTTP, on both sides of the gateway.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

const ACCEPT_BACKOFF: Duration = Duration::from_millis(250);
const LINGER_SILENCE: Duration = Duration::from_millis(500);
const LINGER_TOTAL: Duration = Duration::from_secs(10);

pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(connection) => return connection,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                // Most likely out of file descriptors, until some connection closes.
                tracing::warn!("cannot accept a connection: {error}");
                sleep(ACCEPT_BACKOFF).await;
            }
        }
    }
}

/// Closing with unread bytes resets a connection, and the client of a refused upload would lose
/// the answer (RFC 9112, section 9.6).
pub async fn linger(mut socket: impl AsyncRead + AsyncWrite + Unpin) {
    let discard = async {
        socket.shutdown().await.ok();
        let mut unread = vec![0; 16 << 10];
        while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, socket.read(&mut unread)).await {}
    };
    timeout(LINGER_TOTAL, discard).await.ok();
}

pub trait Socket: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Socket for T {}

/// A connection that joins the parts of a small message, as `send` costs less than `writev` by more
/// than the copy takes.
pub struct Tcp {
    stream: TcpStream,
    needs_reset: Option<Arc<AtomicBool>>,
}

const SMALL_BYTES: usize = 4096;

impl Tcp {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self {
            stream,
            needs_reset: None,
        })
    }

    /// If the flag is set when this is dropped, the connection is reset instead of closed.
    pub fn reset_if(mut self, flag: Arc<AtomicBool>) -> Self {
        self.needs_reset = Some(flag);
        self
    }
}

impl Drop for Tcp {
    fn drop(&mut self) {
        if (self.needs_reset.as_ref()).is_some_and(|flag| flag.load(Ordering::Relaxed)) {
            self.stream.set_zero_linger().ok();
        }
    }
}

impl AsyncRead for Tcp {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Tcp {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if parts.iter().map(|part| part.len()).sum::<usize>() > SMALL_BYTES {
            return Pin::new(&mut self.stream).poll_write_vectored(context, parts);
        }
        if let [only] = parts {
            return self.poll_write(context, only);
        }
        let mut joined = SmallVec::<[u8; SMALL_BYTES]>::new();
        parts.iter().for_each(|part| joined.extend_from_slice(part));
        self.poll_write(context, &joined)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
