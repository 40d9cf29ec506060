//! The upstream's side of a WebSocket, which travels to the server in the 101 response.

use std::time::Duration;

use http::Response;
use hyper::upgrade::OnUpgrade;

#[derive(Clone)]
pub struct PendingUpgrade {
    pub socket: OnUpgrade,
    pub idle_timeout: Duration,
}

impl PendingUpgrade {
    pub(super) fn attach<B>(response: &mut Response<B>, idle_timeout: Duration) {
        let socket = hyper::upgrade::on(&mut *response);
        (response.extensions_mut()).insert(Self {
            socket,
            idle_timeout,
        });
    }
}
