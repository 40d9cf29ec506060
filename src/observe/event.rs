//! What the pipeline finds out about a request, in the order in which it does.

use std::net::IpAddr;

use crate::config::UpstreamConfig;
use crate::dialect::Endpoint;
use crate::policy::{AccessRequest, Caller, Decision, ResourceKind, RuleId};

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
}

pub trait Observer: Send {
    fn observe(&mut self, event: Event<'_>);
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
}
