//! The upstream's side of a WebSocket, which travels to the server in the 101 response.

use std::sync::Arc;
use std::time::Duration;

use hyper::upgrade::OnUpgrade;

use super::feeds::Inbox;

#[derive(Clone)]
pub struct PendingUpgrade {
    pub socket: OnUpgrade,
    pub idle_timeout: Duration,
}

/// The same for one whose messages the gateway reads.
#[derive(Clone)]
pub struct PendingFeed {
    pub inbox: Arc<Inbox>,
    pub idle_timeout: Duration,
}
