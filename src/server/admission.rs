//! Holds connections to their limit. Each counts for as long as its value here lives.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::raw_query::BetweenMessages;
use super::worker::Worker;
use crate::gateway::Gateway;
use crate::net::reservation::{Priority, Reservation};
use crate::net::usage::{InFlightGuard, UsageCount};
use crate::net::{Peer, ReadBacklog};

pub(super) struct ClientConnection {
    pub gateway: Arc<Gateway>,
    pub peer: Peer,
    /// Whether it came past the limit, and is kept only to be sent a 503.
    pub is_surplus: bool,
    pub closing: CancellationToken,
    /// Set while only a reset can tell the client that a response is incomplete.
    pub needs_reset: Arc<AtomicBool>,
    pub backlog: Arc<ReadBacklog>,
    pub between_messages: Arc<BetweenMessages>,
    _memory: Option<Reservation>,
    _surplus_place: Option<InFlightGuard>,
    _open: TaskTrackerToken,
}

/// This many connections past the limit get a 503. Any more are closed unanswered.
const MAX_SURPLUS: usize = 256;
/// What an idle connection takes.
const PLAIN_BYTES: usize = 16 << 10;
const TLS_BYTES: usize = 24 << 10;

static SURPLUS: UsageCount = UsageCount::new();

impl ClientConnection {
    pub(super) fn admit(
        gateway: &Arc<Gateway>,
        worker: &Worker,
        address: IpAddr,
        local: SocketAddr,
    ) -> Option<Arc<Self>> {
        let (snapshot, metrics) = (gateway.snapshot(), &gateway.telemetry.metrics);
        let others = usize::try_from(metrics.connections.inc()).unwrap_or(usize::MAX);
        let is_tls = snapshot.tls.data.is_some();
        let memory = Reservation::new(if is_tls { TLS_BYTES } else { PLAIN_BYTES }, Priority::High);
        let is_surplus = others >= snapshot.limits.connections || memory.is_none();
        let surplus_place = is_surplus.then(|| SURPLUS.enter(MAX_SURPLUS));
        let is_kept = !matches!(surplus_place, Some(None));
        let connection = Self {
            gateway: Arc::clone(gateway),
            peer: Peer::new(address, local, is_tls),
            is_surplus,
            closing: worker.closing.clone(),
            needs_reset: Arc::default(),
            backlog: Arc::default(),
            between_messages: Arc::default(),
            _memory: memory,
            _surplus_place: surplus_place.flatten(),
            _open: worker.connections.token(),
        };
        if connection.is_surplus {
            metrics.surplus_connections.inc();
        }
        is_kept.then(|| Arc::new(connection))
    }
}

impl Drop for ClientConnection {
    fn drop(&mut self) {
        self.gateway.telemetry.metrics.connections.dec();
    }
}
