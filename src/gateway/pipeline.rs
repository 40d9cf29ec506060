//! The life of one request, from its head to the response. Nothing else decides a request.

use std::sync::Arc;

use http::{Response, header};
use hyper::body::Body as _;
use tokio::time::Instant;

use super::decide::decide;
use super::inbound::{Inbound, RawRequest};
use super::joins::Joiner;
use super::lookups::Resolver;
use super::rate::{RateKey, RateLimiter};
use super::route::Route;
use super::snapshot::Snapshot;
use super::token::verify_token;
use super::upstreams::Upstreams;
use super::{cache_control, headers, identity_headers, overrides, preflight};
use crate::document::Identity;
use crate::enforce::{self, Backend, Payload, Permit, RoutedRequest};
use crate::net::Body;
use crate::net::headers::is_event_stream;
use crate::observe::{Event, Observer};
use crate::policy::{Caller, Decision};
use crate::refusal::{Cause, Refusal};
use crate::upstream::event_stream_refusal;

/// One run of the pipeline. Live traffic, shadow mode, dry runs and the re-check of an open stream
/// differ only in the last five fields.
pub(super) struct Pipeline<'a, U> {
    pub snapshot: &'a Snapshot,
    pub request: &'a RawRequest,
    pub identity: IdentitySource,
    /// `None` if the request is not counted against its caller.
    pub rate_limiter: Option<&'a RateLimiter>,
    pub upstreams: &'a U,
    pub observer: &'a mut dyn Observer,
    /// A run that stops before [`Stage::Response`] gives an empty response.
    pub last_stage: Stage,
}

#[derive(Clone)]
pub enum IdentitySource {
    /// The request's own token, which is verified.
    Token,
    /// An identity that is known or supposed already, or why its token was refused.
    Given(Result<Option<Arc<Identity>>, Refusal>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// The policy's decision.
    Decision,
    /// The checks of the query and the body.
    Permit,
    /// The upstream's answer, filtered for the caller.
    Response,
}

impl<U: Upstreams> Pipeline<'_, U> {
    pub(super) async fn run(mut self, body: Body) -> Result<Response<Body>, Refusal> {
        let outcome = self.stages(body).await;
        outcome.map_err(|refusal| self.request.bodies.final_refusal(refusal))
    }

    async fn stages(&mut self, body: Body) -> Result<Response<Body>, Refusal> {
        let (snapshot, request) = (self.snapshot, self.request);
        let (method, limits) = (&request.head.method, &snapshot.limits);
        if !snapshot.is_ready {
            return Err(Cause::NotReady.because("the gateway has not loaded its policy yet"));
        }

        let inbound = Inbound::parse(request, !body.is_end_stream(), snapshot)?;
        self.observer.observe(inbound.event());
        if inbound.is_preflight {
            return Box::pin(self.preflight(inbound)).await;
        }
        let target = snapshot.target(&request.head.uri)?;
        let caller = self.identify(&inbound).await?;
        let has_credentials =
            caller.identity.is_some() || inbound.headers.contains_key(header::AUTHORIZATION);

        let mut route = &Route::find(&snapshot.upstreams, method, &target)?;
        let (mut sent, client) = (inbound.headers, &inbound.client);
        headers::from_client(
            &mut sent,
            client,
            &request.id,
            inbound.is_websocket,
            route.upstream.config.dialect,
        );

        // A path that the dialect does not know passes only unrestricted. If the policy refuses or
        // restricts it, it is decided again as a sub-resource's.
        let sub_resource = route.as_sub_resource(method).map(Box::new);
        let mut second_reading = sub_resource.as_deref();
        let mut body = overrides::guard(body, method, &sent, &request.bodies);
        if self.is_real_write() {
            let target = second_reading.unwrap_or(route).write_target();
            body = self.observer.watch_write(&target, &sent, body);
        }
        let mut call = route.call(request, &caller, sent, Payload::Unread(body), limits);
        let upstreams = self.upstreams;
        let resolver = |route| Resolver {
            snapshot,
            request,
            caller: &caller,
            client,
            route,
            upstreams,
        };
        let mut decision = loop {
            let decided = decide(resolver(route), &mut call, self.observer).await;
            let is_settled = |call| match &decided {
                Ok(decision) => enforce::is_unrestricted(call, decision),
                Err(refusal) => !matches!(refusal.cause, Cause::Forbidden | Cause::NoToken),
            };
            match second_reading.take().filter(|_| !is_settled(&call)) {
                Some(other) => route = other,
                None => break decided?,
            }
            call = route.call(request, &caller, call.headers, call.payload, limits);
        };
        let is_restricted = !decision.read.is_unrestricted();
        let is_change_stream = route
            .endpoint
            .pipeline
            .as_ref()
            .is_some_and(|it| it.is_stream);
        if inbound.is_websocket && is_restricted && !is_change_stream {
            return Err(Cause::Unenforceable
                .because("a WebSocket cannot be used when a filter or mask applies"));
        }
        if self.last_stage == Stage::Decision {
            return Ok(Response::default());
        }

        (request.bodies).hold_filters(decision.weight() + target.weight())?;
        let (actions, rules) = (call.actions(), std::mem::take(&mut decision.rules));
        let served = self.enforce(resolver(route), call, decision).await;
        let (mut response, has_joins) = served.inspect_err(|refusal| {
            if refusal.cause.may_be_by_policy() {
                let place = (route.collection_path, route.endpoint.collection.as_deref());
                self.observer.observe(Event::Refused(&|| {
                    (snapshot.policy).breached(&caller, place, actions, &rules, refusal.breach())
                }));
            }
        })?;
        let is_restricted = is_restricted || has_joins;
        if is_restricted && is_event_stream(response.headers(), !response.body().is_end_stream()) {
            return Err(event_stream_refusal());
        }
        if has_credentials || is_restricted || snapshot.gated_paths.contains(route.path) {
            cache_control::make_private(response.headers_mut());
        }
        Ok(response)
    }

