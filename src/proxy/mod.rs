//! The listener, the upstreams, and the pipeline between them. `pipeline` shows a whole request.

mod cache_control;
mod callers;
mod client;
mod collections;
mod connection;
mod cors;
mod download;
mod dry_run;
mod exchange;
mod head;
mod headers;
mod introduction;
mod ledger;
mod link;
mod location;
mod lockstep;
mod log;
mod metrics;
mod outgoing;
mod overrides;
mod pause;
mod pipeline;
mod pool;
mod probes;
mod rate;
mod redact;
mod refusals;
mod reload;
mod replica;
mod reply;
mod report;
mod route;
mod server;
mod shadow;
mod slot;
mod snapshot;
mod socket;
mod stand_in;
mod stream;
mod target;
mod turn;
mod upload;
mod upstream;
mod websocket;
mod worker;

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use tokio::sync::watch;

pub use dry_run::{Depth, DryRun, Outcome, Plan, Rehearsal};
pub use head::MAX_HEADERS;
pub use log::MAX_PATH_BYTES as MAX_LOGGED_PATH;
pub use probes::serve_probes;
pub use redact::REDACTED;
pub use refusals::Refused;
pub use reload::Reloader;
pub use report::unix_millis;
pub use server::{accept, serve};
pub use target::Target;

use crate::auth::Issuers;
use crate::config::Config;
use crate::policy::Policy;
use log::{Log, Output};
use metrics::Metrics;
use rate::Rates;
use refusals::Refusals;
use snapshot::Snapshot;
use upstream::Upstream;

/// The current snapshot, and the state that outlasts every snapshot.
pub struct Gateway {
    snapshot: ArcSwap<Snapshot>,
    /// Tells open streams that there is a new snapshot.
    changed: watch::Sender<()>,
    workers: usize,
    connections: AtomicUsize,
    requests: AtomicUsize,
    rates: Rates,
    had_keys: AtomicBool,
    draining: AtomicBool,
    log: Log,
    /// Kept only where a console can show them.
    refusals: Option<Refusals>,
    metrics: Metrics,
}

/// A configuration that nothing can keep from taking effect any more.
pub struct Prepared {
    snapshot: Snapshot,
    log_output: Option<Output>,
}

impl Gateway {
    pub fn new(config: &Config) -> io::Result<Arc<Self>> {
        let log = Log::start(Output::open(&config.decision_log)?, config.workers)?;
        Ok(Arc::new_cyclic(|gateway| Self {
            snapshot: ArcSwap::from_pointee(Snapshot::new(config)),
            changed: watch::Sender::default(),
            workers: config.workers,
            connections: AtomicUsize::new(0),
            requests: AtomicUsize::new(0),
            rates: Rates::default(),
            had_keys: AtomicBool::new(false),
            draining: AtomicBool::new(false),
            log,
            refusals: config.admin.as_ref().map(|_| Refusals::default()),
            metrics: Metrics::new(gateway.clone(), config.workers),
        }))
    }

    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.snapshot.load().policy)
    }

    pub fn issuers(&self) -> Arc<Issuers> {
        Arc::clone(&self.snapshot.load().issuers)
    }

    /// Every request that starts after this returns is decided by `policy`.
    pub fn set_policy(&self, policy: Arc<Policy>) {
        (self.snapshot).rcu(|current| current.under(Arc::clone(&policy), true, self.workers));
        self.changed.send_replace(());
    }

    /// Refuses every request until [`Self::set_policy`].
    pub fn await_policy(&self) {
        (self.snapshot).rcu(|current| current.under(Arc::default(), false, self.workers));
    }

    fn prepare(&self, config: &Config) -> io::Result<Prepared> {
        Ok(Prepared {
            log_output: Output::open(&config.decision_log)?,
            snapshot: self.snapshot.load().successor(config, self.workers),
        })
    }

    /// Puts a configuration and a policy into effect in one step.
    pub fn apply(&self, prepared: Prepared, policy: Arc<Policy>) {
        if let Some(output) = prepared.log_output {
            self.log.redirect(output);
        }
        prepared.snapshot.issuers.start();
        let (next, workers) = (prepared.snapshot, self.workers);
        (self.snapshot).rcu(|current| next.under(Arc::clone(&policy), current.is_ready, workers));
        self.changed.send_replace(());
    }
}

/// Nothing that is guarded here is left half changed by a panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
