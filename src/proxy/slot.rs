//! Admits a request, or sheds it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Snapshot;
use super::connection::Peer;
use crate::refusal::{Cause, Refusal};

/// A place among the requests under way.
pub(super) struct Slot(Arc<Peer>);

pub(super) fn not_ready() -> Refusal {
    Cause::NotReady.because("the gateway has not loaded its policy yet")
}

impl Slot {
    pub(super) fn take(peer: &Arc<Peer>, snapshot: &Snapshot) -> Result<Self, Refusal> {
        if !snapshot.is_ready && !snapshot.shadow {
            return Err(not_ready());
        }
        if peer.is_surplus {
            return Err(Cause::Overloaded.because("the gateway has as many connections as it may"));
        }
        let others = peer.gateway.requests.fetch_add(1, Ordering::Relaxed);
        let slot = Self(Arc::clone(peer));
        if others >= snapshot.limits.requests {
            return Err(
                Cause::Overloaded.because("the gateway has as many requests under way as it may")
            );
        }
        Ok(slot)
    }

    pub(super) fn peer(&self) -> &Arc<Peer> {
        &self.0
    }
}

/// For a WebSocket, which outlives the response that opened it.
impl Clone for Slot {
    fn clone(&self) -> Self {
        self.0.gateway.requests.fetch_add(1, Ordering::Relaxed);
        Self(Arc::clone(&self.0))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.gateway.requests.fetch_sub(1, Ordering::Relaxed);
    }
}
