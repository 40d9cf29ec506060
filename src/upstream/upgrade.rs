//! The upstream's side of a WebSocket, which travels to the server in the 101 response.

use std::time::Duration;

use hyper::upgrade::OnUpgrade;

#[derive(Clone)]
pub struct PendingUpgrade {
    pub socket: OnUpgrade,
    pub idle_timeout: Duration,
}
