//! Sends a request to one of an upstream's replicas, and again where that can do no harm.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use http::header::HeaderName;
use http::{HeaderMap, Response, Uri};
use hyper::body::Incoming;
use tokio::time::{Instant, timeout, timeout_at};

use super::error::{SendError, broke_off, timed_out};
use super::pool::{Connection, Lease};
use super::replica::Replica;
use super::request::UpstreamRequest;
use crate::config::UpstreamConfig;
use crate::net::{BodyState, headers};
use crate::refusal::Refusal;
use crate::sync::PerWorker;

pub struct Balancer {
    pub replicas: Vec<Arc<Replica>>,
    /// The index of the next replica, in round-robin order.
    next: PerWorker<AtomicUsize>,
    connect_timeout: Duration,
    response_timeout: Duration,
    keep_alive: Duration,
    max_age: Duration,
}

/// Why an attempt failed. After the first two, the upstream cannot have acted on the request.
enum AttemptError {
    Unreachable(Refusal),
    /// A pooled connection turned out to be closed.
    Stale,
    Broken,
    Final(Refusal),
}

impl Balancer {
    /// Replicas that `earlier` has too keep their connections and their health.
    pub(super) fn new(config: &UpstreamConfig, workers: usize, earlier: Option<&Self>) -> Self {
        let replica = |url: &Uri| {
            let kept = earlier.and_then(|it| it.replicas.iter().find(|old| old.url == *url));
            kept.cloned()
                .unwrap_or_else(|| Arc::new(Replica::new(url, config, workers)))
        };
        Self {
            replicas: config.urls.iter().map(replica).collect(),
            next: PerWorker::new(workers),
            connect_timeout: config.connect_timeout,
            response_timeout: config.response_timeout,
            keep_alive: config.keep_alive,
            max_age: config.max_connection_age,
        }
    }

    /// A request that no upstream has taken goes on to the next replica. One that may have been
    /// acted on is sent a second time only if it is safe and has no body.
    pub(super) async fn send(
        &self,
        mut request: UpstreamRequest<'_>,
        bodies: &BodyState,
    ) -> Result<(Response<Incoming>, Lease), Refusal> {
        let mut may_repeat = request.method().is_safe() && !request.has_body();
        let mut unreachable = Vec::new();
        let mut last_refusal = None;
        let mut failed = None;
        loop {
            let now = Instant::now();
            let Some((index, replica)) = self.choose(&unreachable, failed, now) else {
                return Err(last_refusal.unwrap_or_else(broke_off));
            };
            // What closed one pooled connection may have closed them all.
            let pooled = match failed {
                None => replica.pool().checkout(request.is_upgrade(), now),
                Some(_) => None,
            };
            match self.attempt(replica, pooled, &request, now, bodies).await {
                Ok(answer) => return Ok(answer),
                Err(AttemptError::Unreachable(refusal)) => {
                    unreachable.push(index);
                    last_refusal = Some(refusal);
                }
                Err(AttemptError::Stale) => failed = Some(index),
                Err(AttemptError::Broken) if may_repeat => {
                    (failed, may_repeat) = (Some(index), false);
                    replica.retries.inc();
                }
                Err(AttemptError::Broken) => return Err(broke_off()),
                Err(AttemptError::Final(refusal)) => return Err(refusal),
            }
            if !request.rewind() {
                return Err(broke_off());
            }
        }
    }

    /// The next healthy replica in round-robin order, or else any. The one that has just failed
    /// comes last, since a replica that is dying may still accept a connection.
    fn choose(
        &self,
        unreachable: &[usize],
        failed: Option<usize>,
        now: Instant,
    ) -> Option<(usize, &Arc<Replica>)> {
        let next = self.next.local();
        let in_turn = (self.replicas.iter().enumerate().cycle())
            .skip(next.load(Ordering::Relaxed))
            .take(self.replicas.len())
            .filter(|(index, _)| !unreachable.contains(index));
        let others = in_turn.clone().filter(|(index, _)| Some(*index) != failed);
        let healthy = others
            .clone()
            .filter(|(_, replica)| replica.is_worth_trying(now));
        let (index, replica) = healthy.chain(others).chain(in_turn).next()?;
        next.store(index + 1, Ordering::Relaxed);
        Some((index, replica))
    }

