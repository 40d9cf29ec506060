//! Sends the requests that are made for one client's request. Nothing is sent without a [`Permit`].

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{BoxFuture, poll_immediate};
use http::{Extensions, Response, StatusCode, Version, header};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::time::timeout;

use super::download::{Download, Meter};
use super::error::{broke_off, timed_out};
use super::location;
use super::request::UpstreamRequest;
use super::state::Upstream;
use super::upgrade::PendingUpgrade;
use crate::enforce::{Backend, Facts, LiveBackend, Locks, Permit, ResponsePlan};
use crate::net::{Body, BodyState, Client, IdleTimer, headers};
use crate::refusal::{Cause, Refusal};

pub struct Exchange<'a> {
    pub upstream: &'a Arc<Upstream>,
    pub client: &'a Client,
    pub bodies: &'a Arc<BodyState>,
    /// Of the client's request. hyper keeps the case of its header names there.
    pub extensions: &'a Extensions,
}

/// The same, for work that outlasts the request's own task.
struct OwnedExchange {
    upstream: Arc<Upstream>,
    client: Client,
    bodies: Arc<BodyState>,
    extensions: Extensions,
}

/// JSON commonly shrinks to a tenth.
const COMPRESSED_WEIGHT: usize = 10;

impl Backend for Exchange<'_> {
    async fn forward(&self, permit: Permit) -> Result<Response<Body>, Refusal> {
        if !permit.must_complete() {
            return self.complete(permit).await;
        }
        let owned = self.owned();
        let write = Box::pin(async move { owned.borrowed().complete(permit).await });
        tokio::spawn(write).await.map_err(|_| broke_off())?
    }

    fn locks(&self) -> &Locks {
        &self.upstream.locks
    }

    fn facts(&self) -> Option<&Facts> {
        Some(&self.upstream.facts)
    }

    fn live(&self) -> Option<Arc<dyn LiveBackend>> {
        Some(Arc::new(self.owned()))
    }
}

impl LiveBackend for OwnedExchange {
    fn fetch(&self, permit: Permit) -> BoxFuture<'_, Result<Response<Body>, Refusal>> {
        Box::pin(async move { Ok(self.borrowed().send(permit).await?.0) })
    }

    fn facts(&self) -> &Facts {
        &self.upstream.facts
    }

    fn bodies(&self) -> &BodyState {
        &self.bodies
    }
}

impl OwnedExchange {
    fn borrowed(&self) -> Exchange<'_> {
        Exchange {
            upstream: &self.upstream,
            client: &self.client,
            bodies: &self.bodies,
            extensions: &self.extensions,
        }
    }
}

impl Exchange<'_> {
    fn owned(&self) -> OwnedExchange {
        OwnedExchange {
            upstream: Arc::clone(self.upstream),
            client: self.client.clone(),
            extensions: self.extensions.clone(),
            bodies: self.bodies.clone(),
        }
    }

    async fn complete(&self, permit: Permit) -> Result<Response<Body>, Refusal> {
        let (response, plan) = self.send(permit).await?;
        if plan.is_transparent() {
            return Ok(response);
        }
        let mut finished = pin!(plan.finish(response, Some(Arc::clone(self.bodies))));
        // A small body has come with its head, and needs no timer.
        if let Some(response) = poll_immediate(&mut finished).await {
            return response;
        }
        timeout(self.upstream.config.response_timeout, finished)
            .await
            .map_err(|_| timed_out())?
    }

    async fn send(&self, permit: Permit) -> Result<(Response<Body>, ResponsePlan), Refusal> {
        let config = &self.upstream.config;
        let (request, plan) = permit.redeem(&self.upstream.base_path)?;
        let request = UpstreamRequest::new(request, self.extensions);
        let may_switch = plan.is_transparent() && request.is_upgrade();
        if request.has_body() {
            self.bodies.upload.start();
        }
        let (mut response, connection) = self.upstream.balancer.send(request, self.bodies).await?;
        // The client's version does not depend on the upstream's.
        *response.version_mut() = Version::default();

        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            if !(may_switch && headers::names_websocket(response.headers())) {
                return Err(Cause::UpstreamFailed
                    .because("the upstream switched to a protocol that was not asked for"));
            }
            PendingUpgrade::attach(&mut response, config.stream_idle_timeout);
        }
        let has_body = response.body().size_hint().exact() != Some(0);
        let is_events = headers::is_event_stream(response.headers(), has_body);
        if is_events && plan.reads_body() {
            return Err(event_stream_refusal());
        }
        headers::remove_hop_by_hop(response.headers_mut());
        location::make_public(response.headers_mut(), self.upstream, self.client);

        if plan.reads_body() {
            self.bodies.memory.expect_response();
        }
        let is_compressed = || response.headers().contains_key(header::CONTENT_ENCODING);
        let meter = plan.reads_body().then(|| Meter {
            bodies: self.bodies.clone(),
            weight: if is_compressed() {
                COMPRESSED_WEIGHT
            } else {
                1
            },
        });
        let response = response.map(|body| {
            Download {
                body: has_body.then_some(body),
                _connection: connection,
                idle_timeout: if is_events {
                    config.stream_idle_timeout
                } else {
                    config.idle_timeout
                },
                idle: IdleTimer::default(),
                meter,
            }
            .boxed()
        });
        Ok((response, plan))
    }
}

pub fn event_stream_refusal() -> Refusal {
    Cause::Unmaskable.because("an event stream cannot be passed when a filter or mask applies")
}
