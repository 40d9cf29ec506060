//! One address of an upstream: how to connect to it, and whether it seems to be alive.

use std::fmt::Display;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::{HeaderValue, Response, Uri};
use hyper::body::Incoming;
use prometheus_client::metrics::counter::Counter;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;

use super::error::SendError;
use super::http1::Http1Connection;
use super::http2::Http2Connection;
use super::pool::{Connection, Pool};
use super::request::UpstreamRequest;
use crate::config::{UpstreamConfig, UpstreamProtocol, UpstreamTls};
use crate::net::socket::{Socket, Tcp};
use crate::sync::{PerWorker, lock};

pub struct Replica {
    pub url: Uri,
    pub host: HeaderValue,
    tls: Option<UpstreamTls>,
    protocol: UpstreamProtocol,
    pools: PerWorker<Pool>,
    is_down: AtomicBool,
    outage: Mutex<Outage>,
    pub failures: Counter,
    pub retries: Counter,
}

#[derive(Default)]
struct Outage {
    next_trial: Option<Instant>,
    backoff: Duration,
    last_warning: Option<Instant>,
}

const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(16);
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
const ALPN_HTTP1: &[u8] = b"http/1.1";
const ALPN_HTTP2: &[u8] = b"h2";

pub(super) fn default_port(url: &Uri) -> u16 {
    match url.scheme_str() {
        Some("https") => 443,
        _ => 80,
    }
}

impl Replica {
    pub(super) fn new(url: &Uri, config: &UpstreamConfig, workers: usize) -> Self {
        let host = url
            .authority()
            .and_then(|host| host.as_str().try_into().ok());
        Self {
            url: url.clone(),
            host: host.unwrap_or(HeaderValue::from_static("")),
            tls: config.tls.clone(),
            protocol: config.protocol,
            pools: PerWorker::new(workers),
            is_down: AtomicBool::new(false),
            outage: Mutex::default(),
            failures: Counter::default(),
            retries: Counter::default(),
        }
    }

    /// This worker's.
    pub(super) fn pool(&self) -> &Pool {
        self.pools.local()
    }

    pub(super) async fn connect(&self, needs_http1: bool) -> io::Result<Connection> {
        let protocol = match needs_http1 {
            true => UpstreamProtocol::Http1,
            false => self.protocol,
        };
        let connection = match self.open_socket(protocol).await? {
            (socket, true) => Http2Connection::handshake(socket)
                .await
                .map(Connection::Http2),
            (socket, false) => Http1Connection::handshake(socket)
                .await
                .map(Connection::Http1),
        };
        connection.map_err(io::Error::other)
    }

    /// Also says whether the socket is for HTTP/2.
    async fn open_socket(&self, protocol: UpstreamProtocol) -> io::Result<(Box<dyn Socket>, bool)> {
        let host = self.url.host().unwrap_or_default().trim_matches(['[', ']']);
        let port = self.url.port_u16().unwrap_or(default_port(&self.url));
        let socket = Tcp::new(TcpStream::connect((host, port)).await?)?;
        let Some(tls) = &self.tls else {
            return Ok((Box::new(socket), protocol == UpstreamProtocol::Http2));
        };
        let name = match &tls.server_name {
            Some(name) => name.clone(),
            None => ServerName::try_from(host.to_owned()).map_err(io::Error::other)?,
        };
        let offered = match protocol {
            UpstreamProtocol::Auto => vec![ALPN_HTTP2.into(), ALPN_HTTP1.into()],
            UpstreamProtocol::Http1 => vec![ALPN_HTTP1.into()],
            UpstreamProtocol::Http2 => vec![ALPN_HTTP2.into()],
        };
        let connector = TlsConnector::from(Arc::clone(&tls.client));
        let socket = connector.with_alpn(offered).connect(name, socket).await?;
        let is_http2 = socket.get_ref().1.alpn_protocol() == Some(ALPN_HTTP2);
        if protocol == UpstreamProtocol::Http2 && !is_http2 {
            let advice = "it does not offer HTTP/2; remove `protocol = \"http2\"`";
            return Err(io::Error::other(advice));
        }
        Ok((Box::new(socket), is_http2))
    }

    pub(super) async fn send(
        &self,
        connection: &mut Connection,
        request: &UpstreamRequest<'_>,
    ) -> Result<Response<Incoming>, SendError> {
        match connection {
            Connection::Http1(connection) => connection.send(request, &self.host).await,
            Connection::Http2(connection) => connection.send(request, &self.url).await,
        }
    }

    pub fn is_up(&self) -> bool {
        !self.is_down.load(Ordering::Relaxed)
    }

    /// A replica that is down gets one trial request after each backoff, which doubles every time.
    pub(super) fn is_worth_trying(&self, now: Instant) -> bool {
        if self.is_up() {
            return true;
        }
        let mut outage = lock(&self.outage);
        let is_due = outage.next_trial.is_none_or(|trial| trial <= now);
        if is_due {
            outage.backoff = (outage.backoff * 2).min(LONGEST_BACKOFF);
            outage.next_trial = Some(now + outage.backoff);
        }
        is_due
    }

    pub(super) fn note_success(&self) {
        if !self.is_up() && self.is_down.swap(false, Ordering::Relaxed) {
            tracing::info!("upstream {} answers again", self.url);
        }
    }

    pub(super) fn note_failure(&self, what: &dyn Display, seems_down: bool) {
        self.failures.inc();
        let (mut outage, now) = (lock(&self.outage), Instant::now());
        if seems_down && !self.is_down.swap(true, Ordering::Relaxed) {
            outage.backoff = FIRST_BACKOFF;
            outage.next_trial = Some(now + FIRST_BACKOFF);
        }
        if outage
            .last_warning
            .is_none_or(|last| last + WARNING_INTERVAL <= now)
        {
            outage.last_warning = Some(now);
            drop(outage);
            tracing::warn!("upstream {}: {what}", self.url);
        }
    }
}