    async fn attempt(
        &self,
        replica: &Replica,
        pooled: Option<Connection>,
        request: &UpstreamRequest<'_>,
        now: Instant,
        bodies: &BodyState,
    ) -> Result<(Response<Incoming>, Lease), AttemptError> {
        let is_new = pooled.is_none();
        let (mut connection, sent) = match pooled {
            Some(connection) => (connection, now),
            None => match Box::pin(self.connect(replica, request.is_upgrade())).await {
                Ok(connection) => (connection, Instant::now()),
                Err(refusal) => return Err(AttemptError::Unreachable(refusal)),
            },
        };
        if let Connection::Http2(_) = connection {
            // For the stream's window.
            (bodies.memory.reserve_buffer()).map_err(AttemptError::Final)?;
        }
        let outcome = {
            let response = pin!(replica.send(&mut connection, request));
            self.in_time(response, sent, bodies).await
        };
        let error = match outcome {
            Some(Ok(response)) => {
                replica.note_success();
                // The upstream's own idle timer starts when it has written the response, which may
                // be long before a slow client has read it. So ours counts from the request.
                let keep_alive = announced_keep_alive(response.headers()).min(self.keep_alive);
                let expires = self.expiry(&connection, sent + keep_alive);
                let lease = (replica.pool()).lease(connection, expires, self.response_timeout);
                return Ok((response, lease));
            }
            Some(Err(error)) => error,
            None => {
                replica.pool().discard(connection);
                replica.note_failure(&"no response within `response_timeout_ms`", true);
                return Err(AttemptError::Final(timed_out()));
            }
        };
        if let Some(refusal) = bodies.error.get() {
            return Err(AttemptError::Final(refusal));
        }
        replica.pool().discard(connection);
        // A pooled connection may close at any time, which says nothing about the replica's health.
        if is_new || !matches!(error, SendError::NotTaken) {
            replica.note_failure(&error, is_new);
        }
        Err(match error {
            SendError::NotTaken if is_new => AttemptError::Unreachable(broke_off()),
            SendError::NotTaken => AttemptError::Stale,
            SendError::Broken(_) => AttemptError::Broken,
            SendError::Invalid(_) => AttemptError::Final(broke_off()),
        })
    }

    async fn connect(&self, replica: &Replica, needs_http1: bool) -> Result<Connection, Refusal> {
        match timeout(self.connect_timeout, replica.connect(needs_http1)).await {
            Ok(Ok(connection)) => {
                let expires = self.expiry(&connection, Instant::now() + self.keep_alive);
                replica.pool().share(&connection, expires);
                Ok(connection)
            }
            Ok(Err(error)) => {
                replica.note_failure(&format_args!("cannot connect: {error}"), true);
                Err(broke_off())
            }
            Err(_) => {
                replica.note_failure(&"no connection within `connect_timeout_ms`", true);
                Err(timed_out())
            }
        }
    }

    /// A busy connection is given up too, so that the host's name is looked up again.
    fn expiry(&self, connection: &Connection, if_unused: Instant) -> Instant {
        if_unused.min(connection.opened() + self.max_age)
    }

    /// `None` if the upstream's time ran out. It runs from when it last took a part of the request.
    async fn in_time<F: Future + Unpin>(
        &self,
        mut response: F,
        mut since: Instant,
        bodies: &BodyState,
    ) -> Option<F::Output> {
        loop {
            match timeout_at(since + self.response_timeout, &mut response).await {
                Ok(response) => return Some(response),
                Err(_) => since = bodies.upload.last_active().filter(|last| *last > since)?,
            }
        }
    }

    /// Closes this worker's connections that have been unused for too long.
    pub fn close_expired(&self) {
        let now = Instant::now();
        for replica in &self.replicas {
            replica.pool().close_expired(now);
        }
    }
}

/// Three quarters of `Keep-Alive: timeout`, so that no request meets a connection that is closing.
fn announced_keep_alive(headers: &HeaderMap) -> Duration {
    const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
    headers::words(headers, KEEP_ALIVE)
        .find_map(|word| word.strip_prefix("timeout=")?.parse::<u32>().ok())
        .map_or(Duration::MAX, |seconds| {
            Duration::from_secs(seconds.into()) * 3 / 4
        })
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::Config;

    #[test]
    fn a_retry_prefers_even_an_avoided_replica_to_the_one_that_broke_off() {
        let text = "[[upstream]]\nurl = ['http://a', 'http://b']\ndialect = 'http'";
        let config = Config::from_text("gateway.toml", text, Path::new("")).unwrap();
        let (balancer, now) = (Balancer::new(&config.upstreams[0], 1, None), Instant::now());
        balancer.replicas[1].note_failure(&"refused", true);
        let choice =
            |unreachable: &[usize], failed| Some(balancer.choose(unreachable, failed, now)?.0);
        assert_eq!([choice(&[], Some(0)), choice(&[], Some(0))], [Some(1); 2]);
        assert_eq!([choice(&[], None), choice(&[], None)], [Some(0); 2]);
        assert_eq!(choice(&[1], Some(0)), Some(0));
        assert_eq!(choice(&[0, 1], Some(0)), None);
    }
}
