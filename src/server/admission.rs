//! Holds connections to their limit. Each counts for as long as its value here lives.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::worker::Worker;
use crate::gateway::Gateway;
use crate::net::Peer;

pub(super) struct ClientConnection {
    pub gateway: Arc<Gateway>,
    pub peer: Peer,
    /// Whether it came past the limit, and is kept only to be sent a 503.
    pub is_surplus: bool,
    pub closing: CancellationToken,
    /// Set while only a reset can tell the client that a response is incomplete.
    pub needs_reset: Arc<AtomicBool>,
    _open: TaskTrackerToken,
}

/// This many connections past the limit get a 503. Any more are closed unanswered.
const MAX_SURPLUS: usize = 256;

impl ClientConnection {
    pub(super) fn admit(
        gateway: &Arc<Gateway>,
        worker: &Worker,
        address: IpAddr,
    ) -> Option<Arc<Self>> {
        let (snapshot, metrics) = (gateway.snapshot(), &gateway.telemetry.metrics);
        let others = usize::try_from(metrics.connections.inc()).unwrap_or(usize::MAX);
        let connection = Self {
            gateway: Arc::clone(gateway),
            peer: Peer::new(address, snapshot.tls.data.is_some()),
            is_surplus: others >= snapshot.limits.connections,
            closing: worker.closing.clone(),
            needs_reset: Arc::default(),
            _open: worker.connections.token(),
        };
        if connection.is_surplus {
            metrics.surplus_connections.inc();
        }
        (others < snapshot.limits.connections + MAX_SURPLUS).then(|| Arc::new(connection))
    }
}

impl Drop for ClientConnection {
    fn drop(&mut self) {
        self.gateway.telemetry.metrics.connections.dec();
    }
}
