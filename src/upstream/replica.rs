//! One address of an upstream: the connections to it, and whether it seems to be alive.

use std::fmt::Display;
use std::io;
use std::mem::take;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::header::{HeaderName, HeaderValue};
use http::{Response, Uri};
use prometheus_client::metrics::counter::Counter;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;

use super::link::Link;
use crate::config::UpstreamTls;
use crate::net::socket::{Socket, Tcp};
use crate::net::{Timer, headers};
use crate::sync::{PerWorker, lock};

pub struct Replica {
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
pub struct Connection {
    pub(super) link: Link,
    /// For the wait for a response.
    pub timer: Timer,
}

struct Kept {
    connection: Connection,
    expires: Instant,
}

/// A connection whose response is being read. Dropped, it is kept for another request if it can be.
pub struct Lease {
    replica: Arc<Replica>,
    pub(super) link: Link,
    timer: Timer,
    expires: Instant,
}

const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(16);
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

pub fn default_port(url: &Uri) -> u16 {
    if url.scheme_str() == Some("https") {
        443
    } else {
        80
    }
}

impl Replica {
    pub fn new(url: &Uri, tls: Option<UpstreamTls>, workers: usize) -> Self {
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

    pub fn reuse(&self, now: Instant) -> Option<Connection> {
        let mut idle = lock(self.idle.local());
        std::iter::from_fn(|| idle.pop())
            .find_map(|mut kept| kept.is_usable(now).then_some(kept.connection))
    }

    pub async fn connect(&self) -> io::Result<Connection> {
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
        Ok(Connection {
            link: Link::new(socket),
            timer: Timer::default(),
        })
    }

    /// The connection's time counts from `sent`, because the upstream's own idle timer starts when
    /// it has written the response, which may be long before a slow client has read it.
    pub fn lease(
        self: &Arc<Self>,
        connection: Connection,
        response: &Response<()>,
        sent: Instant,
        keep_alive: Duration,
    ) -> Lease {
        let announced = headers::words(response.headers(), KEEP_ALIVE)
            .find_map(|word| word.strip_prefix("timeout=")?.parse::<u32>().ok())
            .map_or(Duration::MAX, |seconds| {
                Duration::from_secs(seconds.into()) * 3 / 4
            });
        Lease {
            replica: Arc::clone(self),
            link: connection.link,
            timer: connection.timer,
            expires: sent + keep_alive.min(announced),
        }
    }

    pub fn close_expired(&self, now: Instant) {
        lock(self.idle.local()).retain_mut(|kept| kept.is_usable(now));
    }

    pub fn is_up(&self) -> bool {
        !self.is_down.load(Ordering::Relaxed)
    }

    /// A replica that is down gets one request after each rest, and each rest is twice the last.
    pub fn is_worth_trying(&self, now: Instant) -> bool {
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

    pub fn note_success(&self) {
        if !self.is_up() && self.is_down.swap(false, Ordering::Relaxed) {
            tracing::info!("upstream {} answers again", self.url);
        }
    }

    pub fn note_failure(&self, what: &dyn Display, seems_down: bool) {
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

impl Kept {
    fn is_usable(&mut self, now: Instant) -> bool {
        now < self.expires && self.connection.link.is_quiet()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.link.finish() {
            let (link, timer) = (take(&mut self.link), take(&mut self.timer));
            lock(self.replica.idle.local()).push(Kept {
                connection: Connection { link, timer },
                expires: self.expires,
            });
        }
    }
}