    /// Checks the request against its decision, and forwards it. Also says whether it made joins.
    async fn enforce(
        &mut self,
        resolver: Resolver<'_, U>,
        mut call: RoutedRequest<'_>,
        decision: Decision,
    ) -> Result<(Response<Body>, bool), Refusal> {
        let Resolver {
            snapshot,
            caller,
            client,
            route,
            ..
        } = resolver;
        let (config, is_write) = (&route.upstream.config, self.is_real_write());
        let joiner = Joiner::of(resolver, &mut call, &decision)?;
        identity_headers::set(&mut call.headers, caller, config, &snapshot.issuers);
        let upstream = self.upstreams.open(route, client, Some(&decision));
        let mut permit = enforce::admit(call, caller, decision, &upstream).await?;
        if self.last_stage == Stage::Permit {
            return Ok((Response::default(), false));
        }

        if is_write && self.observer.follows_writes() {
            permit = self.observer.before_write(permit).await?;
        }
        // Also if the policy has no lookup, as a reload may add one before the write ends.
        if is_write && config.dialect.filtering().is_some() {
            let activity = &snapshot.lookups.activity;
            permit = permit.guarded(activity.begin_write(route.written_collection()));
        }
        let response = upstream.forward(permit).await?;
        match joiner {
            Some(joiner) => Ok((Box::pin(joiner.join(response)).await?, true)),
            None => Ok((response, false)),
        }
    }

    fn is_real_write(&self) -> bool {
        !self.request.head.method.is_safe() && self.upstreams.is_live()
    }

    /// Who is asking, if they are within their limits.
    async fn identify(&mut self, inbound: &Inbound) -> Result<Caller, Refusal> {
        let identity = match &self.identity {
            IdentitySource::Token => {
                verify_token(self.snapshot, self.request, &inbound.headers).await
            }
            IdentitySource::Given(identity) => identity.clone(),
        };
        let caller = self.snapshot.policy.caller(identity?, self.request.now);
        self.observer.observe(Event::Identified(&caller));
        self.count_against(&RateKey::of(
            caller.identity.as_deref(),
            inbound.client.address,
        ))?;
        Ok(caller)
    }

    /// `[cors]` answers a preflight. Without it, the upstream does.
    async fn preflight(&mut self, mut inbound: Inbound) -> Result<Response<Body>, Refusal> {
        let (snapshot, request, client) = (self.snapshot, self.request, &inbound.client);
        if let Some(cors) = &snapshot.cors {
            return preflight::answer(cors, &inbound.headers);
        }
        self.count_against(&RateKey::preflights_from(client.address))?;
        let target = snapshot.path_target(request.head.uri.path())?;
        let route = Route::locate(&snapshot.upstreams, &target)?;
        if self.last_stage != Stage::Response {
            return Ok(Response::default());
        }
        headers::from_client(
            &mut inbound.headers,
            client,
            &request.id,
            false,
            route.upstream.config.dialect,
        );
        let permit = Permit::preflight(route.raw_path, &inbound.headers);
        let upstream = self.upstreams.open(&route, client, None);
        upstream.forward(permit).await
    }

    /// Holds the caller to the rate limit, and to their share of the requests and the memory.
    fn count_against(&self, caller: &RateKey<'_>) -> Result<(), Refusal> {
        let Some(limiter) = self.rate_limiter else {
            return Ok(());
        };
        if let Some(limit) = self.snapshot.rate_limit {
            limiter.check(limit, caller, Instant::now())?;
        }
        self.request.bodies.charge_to(caller, &self.snapshot.limits)
    }
}
