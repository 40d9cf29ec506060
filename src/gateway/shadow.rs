//! Shadow mode: every request is forwarded as it came, and the log says what would have become of it.

use std::sync::Mutex;

use http::request::Parts;
use http::{HeaderMap, Response};
use hyper::body::Body as _;

use super::body_copy::BodyCopy;
use super::fake_upstream::FakeUpstreams;
use super::inbound::{Inbound, RawRequest, body_unavailable};
use super::overrides::{self, Scanner};
use super::pipeline::{IdentitySource, Pipeline, Stage};
use super::rate::RateLimiter;
use super::real_upstream::RealUpstreams;
use super::route::Route;
use super::simulator::Outcome;
use super::snapshot::Snapshot;
use super::target::Target;
use super::token::verify_token;
use super::upstreams::Upstreams;
use super::{head, headers, identity_headers, preflight};
use crate::dialect::{Endpoint, Operation};
use crate::enforce::{Backend, Permit};
use crate::net::{Body, BodyState};
use crate::observe::{Event, Observer, Report, WriteTarget};
use crate::refusal::Refusal;
use crate::sync::lock;

/// Refuses only what cannot be forwarded at all, and a write that must be logged and cannot be.
pub(super) async fn relay(
    snapshot: &Snapshot,
    request: &RawRequest,
    body: Body,
    rate_limiter: &RateLimiter,
    report: &mut Report<'_>,
) -> Result<Response<Body>, Refusal> {
    let (head, has_body) = (&request.head, !body.is_end_stream());
    let (inbound, checked) = Inbound::parse_leniently(request, has_body, snapshot);
    if head::cannot_be_relayed(head) {
        checked.clone()?;
    }
    report.observe(inbound.event());
    if let Some(cors) = snapshot.cors.as_ref().filter(|_| inbound.is_preflight) {
        if let Err(refusal) = &checked {
            report.would(refusal.cause.code(), Some(refusal));
        }
        return preflight::answer(cors, &inbound.headers);
    }
    let identity = verify_token(snapshot, request, &inbound.headers).await;
    let caller = snapshot
        .policy
        .caller(identity.clone().ok().flatten(), request.now);
    report.observe(Event::Identified(&caller));

    let path = head.uri.path();
    let target = snapshot
        .path_target(path)
        .unwrap_or_else(|_| Target::literal(path));
    let route = Route::locate(&snapshot.upstreams, &target)?;
    let (mut sent, client) = (inbound.headers, &inbound.client);
    if headers::from_client_in_shadow(
        &mut sent,
        client,
        &request.id,
        inbound.is_websocket,
        route.upstream.config.dialect,
    ) {
        report.forged_identity();
    }
    identity_headers::set(
        &mut sent,
        &caller,
        &route.upstream.config,
        &snapshot.issuers,
    );
    let (body, copy) = BodyCopy::of(body, Scanner::new(&head.method, &sent));
    let may_write = may_write(head, has_body);
    let body = match may_write {
        true => watch_write(snapshot, head, &route, &sent, body, report),
        false => body,
    };
    let mut permit = Permit::in_shadow(
        head.method.clone(),
        route.raw_path,
        head.uri.query(),
        sent,
        body,
    );
    if report.follows_writes() {
        permit = report.before_write(permit).await?;
    }
    // A reload may end shadow mode before the write ends.
    if may_write && route.upstream.config.dialect.filtering().is_some() {
        permit = permit.guarded(snapshot.lookups.activity.begin_write(None));
    }
    let upstreams = RealUpstreams(request);
    let upstream = upstreams.open(&route, client, None);

    let identity = IdentitySource::Given(identity);
    // With no body to wait for, the prediction is logged even if the client leaves.
    if !has_body {
        predict(snapshot, request, identity, None, rate_limiter, report).await;
        return upstream.forward(permit).await;
    }
    let response = upstream.forward(permit).await;
    predict(
        snapshot,
        request,
        identity,
        Some(&copy),
        rate_limiter,
        report,
    )
    .await;
    response
}

/// Shadow mode forwards method overrides, so a GET may write too. One in a body would be found
/// only after the request is sent.
fn may_write(head: &Parts, has_body: bool) -> bool {
    let query = head.uri.query().unwrap_or_default();
    !head.method.is_safe()
        || has_body
        || (head.headers.keys()).any(|name| overrides::is_header(name.as_str()))
        || overrides::check_query(query.as_bytes()).is_err()
}

/// A write whose URL enforcement would refuse is still logged as one.
fn watch_write(
    snapshot: &Snapshot,
    head: &Parts,
    located: &Route<'_>,
    headers: &HeaderMap,
    body: Body,
    report: &mut Report<'_>,
) -> Body {
    let parse = |query| Target::parse(head.uri.path(), query, snapshot.allow_encoded_slashes);
    let target = parse(head.uri.query()).or_else(|_| parse(None)).ok();
    // What an overridden GET does is not known.
    let target = target.filter(|_| !head.method.is_safe());
    let route =
        (target.as_ref()).and_then(|it| Route::find(&snapshot.upstreams, &head.method, it).ok());
    let route = route.map(|route| route.as_sub_resource(&head.method).unwrap_or(route));
    let unknown = WriteTarget {
        endpoint: &Endpoint::bare(Operation::Unknown),
        ..located.write_target()
    };
    report.watch_write(
        &route.as_ref().map_or(unknown, Route::write_target),
        headers,
        body,
    )
}

/// Runs the pipeline up to the point where it would need the upstream, and logs the outcome.
async fn predict(
    snapshot: &Snapshot,
    request: &RawRequest,
    identity: IdentitySource,
    copy: Option<&Mutex<BodyCopy>>,
    rate_limiter: &RateLimiter,
    report: &mut Report<'_>,
) {
    // Its own body state, so that its failures are not taken for the forwarded request's.
    let request = RawRequest {
        bodies: BodyState::new(&snapshot.limits),
        ..request.clone()
    };
    let body = copy.map_or(Some(Body::default()), |copy| lock(copy).take_whole());
    let method_override = copy.and_then(|copy| lock(copy).refusal.take());
    // An override is reported only if enforcement would read or forward the body. With the whole
    // body at hand, the run goes on to forward it, and so finds the override by itself.
    let (last_stage, method_override) = match (&body, method_override) {
        (Some(_), Some(_)) => (Stage::Response, None),
        (_, found) => (Stage::Permit, found),
    };
    let upstreams = FakeUpstreams::empty();
    let pipeline = Pipeline {
        snapshot,
        request: &request,
        identity,
        rate_limiter: Some(rate_limiter),
        upstreams: &upstreams,
        observer: report,
        last_stage,
    };
    let body = body.unwrap_or_else(|| request.unavailable_body());
    let refusal = pipeline.run(body).await.err();
    let needs_body = refusal == Some(body_unavailable());
    let outcome = Outcome::of(refusal, &upstreams, report.is_preflight());
    match (outcome, method_override) {
        (Outcome::Preflight, _) => {}
        (Outcome::Refused(refusal), _) if !needs_body => {
            report.would(refusal.cause.code(), Some(&refusal));
        }
        // Enforcement would have met it on reading the body, or on forwarding it.
        (_, Some(refusal)) => report.would(refusal.cause.code(), Some(&refusal)),
        _ if needs_body => report.would("needs_body", None),
        (outcome, None) => report.would(outcome.code(), None),
    }
}
