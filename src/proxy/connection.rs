//! One client connection: TLS, the choice of protocol, and its end.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::poll_immediate;
use http::{HeaderValue, Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::Service;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::outgoing::Outgoing;
use super::socket::{Socket, Tcp};
use super::worker::Worker;
use super::{Gateway, client, pipeline, turn};
use crate::config::{Limits, ServerTls};

/// The other end of a connection, which counts as open for as long as this lives.
pub(super) struct Peer {
    pub gateway: Arc<Gateway>,
    pub address: IpAddr,
    pub address_text: HeaderValue,
    pub is_tls: bool,
    /// Whether it came past the limit, and is only here to be told so.
    pub is_surplus: bool,
    pub closing: CancellationToken,
    _open: TaskTrackerToken,
}

/// This many connections past the limit get a 503. Any more are closed unanswered.
const MAX_SURPLUS: usize = 256;
/// Room past the limits, so that a request that is somewhat too large is told which one it broke.
const HEAD_SLACK: usize = 128 << 10;
const HTTP2_STREAMS: u32 = 100;
const HTTP2_STREAM_WINDOW: u32 = 256 << 10;
const HTTP2_CONNECTION_WINDOW: u32 = 1 << 20;
const HTTP2_SEND_BUFFER: usize = 64 << 10;
const LINGER_SILENCE: Duration = Duration::from_millis(500);
const LINGER_TOTAL: Duration = Duration::from_secs(10);

impl Peer {
    pub(super) fn admit(
        gateway: &Arc<Gateway>,
        worker: &Worker,
        address: IpAddr,
    ) -> Option<Arc<Self>> {
        let snapshot = gateway.snapshot.load();
        let others = gateway.connections.fetch_add(1, Ordering::Relaxed);
        let peer = Self {
            gateway: Arc::clone(gateway),
            address,
            address_text: client::address_text(address),
            is_tls: snapshot.tls.is_some(),
            is_surplus: others >= snapshot.limits.connections,
            closing: worker.closing.clone(),
            _open: worker.connections.token(),
        };
        if peer.is_surplus {
            gateway.metrics.surplus_connections.inc();
        }
        (others < snapshot.limits.connections + MAX_SURPLUS).then(|| Arc::new(peer))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.gateway.connections.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Each stage is boxed, so that an idle connection holds the memory of only the one that it is in.
pub(super) async fn serve(socket: std::net::TcpStream, peer: Arc<Peer>) {
    let limits = peer.gateway.snapshot.load().limits;
    let greeted = Box::pin(greet_in_time(socket, &peer, &limits)).await;
    match greeted {
        Some((socket, Protocol::Http1)) => Box::pin(serve_http1(socket, &peer, &limits)).await,
        Some((socket, Protocol::Http2)) => Box::pin(serve_http2(socket, &peer, &limits)).await,
        None => {}
    }
}

enum Protocol {
    Http1,
    Http2,
}

async fn greet_in_time(
    socket: std::net::TcpStream,
    peer: &Peer,
    limits: &Limits,
) -> Option<(Box<dyn Socket>, Protocol)> {
    let tls = peer.gateway.snapshot.load().tls.clone();
    let greeting = timeout(limits.header_timeout, greet(socket, tls));
    let greeted = peer.closing.run_until_cancelled(greeting).await?.ok()?;
    if greeted.is_err() && peer.is_tls {
        peer.gateway.metrics.failed_handshakes.inc();
    }
    greeted.ok()
}

async fn greet(
    socket: std::net::TcpStream,
    tls: Option<ServerTls>,
) -> io::Result<(Box<dyn Socket>, Protocol)> {
    let socket = TcpStream::from_std(socket)?;
    let Some(ServerTls(config)) = tls else {
        let protocol = sniff(&socket).await?;
        return Ok((Box::new(Tcp::new(socket)?), protocol));
    };
    let socket = TlsAcceptor::from(config).accept(Tcp::new(socket)?).await?;
    let protocol = match socket.get_ref().1.alpn_protocol() {
        Some(b"h2") => Protocol::Http2,
        _ => Protocol::Http1,
    };
    Ok((Box::new(socket), protocol))
}

/// Without TLS, a client that knows that HTTP/2 is served just starts with its preface.
async fn sniff(socket: &TcpStream) -> io::Result<Protocol> {
    const PREFACE: [u8; 4] = *b"PRI ";
    loop {
        let mut start = PREFACE;
        match socket.peek(&mut start).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            _ if start != PREFACE => return Ok(Protocol::Http1),
            count if count == PREFACE.len() => return Ok(Protocol::Http2),
            // A socket with unread bytes stays readable, so there is no event to wait for.
            _ => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn serve_http1(socket: Box<dyn Socket>, peer: &Arc<Peer>, limits: &Limits) {
    let mut connection = http1::Builder::new()
        .header_read_timeout(None)
        .max_buf_size(head_bytes(limits))
        .serve_connection(TokioIo::new(socket), Pipeline(Arc::clone(peer)))
        .with_upgrades();
    let ended = {
        let work = pin!(async {
            tokio::select! {
                biased;
                _ = &mut connection => return,
                () = cancelled(&peer.closing) => {}
            }
            Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await.ok();
        });
        turn::supervise(limits.header_timeout, work).await
    };
    if let Some(parts) = ended.and_then(|()| connection.into_parts()) {
        linger(parts.io.into_inner()).await;
    }
}

/// For a task that is often polled. Its waker never changes, and so is handed over only once.
async fn cancelled(token: &CancellationToken) {
    let mut wait = pin!(token.cancelled());
    poll_immediate(&mut wait).await;
    poll_fn(|_| match token.is_cancelled() {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
    .await;
}

/// Closing with unread bytes resets a connection, and the client of a refused upload would lose
/// the answer (RFC 9112, section 9.6).
pub(super) async fn linger(mut socket: impl AsyncRead + AsyncWrite + Unpin) {
    let discard = async {
        socket.shutdown().await.ok();
        let mut unread = vec![0; 16 << 10];
        while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, socket.read(&mut unread)).await {}
    };
    timeout(LINGER_TOTAL, discard).await.ok();
}

async fn serve_http2(socket: Box<dyn Socket>, peer: &Arc<Peer>, limits: &Limits) {
    let (streams, open) = watch::channel(0);
    let mut connection = pin!(
        http2::Builder::new(Streams {
            open: streams,
            first_turn: limits.body_timeout
        })
        .max_concurrent_streams(HTTP2_STREAMS)
        .max_header_list_size(u32::try_from(head_bytes(limits)).unwrap_or(u32::MAX))
        .initial_stream_window_size(HTTP2_STREAM_WINDOW)
        .initial_connection_window_size(HTTP2_CONNECTION_WINDOW)
        .max_send_buf_size(HTTP2_SEND_BUFFER)
        .serve_connection(TokioIo::new(socket), Pipeline(Arc::clone(peer)))
    );
    let unused = async {
        match timeout(limits.header_timeout, open.clone().changed()).await {
            Ok(_) if !peer.is_surplus => idle_for(limits.keep_alive_timeout, open.clone()).await,
            _ => {}
        }
    };
    tokio::select! {
        _ = &mut connection => return,
        _ = peer.closing.run_until_cancelled(unused) => {}
    }
    connection.as_mut().graceful_shutdown();
    // The client has this long to take the last bytes and to confirm the shutdown.
    tokio::select! {
        _ = connection => {}
        () = idle_for(limits.header_timeout, open) => {}
    }
}

async fn idle_for(limit: Duration, mut open: watch::Receiver<usize>) {
    while open.wait_for(|open| *open == 0).await.is_ok()
        && timeout(limit, open.changed())
            .await
            .is_ok_and(|changed| changed.is_ok())
    {}
}

fn head_bytes(limits: &Limits) -> usize {
    limits.url_bytes + limits.header_bytes + HEAD_SLACK
}

/// Gives each HTTP/2 stream a task and a supervisor, as a client can stall one by its window alone.
#[derive(Clone)]
struct Streams {
    open: watch::Sender<usize>,
    first_turn: Duration,
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        let Self { open, first_turn } = self.clone();
        open.send_modify(|open| *open += 1);
        tokio::spawn(async move {
            turn::supervise(first_turn, pin!(stream)).await;
            open.send_modify(|open| *open -= 1);
        });
    }
}

struct Pipeline(Arc<Peer>);

impl Service<Request<Incoming>> for Pipeline {
    type Response = Response<Outgoing>;
    type Error = Infallible;
    /// Boxed, or every idle connection would keep room for it.
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        // With the room there first, kilobytes of state that is not yet in use are not copied in.
        let room = Box::new_uninit();
        let life = Box::write(room, pipeline::handle(Arc::clone(&self.0), request));
        Pin::<Box<_>>::from(life)
    }
}
