//! The life of one request.

use std::convert::Infallible;
use std::mem::take;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use http::request::Parts;
use http::{HeaderValue, Request, Response, Version, header};
use hyper::body::{Body as _, Incoming};

use super::callers::Known;
use super::client::Client;
use super::connection::Peer;
use super::cors::{self, Browser};
use super::exchange::Exchange;
use super::ledger::Ledger;
use super::outgoing::Outgoing;
use super::rate::Spender;
use super::report::Report;
use super::route::Route;
use super::slot::Slot;
use super::stream::{self, Tenure};
use super::{
    Snapshot, Target, cache_control, head, headers, lockstep, overrides, reply, shadow, turn,
    upload, websocket,
};
use crate::auth::AuthError;
use crate::document::Identity;
use crate::enforce::{self, Backend, Body, Payload, Permit};
use crate::refusal::Refusal;

/// Answers a request, whatever becomes of it.
pub(super) async fn handle(
    peer: Arc<Peer>,
    request: Request<Incoming>,
) -> Result<Response<Outgoing>, Infallible> {
    turn::gateway();
    let peer = &peer;
    let snapshot = peer.gateway.snapshot.load_full();
    let (mut head, body) = request.into_parts();
    let mut report = Report::begin(peer, &snapshot, &head);
    report.note(|entry| entry.has_body = !body.is_end_stream());
    lockstep::next_step().await;
    let browser = Browser::of(&head);
    let is_http1 = head.version < Version::HTTP_2;
    let ledger = Ledger::new(&snapshot.limits);

    let slot = Slot::take(peer, &snapshot);
    let mut asker = None;
    let outcome = match &slot {
        Ok(slot) if snapshot.shadow => {
            Box::pin(shadow::pass(
                &snapshot,
                slot,
                &ledger,
                head.clone(),
                body,
                &mut report,
            ))
            .await
        }
        Ok(slot) => {
            let (head, asker) = (&mut head, &mut asker);
            pass(&snapshot, slot, &ledger, head, body, asker, &mut report).await
        }
        Err(refusal) => Err(refusal.clone()),
    };
    let mut response = match outcome {
        Ok(mut response) => {
            report.passed(response.status());
            cors::mark_response(&snapshot, browser.as_ref(), response.headers_mut());
            response
        }
        Err(refusal) => {
            let refusal = ledger.account_for(refusal);
            report.refused(&refusal);
            if let Some(refusals) = &peer.gateway.refusals {
                refusals.note(&head, &report.request_id, asker, &refusal);
            }
            let mut response = reply::refuse(&refusal, &report.request_id);
            cors::mark_refusal(&snapshot, browser.as_ref(), response.headers_mut());
            response
        }
    };
    if !snapshot.shadow && !report.is_preflight {
        cache_control::vary_by(response.headers_mut(), snapshot.issuers.token_headers());
    }

    let is_last = peer.is_surplus || peer.gateway.draining.load(Ordering::Relaxed);
    if is_last && is_http1 {
        let connection = response.headers_mut().entry(header::CONNECTION);
        connection.or_insert(HeaderValue::from_static("close"));
    }
    Ok(response.map(|body| Outgoing::new(body, slot.ok(), ledger, &snapshot.limits)))
}

/// Leaves the caller in `asker`, so that a refusal can be remembered with nothing copied before it.
async fn pass(
    snapshot: &Snapshot,
    slot: &Slot,
    ledger: &Ledger,
    head: &mut Parts,
    body: Incoming,
    asker: &mut Option<(Arc<Known>, IpAddr)>,
    report: &mut Report<'_>,
) -> Result<Response<Body>, Refusal> {
    let (peer, limits) = (slot.peer(), &snapshot.limits);
    head::settle(head, limits)?;
    let client = Client::of(peer, &head.headers, &snapshot.trusted_proxies)?;
    report.note(|entry| entry.client = client.address);
    if cors::is_preflight(head) {
        return Box::pin(preflight(snapshot, &client, ledger, head, report)).await;
    }
    let has_body = !body.is_end_stream();
    let upgrade = websocket::take_upgrade(head).filter(|_| !has_body);
    report.note(|entry| entry.is_websocket = upgrade.is_some());

    let target = snapshot.target(&head.uri)?;
    let identity = authenticate(snapshot, head, &client, report).await?;
    let has_credentials = identity.is_some() || head.headers.contains_key(header::AUTHORIZATION);
    let (known, _) = &*asker.insert((snapshot.callers.resolve(identity), client.address));
    let caller = &known.caller;
    let route = Route::find(&snapshot.upstreams, &head.method, &target)?;

    let mut sent = take(&mut head.headers);
    headers::from_client(&mut sent, &client, &report.request_id, upgrade.is_some());
    let body = upload::watch(body, ledger, limits);
    let payload = Payload::Unread(overrides::guard(body, &head.method, &sent, ledger));
    let (method, now) = (head.method.clone(), report.unix_millis());
    let mut call = route.call(caller, method, sent, payload, limits, now);

    let note_rules = |rules| report.note(|entry| entry.rules = rules);
    let policy = &snapshot.policy;
    let decision = (route.decide(policy, caller, &mut call, client.address, note_rules)).await?;
    report.note(|entry| entry.granted(&decision, call.actions()));

    let tenure = stream::may_hold(&decision).then(|| {
        Tenure::new(
            snapshot,
            head,
            &call.headers,
            caller,
            has_body,
            client.address,
        )
    });
    if upgrade.is_some() && tenure.is_none() {
        return Err(websocket::under_restrictions());
    }

    let is_private = has_credentials
        || !decision.read.is_unrestricted()
        || snapshot.gated_paths.contains(route.path);

    (known.introduction).make(&mut call.headers, &route.upstream.config, &snapshot.issuers);
    let exchange = Exchange {
        upstream: route.upstream,
        client: &client,
        ledger,
    };
    let permit = enforce::admit(call, caller, decision, &exchange).await?;
    let mut response = exchange.forward(permit).await?;
    if is_private {
        cache_control::make_private(response.headers_mut());
    }
    stream::follow(response, tenure, upgrade, slot, route.upstream)
}

/// Who is asking, if the rate limit lets them.
async fn authenticate(
    snapshot: &Snapshot,
    head: &Parts,
    client: &Client,
    report: &mut Report<'_>,
) -> Result<Option<Arc<Identity>>, Refusal> {
    let identity = snapshot.issuers.authenticate(&head.method, &head.headers);
    let identity = identity.await.map_err(AuthError::refusal)?;
    report.note(|entry| entry.identity.clone_from(&identity));
    report.spend(snapshot, &Spender::of(identity.as_deref(), client.address))?;
    Ok(identity)
}

/// A browser sends no token with a preflight, so no rule is asked.
async fn preflight(
    snapshot: &Snapshot,
    client: &Client,
    ledger: &Ledger,
    head: &mut Parts,
    report: &mut Report<'_>,
) -> Result<Response<Body>, Refusal> {
    report.is_preflight = true;
    if let Some(cors) = &snapshot.cors {
        return cors::answer_preflight(cors, &head.headers);
    }
    report.spend(snapshot, &Spender::preflights_from(client.address))?;
    let target = Target::parse(head.uri.path(), None, snapshot.allow_encoded_slashes)?;
    let (upstream, raw_path) = Route::locate(&snapshot.upstreams, &target)?;
    headers::from_client(&mut head.headers, client, &report.request_id, false);
    let exchange = Exchange {
        upstream,
        client,
        ledger,
    };
    exchange
        .forward(Permit::preflight(raw_path, &head.headers))
        .await
}
