//! What the pipeline finds out about a request, in the order in which it does.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::HeaderMap;
use tokio::time::Instant;

use super::audit::WriteTarget;
use crate::config::UpstreamConfig;
use crate::dialect::Endpoint;
use crate::enforce::Permit;
use crate::net::Body;
use crate::policy::{AccessRequest, Caller, Decision, NearMiss, ResourceKind, RuleId};
use crate::refusal::Refusal;

pub enum Event<'a> {
    Parsed {
        client: IpAddr,
        is_preflight: bool,
        is_websocket: bool,
    },
    Identified(&'a Caller),
    Routed {
        upstream: &'a UpstreamConfig,
        endpoint: &'a Endpoint,
        collection_path: &'a str,
        subject: ResourceKind,
    },
    Decided {
        request: &'a AccessRequest<'a>,
        /// The rules that allowed or denied it.
        rules: &'a [RuleId],
        /// `None` if it was refused.
        granted: Option<&'a Decision>,
    },
    /// The policy, or a restriction of it, has refused the request. Finding out why takes work, so
    /// it is left to the observer to ask.
    Refused(&'a dyn Fn() -> Vec<NearMiss>),
}

pub trait Observer: Send {
    fn observe(&mut self, event: Event<'_>);

    /// Called when a real write has been routed. Returns a body with the same bytes.
    fn watch_write(&mut self, _: &WriteTarget<'_>, _: &HeaderMap, body: Body) -> Body {
        body
    }

    /// Called just before a real write is sent, if [`Self::follows_writes`].
    fn before_write(&mut self, permit: Permit) -> BoxFuture<'_, Result<Permit, Refusal>> {
        Box::pin(async { Ok(permit) })
    }

    fn follows_writes(&self) -> bool {
        false
    }
}

/// For the gateway's own decisions, which nobody reports.
impl Observer for () {
    fn observe(&mut self, _: Event<'_>) {}
}

/// How a request ended, as the log and the metrics name it.
#[derive(Clone, Copy)]
pub struct Completion {
    pub name: &'static str,
    pub status: u16,
    pub elapsed: Duration,
}

impl Completion {
    pub(super) fn of((name, status): (&'static str, u16), started: Instant) -> Self {
        Self {
            name,
            status,
            elapsed: started.elapsed(),
        }
    }
}
