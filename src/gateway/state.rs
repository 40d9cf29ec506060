//! The current snapshot, and the state that outlasts every snapshot.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;
use http::Response;
use tokio::sync::watch;

use super::gauges::SnapshotGauges;
use super::rate::RateLimiter;
use super::snapshot::Snapshot;
use crate::auth::Issuers;
use crate::config::Config;
use crate::net::reservation;
use crate::observe::{Telemetry, probes};
use crate::policy::Policy;

pub struct Gateway {
    snapshot: Arc<ArcSwap<Snapshot>>,
    /// Tells open streams that there is a new snapshot.
    pub(super) changed: watch::Sender<()>,
    pub(super) rate_limiter: RateLimiter,
    pub workers: usize,
    pub telemetry: Telemetry,
    had_keys: AtomicBool,
    is_draining: AtomicBool,
}

impl Gateway {
    pub fn new(config: &Config) -> io::Result<Arc<Self>> {
        let snapshot = Arc::new(ArcSwap::from_pointee(Snapshot::new(config)));
        reservation::set_limit(config.limits.connection_bytes);
        let telemetry = Telemetry::start(config)?;
        (telemetry.metrics).register(SnapshotGauges(Arc::clone(&snapshot)));
        snapshot
            .load()
            .lookups
            .activity
            .register(&telemetry.metrics);
        Ok(Arc::new(Self {
            snapshot,
            changed: watch::Sender::default(),
            rate_limiter: RateLimiter::default(),
            workers: config.workers,
            telemetry,
            had_keys: AtomicBool::new(false),
            is_draining: AtomicBool::new(false),
        }))
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    pub fn issuers(&self) -> Arc<Issuers> {
        Arc::clone(&self.snapshot.load().issuers)
    }

    /// Every request that starts after this returns is decided by `policy`.
    pub fn set_policy(&self, policy: Arc<Policy>) {
        (self.snapshot).rcu(|current| current.with_policy(Arc::clone(&policy), true));
        self.changed.send_replace(());
    }

    /// Refuses every request until [`Self::set_policy`].
    pub fn await_policy(&self) {
        (self.snapshot).rcu(|current| current.with_policy(Arc::default(), false));
    }

    /// Puts a configuration into effect, in one step with a policy if one is given.
    pub fn apply(&self, config: &Config, policy: Option<&Arc<Policy>>) {
        let next = self.snapshot.load().successor(config, self.workers);
        next.issuers.start();
        reservation::set_limit(config.limits.connection_bytes);
        self.snapshot.rcu(|current| {
            next.with_policy(
                Arc::clone(policy.unwrap_or(&current.policy)),
                current.is_ready,
            )
        });
        self.changed.send_replace(());
    }

    pub fn start_draining(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(Ordering::Relaxed)
    }

    /// The answer to `/healthz`, `/readyz` or `/metrics`.
    pub fn probe(&self, path: &str) -> Option<Response<String>> {
        probes::respond(path, &self.telemetry, || self.why_not_ready())
    }

    /// A dead upstream does not count, as that would take every gateway out of service at once.
    fn why_not_ready(&self) -> Option<&'static str> {
        if self.is_draining() {
            Some("stopping")
        } else if !self.snapshot.load().is_ready {
            Some("the stored policy has not been loaded")
        } else if !self.has_had_keys() {
            Some("an issuer's keys have not been fetched")
        } else {
            None
        }
    }

    /// Stays true once it has been, or a reload that adds an issuer could make every gateway
    /// unready at once.
    fn has_had_keys(&self) -> bool {
        let has_keys = self.issuers().keys_loaded();
        self.had_keys.fetch_or(has_keys, Ordering::Relaxed) || has_keys
    }
}
