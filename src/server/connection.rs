//! One client connection: TLS, the choice of protocol, and its end.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::poll_immediate;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::Service;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::admission::ClientConnection;
use super::raw_query::QueryEscaper;
use super::request_body::HTTP2_STREAM_WINDOW;
use super::response_body::ResponseBody;
use super::{client_timeout, service};
use crate::config::{Limits, ServerTls};
use crate::net::MeteredSocket;
use crate::net::reservation::{Priority, Reservation};
use crate::net::socket::{Socket, Tcp, linger};

/// Room past the limits, so that a request that is somewhat too large is told which one it broke.
const HEAD_SLACK: usize = 128 << 10;
const HTTP2_STREAMS: u32 = 100;
const HTTP2_CONNECTION_WINDOW: u32 = 1 << 20;
const HTTP2_SEND_BUFFER: usize = 64 << 10;
/// What a connection takes beyond one in HTTP/1.1.
const HTTP2_STATE_BYTES: usize = 24 << 10;
/// At most one TLS record is buffered for a slow client.
const TLS_SEND_BUFFER: usize = 16 << 10;

/// Each stage is boxed, so that an idle connection holds the memory of only the one that it is in.
pub(super) async fn serve(socket: std::net::TcpStream, client: Arc<ClientConnection>) {
    let limits = client.gateway.snapshot().limits;
    let established = Box::pin(handshake_in_time(socket, &client, &limits)).await;
    let Some((socket, protocol)) = established else {
        return;
    };
    let metered = |socket| MeteredSocket::new(socket, Some(Arc::clone(&client.backlog)));
    match protocol {
        Protocol::Http1 => {
            let socket = QueryEscaper::new(socket, Arc::clone(&client.between_messages));
            Box::pin(serve_http1(metered(Box::new(socket)), &client, &limits)).await
        }
        Protocol::Http2 => Box::pin(serve_http2(metered(socket), &client, &limits)).await,
    }
}

enum Protocol {
    Http1,
    Http2,
}

async fn handshake_in_time(
    socket: std::net::TcpStream,
    client: &ClientConnection,
    limits: &Limits,
) -> Option<(Box<dyn Socket>, Protocol)> {
    let tls = client.gateway.snapshot().tls.data.clone();
    let is_tls = tls.is_some();
    let handshake = timeout(limits.header_timeout, handshake(socket, tls, client));
    let established = client.closing.run_until_cancelled(handshake).await?.ok()?;
    if established.is_err() && is_tls {
        client.gateway.telemetry.metrics.failed_handshakes.inc();
    }
    established.ok()
}

async fn handshake(
    socket: std::net::TcpStream,
    tls: Option<ServerTls>,
    client: &ClientConnection,
) -> io::Result<(Box<dyn Socket>, Protocol)> {
    let socket = TcpStream::from_std(socket)?;
    let wrap = |socket| Tcp::new(socket).map(|tcp| tcp.reset_if(Arc::clone(&client.needs_reset)));
    let Some(ServerTls(config)) = tls else {
        let protocol = sniff(&socket).await?;
        return Ok((Box::new(wrap(socket)?), protocol));
    };
    let mut socket = TlsAcceptor::from(config).accept(wrap(socket)?).await?;
    socket.get_mut().1.set_buffer_limit(Some(TLS_SEND_BUFFER));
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

async fn serve_http1(socket: MeteredSocket, client: &Arc<ClientConnection>, limits: &Limits) {
    let mut connection = http1::Builder::new()
        .header_read_timeout(None)
        .preserve_header_case(true)
        .title_case_headers(true)
        .max_buf_size(head_bytes(limits))
        .serve_connection(TokioIo::new(socket), GatewayService(Arc::clone(client)))
        .with_upgrades();
    let ended = {
        let work = pin!(async {
            tokio::select! {
                biased;
                ended = &mut connection => return ended,
                () = cancelled(&client.closing) => {}
            }
            Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await
        });
        client_timeout::supervise(limits.header_timeout, work).await
    };
    match &ended {
        Some(Ok(())) => client.needs_reset.store(false, Ordering::Relaxed),
        Some(Err(error)) if error.is_parse() => service::report_malformed(client, error),
        _ => {}
    }
    let closes_cleanly = ended.is_some() && !client.needs_reset.load(Ordering::Relaxed);
    if closes_cleanly && let Some(parts) = connection.into_parts() {
        client.backlog.stop_counting();
        Box::pin(linger(parts.io.into_inner())).await;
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

async fn serve_http2(socket: MeteredSocket, client: &Arc<ClientConnection>, limits: &Limits) {
    let Some(_state) = Reservation::new(HTTP2_STATE_BYTES, Priority::High) else {
        return;
    };
    let socket = socket.for_http2(head_bytes(limits));
    let (streams, open) = watch::channel(0);
    let mut connection = pin!(
        http2::Builder::new(StreamExecutor {
            open: streams,
            first_timeout: limits.body_timeout
        })
        .max_concurrent_streams(HTTP2_STREAMS)
        .max_header_list_size(u32::try_from(head_bytes(limits)).unwrap_or(u32::MAX))
        .initial_stream_window_size(HTTP2_STREAM_WINDOW)
        .initial_connection_window_size(HTTP2_CONNECTION_WINDOW)
        .max_send_buf_size(HTTP2_SEND_BUFFER)
        .serve_connection(TokioIo::new(socket), GatewayService(Arc::clone(client)))
    );
    let unused = async {
        match timeout(limits.header_timeout, open.clone().changed()).await {
            Ok(_) if !client.is_surplus => idle_for(limits.keep_alive_timeout, open.clone()).await,
            _ => {}
        }
    };
    tokio::select! {
        ended = &mut connection => {
            if let Some(error) = ended.err().filter(is_protocol_error) {
                service::report_malformed(client, &error);
            }
            return;
        }
        _ = client.closing.run_until_cancelled(unused) => {}
    }
    connection.as_mut().graceful_shutdown();
    // The client has this long to take the last bytes and to confirm the shutdown.
    tokio::select! {
        _ = connection => {}
        () = idle_for(limits.header_timeout, open) => {}
    }
}

/// Whether hyper ended an HTTP/2 connection because of what the client sent.
fn is_protocol_error(error: &hyper::Error) -> bool {
    let cause = std::error::Error::source(error).and_then(|it| it.downcast_ref::<h2::Error>());
    cause.is_some_and(h2::Error::is_library)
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
struct StreamExecutor {
    open: watch::Sender<usize>,
    first_timeout: Duration,
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        let Self {
            open,
            first_timeout,
        } = self.clone();
        open.send_modify(|open| *open += 1);
        tokio::spawn(async move {
            client_timeout::supervise(first_timeout, pin!(stream)).await;
            open.send_modify(|open| *open -= 1);
        });
    }
}

struct GatewayService(Arc<ClientConnection>);

impl Service<Request<Incoming>> for GatewayService {
    type Response = Response<ResponseBody>;
    type Error = Infallible;
    /// Boxed, or every idle connection would keep room for it.
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        Box::pin(service::handle(Arc::clone(&self.0), request))
    }
}
