//! Sends the requests that are made for one client's request. Nothing is sent without a [`Permit`].

use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{BoxFuture, poll_immediate};
use http::{Extensions, Response, StatusCode, Version, header};
use hyper::body::Body as _;
use tokio::time::timeout;

use super::download::{self, Meter};
use super::error::{broke_off, timed_out};
use super::feeds::Joining;
use super::location;
use super::request::UpstreamRequest;
use super::state::Upstream;
use super::upgrade::{PendingFeed, PendingUpgrade};
use crate::config::UpstreamConfig;
use crate::enforce::{Backend, Facts, LiveBackend, Locks, Permit, ResponsePlan};
use crate::net::{Body, BodyState, Client, headers, offload_when_large};
use crate::refusal::{Cause, Refusal};

/// It borrows from the request, unless its work outlasts the request's own task.
pub struct Exchange<'a> {
    pub upstream: Cow<'a, Arc<Upstream>>,
    pub client: Cow<'a, Client>,
    pub bodies: Cow<'a, Arc<BodyState>>,
    /// Of the client's request. hyper keeps the case of its header names there.
    pub extensions: Cow<'a, Extensions>,
}

/// JSON commonly shrinks to a tenth.
const COMPRESSED_WEIGHT: usize = 10;
/// No common server refuses a shorter one.
const LONG_URL: usize = 2000;

impl Backend for Exchange<'_> {
    async fn forward(&self, permit: Permit) -> Result<Response<Body>, Refusal> {
        if !permit.must_complete() {
            return self.complete(permit).await;
        }
        let owned = self.owned();
        let write = Box::pin(async move { owned.complete(permit).await });
        let write = offload_when_large(Arc::clone(&self.bodies), write);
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

impl LiveBackend for Exchange<'static> {
    fn fetch(&self, permit: Permit) -> BoxFuture<'_, Result<Response<Body>, Refusal>> {
        Box::pin(async move { Ok(self.send(permit).await?.0) })
    }

    fn facts(&self) -> &Facts {
        &self.upstream.facts
    }

    fn bodies(&self) -> &BodyState {
        &self.bodies
    }
}

