//! One address of an upstream: the connections to it, and whether it seems to be alive.

use std::fmt::Display;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::header::{HeaderName, HeaderValue};
use http::{Response, StatusCode, Uri};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use prometheus_client::metrics::counter::Counter;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::socket::{Socket, Tcp};
use super::worker::PerWorker;
use super::{headers, lock};
use crate::config::UpstreamTls;
use crate::enforce::Body;

pub(super) struct Replica {
    pub url: Uri,
    pub host: HeaderValue,
    tls: Option<UpstreamTls>,
    /// The last one was used most recently.
    idle: PerWorker<Mutex<Vec<Kept>>>,
    is_down: AtomicBool,
    outage: Mutex<Outage>,
    pub failures: Counter,
    pub retries: Counter,
}

#[derive(Default)]
struct Outage {
    next_trial: Option<Instant>,
    rest: Duration,
    last_warning: Option<Instant>,
}

/// Dropping it closes it.
pub(super) struct Connection {
    pub sender: SendRequest<Body>,
    /// For the wait for a response. Putting a timer off costs less than setting a new one.
    pub timer: Pin<Box<Sleep>>,
    task: AbortOnDropHandle<()>,
}

struct Kept {
    connection: Connection,
    expires: Instant,
}

/// A connection whose response is being read. Dropped, it is kept for another request.
pub(super) struct Lease {
    replica: Arc<Replica>,
    kept: Option<Kept>,
}

const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(16);
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
/// Bounds a response's head, and what is read ahead of a slow client.
const BUFFER_BYTES: usize = 128 << 10;
const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

pub(super) fn default_port(url: &Uri) -> u16 {
    if url.scheme_str() == Some("https") {
        443
    } else {
        80
    }
}

impl Replica {
    pub(super) fn new(url: &Uri, tls: Option<UpstreamTls>, workers: usize) -> Self {
        let host = url
            .authority()
            .and_then(|host| host.as_str().try_into().ok());
        Self {
            url: url.clone(),
            host: host.unwrap_or(HeaderValue::from_static("")),
            tls,
            idle: PerWorker::new(workers),
            is_down: AtomicBool::new(false),
            outage: Mutex::default(),
            failures: Counter::default(),
            retries: Counter::default(),
        }
    }

    pub(super) fn reuse(&self, now: Instant) -> Option<Connection> {
        let mut idle = lock(self.idle.local());
        // One that is not ready is closed, or still busy with a body that nobody wants.
        std::iter::from_fn(|| idle.pop())
            .find(|kept| now < kept.expires && kept.connection.sender.is_ready())
            .map(|kept| kept.connection)
    }

    pub(super) async fn connect(&self) -> io::Result<Connection> {
        let host = self.url.host().unwrap_or_default().trim_matches(['[', ']']);
        let port = self.url.port_u16().unwrap_or(default_port(&self.url));
        let socket = Tcp::new(TcpStream::connect((host, port)).await?)?;
        let socket: Box<dyn Socket> = match &self.tls {
            None => Box::new(socket),
            Some(tls) => {
                let name = match &tls.server_name {
                    Some(name) => name.clone(),
                    None => ServerName::try_from(host.to_owned()).map_err(io::Error::other)?,
                };
                Box::new(
                    TlsConnector::from(Arc::clone(&tls.client))
                        .connect(name, socket)
                        .await?,
                )
            }
        };
        let handshake = Builder::new()
            .max_buf_size(BUFFER_BYTES)
            .handshake(TokioIo::new(socket));
        let (sender, connection) = handshake.await.map_err(io::Error::other)?;
        // Its errors reach the request that they concern.
        let task = tokio::spawn(async { drop(connection.with_upgrades().await) });
        Ok(Connection {
            sender,
            timer: Box::pin(sleep(Duration::MAX)),
            task: AbortOnDropHandle::new(task),
        })
    }

    /// The connection's time counts from `sent`, because the upstream's own idle timer starts when
    /// it has written the response, which may be long before a slow client has read it.
    pub(super) fn lease(
        self: &Arc<Self>,
        connection: Connection,
        response: &Response<Incoming>,
        sent: Instant,
        keep_alive: Duration,
    ) -> Lease {
        let kept = if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            // The task ends by itself, once it has handed the socket over.
            drop(connection.task.detach());
            None
        } else {
            let announced = headers::words(response.headers(), KEEP_ALIVE)
                .find_map(|word| word.strip_prefix("timeout=")?.parse::<u32>().ok())
                .map_or(Duration::MAX, |seconds| {
                    Duration::from_secs(seconds.into()) * 3 / 4
                });
            Some(Kept {
                connection,
                expires: sent + keep_alive.min(announced),
            })
        };
        Lease {
            replica: Arc::clone(self),
            kept,
        }
    }

    pub(super) fn close_expired(&self, now: Instant) {
        lock(self.idle.local())
            .retain(|kept| now < kept.expires && !kept.connection.sender.is_closed());
    }

    pub(super) fn is_up(&self) -> bool {
        !self.is_down.load(Ordering::Relaxed)
    }

    /// A replica that is down gets one request after each rest, and each rest is twice the last.
    pub(super) fn is_worth_trying(&self, now: Instant) -> bool {
        if self.is_up() {
            return true;
        }
        let mut outage = lock(&self.outage);
        let is_due = outage.next_trial.is_none_or(|trial| trial <= now);
        if is_due {
            outage.rest = (outage.rest * 2).min(LONGEST_REST);
            outage.next_trial = Some(now + outage.rest);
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
            outage.rest = FIRST_REST;
            outage.next_trial = Some(now + FIRST_REST);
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

impl Drop for Lease {
    fn drop(&mut self) {
        lock(self.replica.idle.local()).extend(self.kept.take());
    }
}
