//! What the policy would be asked about a request, whoever sends it.

use std::net::Ipv4Addr;

use http::{HeaderMap, Method, Request, Uri};

use super::inbound::RawRequest;
use super::route::Route;
use super::simulator::Simulator;
use crate::config::UpstreamConfig;
use crate::dialect::Operation;
use crate::enforce::Payload;
use crate::policy::{AccessRequest, LookupSets};

/// One way in which the pipeline takes a request.
pub struct RequestReading<'a> {
    pub request: &'a AccessRequest<'a>,
    pub upstream: &'a UpstreamConfig,
    pub operation: Operation,
}

impl Simulator {
    /// There is none if the request is refused before any rule is asked, and a second one if its
    /// path may be a sub-resource's.
    pub fn for_each_reading(
        &self,
        method: &Method,
        uri: &Uri,
        mut visit: impl FnMut(usize, RequestReading<'_>),
    ) {
        let snapshot = &*self.0;
        let Ok(target) = snapshot.target(uri) else {
            return;
        };
        let Ok(first) = Route::find(&snapshot.upstreams, method, &target) else {
            return;
        };
        let (mut head, ()) = Request::new(()).into_parts();
        (head.method, head.uri) = (method.clone(), uri.clone());
        let address = Ipv4Addr::LOCALHOST.into();
        let request = RawRequest::simulated(head, address, 0, snapshot);
        let (caller, lookups) = (snapshot.policy.caller(None, 0), LookupSets::default());
        let second = first.as_sub_resource(method);
        for (at, route) in [&first].into_iter().chain(&second).enumerate() {
            let (headers, payload) = (HeaderMap::new(), Payload::Absent);
            let call = route.call(&request, &caller, headers, payload, &snapshot.limits);
            visit(
                at,
                RequestReading {
                    request: &route.access_request(&call, &request, address, &lookups),
                    upstream: &route.upstream.config,
                    operation: route.endpoint.operation,
                },
            );
        }
    }
}
