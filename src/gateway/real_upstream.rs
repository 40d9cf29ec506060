//! Sends a client's request, and the gateway's own, to the running backends.

use std::borrow::Cow;

use super::inbound::RawRequest;
use super::pipeline::Upstreams;
use super::route::Route;
use crate::enforce::Backend;
use crate::net::Client;
use crate::policy::Decision;
use crate::upstream::Exchange;

pub(super) struct RealUpstreams<'r>(pub &'r RawRequest);

impl<'r> Upstreams for RealUpstreams<'r> {
    fn open<'a>(
        &'a self,
        route: &'a Route<'a>,
        client: &'a Client,
        _: Option<&Decision>,
    ) -> impl Backend + use<'a, 'r> {
        Exchange {
            upstream: Cow::Borrowed(route.upstream),
            client: Cow::Borrowed(client),
            bodies: Cow::Borrowed(&self.0.bodies),
            extensions: Cow::Borrowed(&self.0.head.extensions),
        }
    }
}
