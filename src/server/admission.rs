//! Holds connections and requests to their limits. Each counts for as long as its value here lives.

use std::net::IpAddr;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::worker::Worker;
use crate::config::Limits;
use crate::gateway::Gateway;
use crate::net::Peer;
use crate::refusal::{Cause, Refusal};

pub(super) struct ClientConnection {
    pub gateway: Arc<Gateway>,
    pub peer: Peer,
    /// Whether it came past the limit, and is kept only to be sent a 503.
    pub is_surplus: bool,
    pub closing: CancellationToken,
    _open: TaskTrackerToken,
}

/// A request under way.
pub(super) struct InFlightGuard(pub Arc<ClientConnection>);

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
            peer: Peer::new(address, snapshot.tls.is_some()),
            is_surplus: others >= snapshot.limits.connections,
            closing: worker.closing.clone(),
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

impl InFlightGuard {
    pub(super) fn admit(
        connection: &Arc<ClientConnection>,
        limits: &Limits,
    ) -> Result<Self, Refusal> {
        if connection.is_surplus {
            return Err(Cause::Overloaded.because("the gateway has as many connections as it may"));
        }
        let others = connection
            .gateway
            .telemetry
            .metrics
            .requests_under_way
            .inc();
        let guard = Self(Arc::clone(connection));
        match usize::try_from(others).is_ok_and(|others| others < limits.requests) {
            true => Ok(guard),
            false => {
                Err(Cause::Overloaded
                    .because("the gateway has as many requests under way as it may"))
            }
        }
    }
}

/// For a WebSocket, which outlives the response that opened it.
impl Clone for InFlightGuard {
    fn clone(&self) -> Self {
        self.0.gateway.telemetry.metrics.requests_under_way.inc();
        Self(Arc::clone(&self.0))
    }
}

impl Drop for InFlightGuard {
    fn drop(&mut self) {
        self.0.gateway.telemetry.metrics.requests_under_way.dec();
    }
}
