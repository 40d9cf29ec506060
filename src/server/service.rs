//! Takes one request from hyper to the gateway, and gives hyper the answer.

use std::convert::Infallible;
use std::sync::Arc;

use http::{HeaderValue, Request, Response, StatusCode, Version, header};
use hyper::body::{Body as _, Incoming};
use hyper::upgrade::OnUpgrade;

use super::admission::{ClientConnection, InFlightGuard};
use super::cors::{self, Browser};
use super::response_body::ResponseBody;
use super::{client_timeout, events, reply, request_body, websocket};
use crate::clock::unix_millis;
use crate::gateway::{RawRequest, StreamReauth};
use crate::net::{Body, BodyState};
use crate::observe::Report;

pub(super) async fn handle(
    connection: Arc<ClientConnection>,
    request: Request<Incoming>,
) -> Result<Response<ResponseBody>, Infallible> {
    client_timeout::suspend();
    let (gateway, peer) = (&connection.gateway, &connection.peer);
    let snapshot = gateway.snapshot();
    let (mut head, body) = request.into_parts();
    let has_body = !body.is_end_stream();
    let mut report = Report::begin(&gateway.telemetry, &snapshot.log, &head, has_body, peer);
    let (browser, is_http1) = (Browser::of(&head), head.version < Version::HTTP_2);
    let upgrade = head.extensions.remove::<OnUpgrade>();
    let bodies = BodyState::new(&snapshot.limits);

    let in_flight = InFlightGuard::admit(&connection, &snapshot.limits);
    let outcome = match &in_flight {
        Ok(in_flight) => {
            let request = RawRequest {
                head,
                peer: peer.clone(),
                id: report.request_id().clone(),
                now: unix_millis(report.time()),
                bodies: Arc::clone(&bodies),
            };
            let body = request_body::watch(body, &bodies, &snapshot.limits);
            let served = gateway.serve(&snapshot, request, body, &mut report).await;
            served.map(|(response, reauth)| match reauth {
                Some(reauth) => open_stream(response, reauth, upgrade, in_flight),
                None => response,
            })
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
            report.refused(&refusal);
            let mut response = reply::refuse(&refusal, report.request_id());
            cors::mark_refusal(&snapshot, browser.as_ref(), response.headers_mut());
            response
        }
    };
    if !report.is_preflight() {
        snapshot.vary_by_token(response.headers_mut());
    }
    if is_http1 && (connection.is_surplus || gateway.is_draining()) {
        let header = response.headers_mut().entry(header::CONNECTION);
        header.or_insert(HeaderValue::from_static("close"));
    }
    Ok(response.map(|body| ResponseBody::new(body, in_flight.ok(), bodies, &snapshot.limits)))
}

fn open_stream(
    response: Response<Body>,
    reauth: Box<StreamReauth>,
    upgrade: Option<OnUpgrade>,
    in_flight: &InFlightGuard,
) -> Response<Body> {
    match upgrade {
        Some(upgrade) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
            websocket::splice(response, upgrade, reauth, in_flight.clone())
        }
        _ => response.map(|body| events::guard(body, reauth, &in_flight.0)),
    }
}
