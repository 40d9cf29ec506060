//! Shows a body's bytes to a reader as they pass, with their compression undone.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use async_compression::tokio::write::{BrotliDecoder, GzipDecoder, ZlibDecoder};
use bytes::Bytes;
use futures_util::FutureExt;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use hyper::body::Frame;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::seen::{ReadState, SeenBody, Shared};
use crate::sync::lock;

pub(super) struct Unreadable;

pub(super) trait BodyObserver: Send + Sync + Unpin + 'static {
    fn read(&mut self, bytes: &[u8], found: &mut SeenBody) -> Result<(), Unreadable>;

    /// Whether the body may end here.
    fn is_whole(&self) -> bool;
}

pub(super) struct Tap {
    /// `None` once there is no more to learn.
    input: Option<Box<dyn AsyncWrite + Send + Sync + Unpin>>,
    found: Shared,
}

/// Never makes its writer wait.
struct Sink<R> {
    reader: R,
    found: Shared,
    room: usize,
}

/// A few bytes can stand for many, and the worker's other requests wait while they are read.
const MAX_DECOMPRESSED: usize = 4 << 20;

impl Tap {
    /// Brotli can take 16 MiB for its window, so it is undone only for an upstream.
    pub fn new(
        reader: impl BodyObserver,
        headers: &HeaderMap,
        is_answer: bool,
        found: Shared,
    ) -> Self {
        let sink = |room| Sink {
            reader,
            found: found.clone(),
            room,
        };
        let coding = headers.get(CONTENT_ENCODING);
        let coding = coding.map(|it| it.as_bytes().to_ascii_lowercase());
        let input: Box<dyn AsyncWrite + Send + Sync + Unpin> = match coding.as_deref() {
            None | Some(b"identity") => Box::new(sink(usize::MAX)),
            Some(b"gzip" | b"x-gzip") => Box::new(GzipDecoder::new(sink(MAX_DECOMPRESSED))),
            Some(b"deflate") => Box::new(ZlibDecoder::new(sink(MAX_DECOMPRESSED))),
            Some(b"br") if is_answer => Box::new(BrotliDecoder::new(sink(MAX_DECOMPRESSED))),
            Some(_) => Box::new(sink(0)),
        };
        Self {
            input: Some(input),
            found,
        }
    }

    pub fn is_done(&self) -> bool {
        self.input.is_none()
    }

    /// Takes what a body has just given. `is_last` says that it has no more.
    pub fn see(&mut self, frame: Option<&io::Result<Frame<Bytes>>>, is_last: bool) {
        let data = match frame {
            Some(Err(_)) => return self.input = None,
            Some(Ok(frame)) => frame.data_ref(),
            None => None,
        };
        let Some(input) = &mut self.input else { return };
        let is_last = is_last || data.is_none();
        let fed = async {
            input.write_all(data.map_or(&[], |data| data)).await?;
            match is_last {
                true => input.shutdown().await,
                false => Ok(()),
            }
        };
        let progress = match fed.now_or_never() {
            Some(Ok(())) if !is_last => return,
            Some(Ok(())) => ReadState::Finished,
            _ => ReadState::Unreadable,
        };
        (lock(&self.found).progress, self.input) = (progress, None);
    }
}

impl<R: BodyObserver> AsyncWrite for Sink<R> {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let sink = self.get_mut();
        let read = (sink.room.checked_sub(bytes.len()).ok_or(Unreadable)).and_then(|room| {
            sink.room = room;
            sink.reader.read(bytes, &mut lock(&sink.found))
        });
        Poll::Ready(read.map(|()| bytes.len()).map_err(Into::into))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready((self.reader.is_whole().then_some(())).ok_or(Unreadable.into()))
    }
}

impl From<Unreadable> for io::Error {
    fn from(_: Unreadable) -> Self {
        io::ErrorKind::InvalidData.into()
    }
}
