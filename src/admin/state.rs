//! The state that every handler shares.

use std::sync::Arc;

use axum::routing::MethodRouter;
use tokio::sync::Semaphore;

use crate::config::AdminConfig;
use crate::gateway::{Gateway, Simulator};
use crate::store::LivePolicy;

pub(super) struct Admin {
    pub config: AdminConfig,
    pub gateway: Arc<Gateway>,
    pub live: Arc<LivePolicy>,
    /// Separate limits, so that a root can still revoke while other callers flood the API.
    pub root_threads: Arc<Semaphore>,
    pub user_threads: Arc<Semaphore>,
}

pub(super) type AdminRoute = (String, MethodRouter<Arc<Admin>>);

impl Admin {
    pub fn simulator(&self) -> Simulator {
        Simulator(self.gateway.snapshot())
    }
}
