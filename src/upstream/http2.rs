//! One HTTP/2 connection to an upstream, which many requests use at once.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use http::{Response, Uri, Version};
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, Connection, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::time::Instant;

use super::error::SendError;
use super::request::{RequestBody, UpstreamRequest};
use crate::net::socket::Socket;
use crate::sync::lock;

/// The pool has one handle, and each request another. hyper closes the connection after the last.
#[derive(Clone)]
pub(super) struct Http2Connection(Arc<Multiplexed>);

struct Multiplexed {
    sender: SendRequest<RequestBody>,
    /// A task drives it. Only it knows how many streams the upstream allows.
    driver: Arc<Mutex<Driver>>,
    opened: Instant,
}

type Driver = Connection<TokioIo<Box<dyn Socket>>, RequestBody, TokioExecutor>;

const HEAD_BYTES: u32 = 128 << 10;
/// What is read ahead of a slow client.
const STREAM_WINDOW: u32 = 64 << 10;
/// The connection's window holds all of theirs, so that slow clients cannot stall the others.
const MAX_STREAMS: u32 = 100;
const SEND_BUFFER: usize = 64 << 10;

impl Http2Connection {
    pub(super) async fn handshake(socket: Box<dyn Socket>) -> hyper::Result<Self> {
        let (sender, driver) = Builder::new(TokioExecutor::new())
            .initial_max_send_streams(1)
            .max_header_list_size(HEAD_BYTES)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS)
            .max_send_buf_size(SEND_BUFFER)
            .handshake(TokioIo::new(socket))
            .await?;
        let driver = Arc::new(Mutex::new(driver));
        let driven = Arc::clone(&driver);
        tokio::spawn(poll_fn(move |context| lock(&driven).poll_unpin(context)));
        Ok(Self(Arc::new(Multiplexed {
            sender,
            driver,
            opened: Instant::now(),
        })))
    }

    /// Past the upstream's limit a request would wait for another to end, which may be an event stream.
    pub(super) fn has_room(&self) -> bool {
        let allowed = lock(&self.0.driver).current_max_send_streams();
        Arc::strong_count(&self.0) <= allowed.min(MAX_STREAMS as usize)
    }

    pub(super) fn opened(&self) -> Instant {
        self.0.opened
    }

    pub(super) fn is_closed(&self) -> bool {
        self.0.sender.is_closed()
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(super) async fn send(
        &self,
        request: &UpstreamRequest<'_>,
        replica: &Uri,
    ) -> Result<Response<Incoming>, SendError> {
        let response = {
            let mut attempt = request.attempt(None);
            let mut uri = replica.clone().into_parts();
            uri.path_and_query = attempt.uri().path_and_query().cloned();
            *attempt.uri_mut() = Uri::from_parts(uri).map_err(|_| SendError::NotTaken)?;
            *attempt.version_mut() = Version::HTTP_2;
            self.0.sender.clone().try_send_request(attempt)
        };
        Ok(response.await?)
    }
}