impl Exchange<'_> {
    fn owned(&self) -> Exchange<'static> {
        Exchange {
            upstream: Cow::Owned(Arc::clone(&self.upstream)),
            client: Cow::Owned(Client::clone(&self.client)),
            bodies: Cow::Owned(Arc::clone(&self.bodies)),
            extensions: Cow::Owned(Extensions::clone(&self.extensions)),
        }
    }

    async fn complete(&self, permit: Permit) -> Result<Response<Body>, Refusal> {
        let (response, mut plan) = self.send(permit).await?;
        if plan.is_transparent() {
            return Ok(plan.observe(response));
        }
        let mut finished = pin!(plan.finish(response, Some(Arc::clone(&self.bodies))));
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
        let (mut request, plan) = permit.redeem(&self.upstream.base_path)?;
        let url_bytes = request
            .uri()
            .path_and_query()
            .map_or(0, |it| it.as_str().len());
        let filter = config
            .dialect
            .profile()
            .filter_header
            .and_then(|it| request.headers().get(it));
        let url_bytes = url_bytes + filter.map_or(0, |it| it.len());
        let feed = match plan.is_subscription() {
            true => Some(Box::pin(self.upstream.feeds.join(request.uri().to_string())).await),
            false => None,
        };
        // The upstream is still asked whether this caller may subscribe, but without the
        // handshake's headers, so no second socket opens. Its 400 for their absence then means yes.
        if let Some(Joining::Joined(_)) = feed {
            headers::remove_where(request.headers_mut(), |name| {
                name.starts_with("sec-websocket-") || matches!(name, "upgrade" | "connection")
            });
        }
        let request = UpstreamRequest::new(request, &self.extensions);
        let may_switch = (plan.may_tunnel() || feed.is_some()) && request.is_upgrade();
        // Before anything is sent, so that a 503 neither follows a write nor reveals a document's
        // size.
        if request.has_body() || plan.reads_body() {
            self.bodies.memory.reserve_buffer()?;
        }
        if request.has_body() {
            self.bodies.upload.start();
        }
        let (mut response, connection) = self.upstream.balancer.send(request, &self.bodies).await?;
        // The client's version does not depend on the upstream's.
        *response.version_mut() = Version::default();

        if url_bytes > LONG_URL && !plan.is_transparent() && rejects_url(&response) {
            return Err(url_too_long(config, url_bytes));
        }
        let is_switched = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        if is_switched && !(may_switch && headers::names_websocket(response.headers())) {
            return Err(Cause::UpstreamFailed
                .because("the upstream switched to a protocol that was not asked for"));
        }
        let idle_timeout = config.stream_idle_timeout;
        let socket = is_switched.then(|| hyper::upgrade::on(&mut response));
        match (feed, socket) {
            (Some(Joining::Joined(inbox)), None)
                if response.status() == StatusCode::BAD_REQUEST =>
            {
                *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
                response.extensions_mut().insert(PendingFeed {
                    inbox,
                    idle_timeout,
                });
            }
            (Some(Joining::First(opening)), Some(socket)) => {
                let inbox = self.upstream.feeds.start(opening, socket);
                response.extensions_mut().insert(PendingFeed {
                    inbox,
                    idle_timeout,
                });
            }
            (None, Some(socket)) => drop(response.extensions_mut().insert(PendingUpgrade {
                socket,
                idle_timeout,
            })),
            _ => {}
        }
        if headers::has_other_coding(response.headers()) {
            return Err(Cause::UpstreamFailed.because(
                "the upstream used a Transfer-Encoding other than `chunked`; have it compress with Content-Encoding",
            ));
        }
        let has_body = response.body().size_hint().exact() != Some(0);
        let is_events = headers::is_event_stream(response.headers(), has_body);
        if is_events && plan.reads_body() {
            return Err(event_stream_refusal());
        }
        headers::remove_hop_by_hop_and(response.headers_mut(), |_| false);
        location::make_public(response.headers_mut(), &self.upstream, &self.client);

        let meter = plan.reads_body().then(|| {
            self.bodies.memory.expect_response();
            let is_compressed = response.headers().contains_key(header::CONTENT_ENCODING);
            Meter {
                bodies: Arc::clone(&self.bodies),
                is_parsed: plan.is_own(),
                weight: if is_compressed { COMPRESSED_WEIGHT } else { 1 },
            }
        });
        let idle_timeout = match is_events {
            true => config.stream_idle_timeout,
            false => config.idle_timeout,
        };
        let watch =
            |body| download::watch(has_body.then_some(body), connection, idle_timeout, meter);
        Ok((response.map(watch), plan))
    }
}

/// gunicorn and Undertow answer 400, before the app could say so in JSON.
fn rejects_url<B>(response: &Response<B>) -> bool {
    let kind = response
        .headers()
        .get(header::CONTENT_TYPE)
        .and_then(|it| it.to_str().ok());
    match response.status() {
        StatusCode::URI_TOO_LONG | StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE => true,
        status => status == StatusCode::BAD_REQUEST && kind.is_none_or(|it| !it.contains("json")),
    }
}

/// Only operators learn the length, which tells how many values a lookup has.
fn url_too_long(config: &UpstreamConfig, bytes: usize) -> Refusal {
    let limit = config
        .dialect
        .filtering()
        .map_or("its server's", |it| it.advice.long_url);
    let message = format!(
        "with the caller's filter, the URL is over the upstream's limit on a URL, which is {limit}; \
         narrow the request with an equality or `$in` on the field that the policy filters by"
    );
    let detail = format!("{message} ({bytes} bytes)");
    Cause::UrlTooLong.because(message).with_detail(Some(detail))
}

pub fn event_stream_refusal() -> Refusal {
    Cause::Unmaskable.because("an event stream cannot be passed when a filter or mask applies")
}
