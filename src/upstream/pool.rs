//! Sends a request to one of an upstream's replicas, and again where that can do no harm.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Poll, ready};
use std::time::Duration;

use http::{Response, Uri};
use tokio::time::{Instant, timeout};

use super::link::{Failure, Outbound};
use super::replica::{Connection, Lease, Replica};
use crate::config::UpstreamConfig;
use crate::net::BodyState;
use crate::refusal::{Cause, Refusal};
use crate::sync::PerWorker;

pub struct Pool {
    pub replicas: Vec<Arc<Replica>>,
    /// Whose turn it is.
    next: PerWorker<AtomicUsize>,
    connect_timeout: Duration,
    response_timeout: Duration,
    keep_alive: Duration,
}

/// How an attempt failed. After the first two, none of the request was written.
enum Fault {
    Unreachable(Refusal),
    /// A kept connection turned out to be closed.
    Stale,
    /// The upstream may have acted on the request.
    Broken,
    Final(Refusal),
}

pub fn broke_off() -> Refusal {
    Cause::UpstreamFailed.because("the upstream could not be reached, or broke off")
}

pub fn timed_out() -> Refusal {
    Cause::UpstreamTimeout.because("the upstream did not answer in time")
}

impl Pool {
    /// Replicas that `earlier` has too keep their connections and their health.
    pub fn new(config: &UpstreamConfig, workers: usize, earlier: Option<&Self>) -> Self {
        let replica = |url: &Uri| {
            let kept = earlier.and_then(|pool| pool.replicas.iter().find(|old| old.url == *url));
            kept.cloned()
                .unwrap_or_else(|| Arc::new(Replica::new(url, config.tls.clone(), workers)))
        };
        Self {
            replicas: config.urls.iter().map(replica).collect(),
            next: PerWorker::new(workers),
            connect_timeout: config.connect_timeout,
            response_timeout: config.response_timeout,
            keep_alive: config.keep_alive,
        }
    }

    /// A request that was never written goes on to the next replica. One that was is sent a second
    /// time only if it is safe and has no body. It is lent, as a future keeps room for each move.
    pub async fn send(
        &self,
        request: &mut Outbound,
        bodies: &BodyState,
    ) -> Result<(Response<()>, Lease), Refusal> {
        let mut may_repeat = request.is_repeatable();
        let mut unreachable = Vec::new();
        let mut last_refusal = None;
        let mut failed = None;
        loop {
            let now = Instant::now();
            let Some((index, replica)) = self.choose(&unreachable, failed, now) else {
                return Err(last_refusal.unwrap_or_else(broke_off));
            };
            // What closed one kept connection may have closed them all.
            let kept = failed.is_none().then(|| replica.reuse(now)).flatten();
            match self.attempt(replica, kept, request, now, bodies).await {
                Ok(answer) => return Ok(answer),
                Err(Fault::Unreachable(refusal)) => {
                    unreachable.push(index);
                    last_refusal = Some(refusal);
                }
                Err(Fault::Stale) => failed = Some(index),
                Err(Fault::Broken) if may_repeat => {
                    (failed, may_repeat) = (Some(index), false);
                    replica.retries.inc();
                }
                Err(Fault::Broken) => return Err(broke_off()),
                Err(Fault::Final(refusal)) => return Err(refusal),
            }
        }
    }

    /// The next healthy replica in turn. With none, any is worth a try, and the one that has just
    /// failed comes last: a replica that is dying may still accept a connection.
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
        replica: &Arc<Replica>,
        kept: Option<Connection>,
        request: &mut Outbound,
        now: Instant,
        bodies: &BodyState,
    ) -> Result<(Response<()>, Lease), Fault> {
        let is_new = kept.is_none();
        let (mut connection, sent) = match kept {
            Some(connection) => (connection, now),
            None => match Box::pin(self.connect(replica)).await {
                Ok(connection) => (connection, Instant::now()),
                Err(refusal) => return Err(Fault::Unreachable(refusal)),
            },
        };
        request.address(&replica.host);
        let Some(answer) = self.ask(&mut connection, request, sent, bodies).await else {
            replica.note_failure(&"no response within `response_timeout_ms`", true);
            return Err(Fault::Final(timed_out()));
        };
        let failure = match answer {
            Ok(response) => {
                replica.note_success();
                let lease = replica.lease(connection, &response, sent, self.keep_alive);
                return Ok((response, lease));
            }
            Err(failure) => failure,
        };
        if let Some(refusal) = bodies.error.get() {
            return Err(Fault::Final(refusal));
        }
        // A kept connection may close at any time, which says nothing about the replica's health.
        if is_new || !matches!(failure, Failure::Unasked) {
            replica.note_failure(&failure, is_new);
        }
        Err(match failure {
            Failure::Unasked if is_new => Fault::Unreachable(broke_off()),
            Failure::Unasked => Fault::Stale,
            Failure::Broken(_) => Fault::Broken,
            Failure::Body | Failure::Malformed(_) => Fault::Final(broke_off()),
        })
    }

    async fn connect(&self, replica: &Replica) -> Result<Connection, Refusal> {
        match timeout(self.connect_timeout, replica.connect()).await {
            Ok(Ok(connection)) => Ok(connection),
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

    /// `None` if the upstream's time ran out. It runs from when it was last given a part of the request.
    fn ask(
        &self,
        Connection { link, timer }: &mut Connection,
        request: &mut Outbound,
        mut since: Instant,
        bodies: &BodyState,
    ) -> impl Future<Output = Option<Result<Response<()>, Failure>>> {
        poll_fn(move |context| {
            if let Poll::Ready(answer) = link.poll_response(request, self.response_timeout, context)
            {
                return Poll::Ready(Some(answer));
            }
            loop {
                ready!(timer.poll_until(since + self.response_timeout, context));
                match bodies.upload.last_active() {
                    Some(last) if last > since => since = last,
                    _ => return Poll::Ready(None),
                }
            }
        })
    }

    /// Closes this worker's connections that have been unused for too long.
    pub fn close_expired(&self) {
        let now = Instant::now();
        self.replicas
            .iter()
            .for_each(|replica| replica.close_expired(now));
    }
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
        let (pool, now) = (Pool::new(&config.upstreams[0], 1, None), Instant::now());
        pool.replicas[1].note_failure(&"refused", true);
        let choice = |unreachable: &[usize], failed| Some(pool.choose(unreachable, failed, now)?.0);
        assert_eq!([choice(&[], Some(0)), choice(&[], Some(0))], [Some(1); 2]);
        assert_eq!([choice(&[], None), choice(&[], None)], [Some(0); 2]);
        assert_eq!(choice(&[1], Some(0)), Some(0));
        assert_eq!(choice(&[0, 1], Some(0)), None);
    }
}
