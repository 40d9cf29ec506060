//! Takes one request from hyper to the gateway, and gives hyper the answer.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode, Version, header};
use hyper::body::{Body as _, Incoming};
use hyper::upgrade::OnUpgrade;

use super::admission::ClientConnection;
use super::cors::{self, Browser};
use super::request_body::HTTP2_STREAM_WINDOW;
use super::response_body::ResponseBody;
use super::{client_timeout, events, reply, request_body, subscriber, websocket};
use crate::clock::unix_millis;
use crate::gateway::{OpenStream, RawRequest, Snapshot};
use crate::net::{Body, BodyState, offload_when_large};
use crate::observe::Report;
use crate::refusal::Cause;

pub(super) fn handle(
    connection: Arc<ClientConnection>,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<ResponseBody>, Infallible>> {
    connection.backlog.clear();
    connection.between_messages.set(false);
    let snapshot = connection.gateway.snapshot();
    let (bodies, body_timeout) = (
        BodyState::new(&snapshot.limits),
        snapshot.limits.body_timeout,
    );
    // Allocating first saves copying kilobytes of the future's unused state.
    let memory = Box::new_uninit();
    let work = Box::write(
        memory,
        respond(connection, snapshot, Arc::clone(&bodies), request),
    );
    async move {
        client_timeout::suspend();
        let response = offload_when_large(bodies, Pin::from(work)).await;
        client_timeout::start(body_timeout);
        Ok(response)
    }
}

async fn respond(
    connection: Arc<ClientConnection>,
    snapshot: Arc<Snapshot>,
    bodies: Arc<BodyState>,
    request: Request<Incoming>,
) -> Response<ResponseBody> {
    let (gateway, peer) = (&connection.gateway, &connection.peer);
    let (mut head, body) = request.into_parts();
    let has_body = !body.is_end_stream();
    let mut report = Report::begin(&gateway.telemetry, &snapshot.log, &head, has_body, peer);
    let (browser, is_http1) = (Browser::of(&head), head.version < Version::HTTP_2);
    // An HTTP/1.0 body can end with its connection, so a clean close would make a part look whole.
    if head.version < Version::HTTP_11 {
        connection.needs_reset.store(true, Ordering::Relaxed);
    }
    let upgrade = head.extensions.remove::<OnUpgrade>();

    let admitted = match connection.is_surplus {
        true => Err(Cause::Overloaded.because("the gateway has as many connections as it may")),
        false => bodies.admit(first_bytes(&head, &body), &snapshot.limits),
    };
    let outcome = match admitted {
        Ok(()) => {
            let request = RawRequest {
                head,
                peer: peer.clone(),
                id: report.request_id().clone(),
                now: unix_millis(report.time()),
                bodies: Arc::clone(&bodies),
            };
            let body = request_body::watch(body, &bodies, &connection.backlog, &snapshot.limits);
            let served = gateway.serve(&snapshot, request, body, &mut report).await;
            served.map(|(response, stream)| match stream {
                Some(stream) => open_stream(response, stream, upgrade, &connection),
                None => response,
            })
        }
        Err(refusal) => Err(refusal),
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
    // hyper cannot read another request before the rest of this one's body, and would just close.
    let has_unread_body = has_body && !bodies.upload.is_complete();
    if is_http1 && (has_unread_body || connection.is_surplus || gateway.is_draining()) {
        let header = response.headers_mut().entry(header::CONNECTION);
        header.or_insert(HeaderValue::from_static("close"));
    }
    let is_upgraded = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    (connection.between_messages).set(!has_unread_body && !is_upgraded);
    let id = report.request_id().clone();
    response
        .map(|body| ResponseBody::new(body, id, Arc::clone(&connection), bodies, &snapshot.limits))
}

/// Logs and counts a request that hyper has refused by itself. hyper's error holds no part of it.
pub(super) fn report_malformed(connection: &ClientConnection, error: &hyper::Error) {
    let (gateway, reason) = (&connection.gateway, error.to_string());
    let status = match error.is_parse_too_large() {
        true if reason.contains("URI") => StatusCode::URI_TOO_LONG,
        true => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
        false => StatusCode::BAD_REQUEST,
    };
    let Ok(unknown) = Request::builder().method("-").uri("*").body(()) else {
        return;
    };
    let (head, log) = (unknown.into_parts().0, &gateway.snapshot().log);
    let refusal = Cause::Malformed(status)
        .because(&reason)
        .with_detail(Some(reason));
    Report::begin(&gateway.telemetry, log, &head, false, &connection.peer).refused(&refusal);
}

/// What a request takes before any of it is read: its head, here and on the way to the upstream,
/// and what HTTP/2 lets the client send ahead.
fn first_bytes(head: &Parts, body: &Incoming) -> usize {
    let headers = head.headers.iter();
    let text: usize = headers
        .map(|(name, value)| name.as_str().len() + value.len())
        .sum();
    let target = head.uri.path_and_query().map_or(0, |it| it.as_str().len());
    let ahead = match head.version {
        Version::HTTP_2 => body.size_hint().upper().unwrap_or(u64::MAX),
        _ => 0,
    };
    3 * (text + target) + ahead.min(HTTP2_STREAM_WINDOW.into()) as usize
}

fn open_stream(
    response: Response<Body>,
    stream: OpenStream,
    upgrade: Option<OnUpgrade>,
    connection: &Arc<ClientConnection>,
) -> Response<Body> {
    let upgrade = upgrade.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS);
    if upgrade.is_some() {
        connection.backlog.stop_counting();
    }
    match (stream, upgrade) {
        (OpenStream::Relayed(reauth), Some(upgrade)) => {
            websocket::splice(response, upgrade, reauth, Arc::clone(connection))
        }
        (OpenStream::Relayed(reauth), None) => {
            response.map(|body| events::guard(body, reauth, connection))
        }
        (OpenStream::Filtered(subscription), Some(upgrade)) => {
            subscriber::on_websocket(response, upgrade, subscription, Arc::clone(connection))
        }
        (OpenStream::Filtered(subscription), None) => {
            response.map(|_| subscriber::as_events(subscription, Arc::clone(connection)))
        }
    }
}
