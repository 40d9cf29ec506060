//! Sends a client's request, and the gateway's own, to the running backends.

use std::borrow::Cow;
use std::sync::Arc;

use super::inbound::RawRequest;
use super::lookups::LookupSource;
use super::route::Route;
use super::upstreams::Upstreams;
use crate::enforce::{self, Backend, Found, LookupError, LookupQuery};
use crate::net::Client;
use crate::policy::Decision;
use crate::upstream::{Exchange, Upstream};

pub(super) struct RealUpstreams<'r>(pub &'r RawRequest);

impl<'r> Upstreams for RealUpstreams<'r> {
    fn open<'a>(
        &'a self,
        route: &'a Route<'a>,
        client: &'a Client,
        _: Option<&Decision>,
    ) -> impl Backend + use<'a, 'r> {
        self.exchange(route.upstream, client)
    }

    async fn find(
        &self,
        _: &str,
        source: &LookupSource<'_>,
        query: &LookupQuery,
        client: &Client,
    ) -> Result<Found, LookupError> {
        let backend = self.exchange(source.upstream, client);
        enforce::fetch(query, (&source.upstream.config, &source.endpoint), &backend).await
    }

    fn is_live(&self) -> bool {
        true
    }

    fn knows_documents(&self) -> bool {
        true
    }
}

impl RealUpstreams<'_> {
    fn exchange<'a>(&'a self, upstream: &'a Arc<Upstream>, client: &'a Client) -> Exchange<'a> {
        Exchange {
            upstream: Cow::Borrowed(upstream),
            client: Cow::Borrowed(client),
            bodies: Cow::Borrowed(&self.0.bodies),
            extensions: Cow::Borrowed(&self.0.head.extensions),
        }
    }
}
