//! The listeners for operators: the admin API, and health and metrics.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::response::Response;
use http::{HeaderValue, header};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::{ListenerTls, ServerTls};
use crate::gateway::Gateway;
use crate::net::socket::{Socket, Tcp, accept, linger};
use crate::observe::probes::not_found;
use crate::supervisor::CriticalTask;
use crate::sync::lock;

pub struct ControlListener {
    listener: TcpListener,
    router: Router,
    tls: fn(&ListenerTls) -> Option<ServerTls>,
}

/// The open connections of one listener, by their number.
type OpenConnections = Arc<Mutex<BTreeMap<u64, ConnectionState>>>;

struct ConnectionState {
    is_busy: bool,
    since: Instant,
    evicted: CancellationToken,
}

struct ControlConnection {
    number: u64,
    all: OpenConnections,
    router: Router,
    max_head_bytes: usize,
}

/// Past this, each new connection takes the place of an old one, so that a probe always gets in.
const MAX_CONNECTIONS: usize = 256;
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// hyper takes no less.
const MIN_HEAD_BYTES: usize = 8192;

impl ControlListener {
    pub fn admin(listener: TcpListener, router: Router) -> Self {
        Self {
            listener,
            router,
            tls: |tls| tls.admin.clone(),
        }
    }

    /// Serves `/healthz`, `/readyz` and `/metrics`. The data listener never does: all its paths are
    /// the upstream's.
    pub fn probes(listener: TcpListener, gateway: Arc<Gateway>) -> Self {
        let probe = move |request: Request| {
            std::future::ready(
                gateway
                    .probe(request.uri().path())
                    .unwrap_or_else(not_found),
            )
        };
        Self {
            listener,
            router: Router::new().fallback(probe),
            tls: |tls| tls.metrics.clone(),
        }
    }

    /// Accepts until `closing`, after which each connection in `tasks` ends with its request.
    pub(super) async fn serve(
        self,
        gateway: Arc<Gateway>,
        tasks: TaskTracker,
        closing: CancellationToken,
    ) {
        let _task = CriticalTask("accepting admin and metrics connections");
        let all = OpenConnections::default();
        for number in 0.. {
            let Some((socket, _)) = closing.run_until_cancelled(accept(&self.listener)).await
            else {
                return;
            };
            let snapshot = gateway.snapshot();
            let connection = ControlConnection {
                number,
                all: Arc::clone(&all),
                router: self.router.clone(),
                max_head_bytes: snapshot.limits.url_bytes + snapshot.limits.header_bytes,
            };
            let evicted = connection.register();
            let served = connection.serve(socket, (self.tls)(&snapshot.tls), closing.clone());
            tasks.spawn(evicted.run_until_cancelled_owned(served));
        }
    }
}

impl ControlConnection {
    /// Makes room by closing the longest idle connection, or the longest busy one if most are busy.
    fn register(&self) -> CancellationToken {
        let mut all = lock(&self.all);
        if all.len() >= MAX_CONNECTIONS {
            let are_most_busy = all.values().filter(|it| it.is_busy).count() > all.len() / 2;
            let oldest = (all.iter()).min_by_key(|(_, it)| (it.is_busy != are_most_busy, it.since));
            let oldest = oldest.map(|(number, _)| *number);
            (oldest.and_then(|number| all.remove(&number))).inspect(|it| it.evicted.cancel());
        }
        let evicted = CancellationToken::new();
        let state = ConnectionState {
            is_busy: false,
            since: Instant::now(),
            evicted: evicted.clone(),
        };
        all.insert(self.number, state);
        evicted
    }

    async fn serve(self, socket: TcpStream, tls: Option<ServerTls>, closing: CancellationToken) {
        let handshake = timeout(HEADER_TIMEOUT, handshake(socket, tls));
        let Some(Ok(Ok(socket))) = closing.run_until_cancelled(handshake).await else {
            return;
        };
        let service = service_fn(|request| Box::pin(self.respond(request)));
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(self.max_head_bytes.max(MIN_HEAD_BYTES))
            .serve_connection(TokioIo::new(socket), service);
        if closing.run_until_cancelled(&mut connection).await.is_none() {
            Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await.ok();
        }
        closing
            .run_until_cancelled(linger(connection.into_parts().io.into_inner()))
            .await;
    }

    async fn respond(&self, request: http::Request<Incoming>) -> Result<Response, Infallible> {
        self.set_busy(true);
        let has_body = !request.body().is_end_stream();
        let mut response = TowerToHyperService::new(self.router.clone())
            .call(request)
            .await?;
        // The body of a refused request may be unread, and hyper then closes the connection.
        if has_body && !response.status().is_success() {
            let close = HeaderValue::from_static("close");
            response.headers_mut().insert(header::CONNECTION, close);
        }
        self.set_busy(false);
        Ok(response)
    }

    fn set_busy(&self, is_busy: bool) {
        if let Some(state) = lock(&self.all).get_mut(&self.number) {
            (state.is_busy, state.since) = (is_busy, Instant::now());
        }
    }
}

impl Drop for ControlConnection {
    fn drop(&mut self) {
        lock(&self.all).remove(&self.number);
    }
}

async fn handshake(socket: TcpStream, tls: Option<ServerTls>) -> std::io::Result<Box<dyn Socket>> {
    let socket = Tcp::new(socket)?;
    Ok(match tls {
        Some(ServerTls(config)) => Box::new(TlsAcceptor::from(config).accept(socket).await?),
        None => Box::new(socket),
    })
}
