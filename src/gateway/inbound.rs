//! A request as it arrived, and as the pipeline first reads it.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use futures_util::stream;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Version, header};
use http_body_util::{BodyExt, StreamBody};

use super::snapshot::Snapshot;
use super::{head, preflight, subprotocol};
use crate::net::headers::{names_websocket, words};
use crate::net::{Body, BodyState, Client, Peer};
use crate::observe::Event;
use crate::refusal::{Cause, Refusal};

/// All of a request but its body. The pipeline never changes it, so it can be decided again.
#[derive(Clone)]
pub struct RawRequest {
    pub head: Parts,
    pub peer: Peer,
    pub id: HeaderValue,
    /// Milliseconds since 1970.
    pub now: i64,
    pub bodies: Arc<BodyState>,
}

/// A request whose head is within the limits, and has one form for HTTP/1 and HTTP/2.
pub(super) struct Inbound {
    pub headers: HeaderMap,
    pub client: Client,
    pub is_preflight: bool,
    pub is_websocket: bool,
}

impl Inbound {
    pub(super) fn parse(
        request: &RawRequest,
        has_body: bool,
        snapshot: &Snapshot,
    ) -> Result<Self, Refusal> {
        let (inbound, checked) = Self::parse_leniently(request, has_body, snapshot);
        checked.map(|()| inbound)
    }

    /// For shadow mode, which also forwards what [`Self::parse`] refuses.
    pub(super) fn parse_leniently(
        RawRequest { head, peer, .. }: &RawRequest,
        has_body: bool,
        snapshot: &Snapshot,
    ) -> (Self, Result<(), Refusal>) {
        let mut headers = with_room(&head.headers).unwrap_or_else(|| head.headers.clone());
        let checked = head::normalize(head, &mut headers, &snapshot.limits);
        let (client, checked) = match Client::of(peer, &headers, &snapshot.trusted_proxies) {
            Ok(client) => (client, checked),
            Err(refusal) => (Client::direct(peer, &headers), checked.and(Err(refusal))),
        };
        let is_websocket = !has_body && is_websocket_handshake(head);
        if is_websocket {
            subprotocol::take_token(&mut headers);
        }
        let inbound = Self {
            client,
            is_preflight: preflight::is_preflight(&head.method, &headers),
            is_websocket,
            headers,
        };
        (inbound, checked)
    }

    pub(super) fn event(&self) -> Event<'static> {
        Event::Parsed {
            client: self.client.address,
            is_preflight: self.is_preflight,
            is_websocket: self.is_websocket,
        }
    }
}

impl RawRequest {
    /// The request of a dry run, as if it came from `peer`.
    pub(super) fn simulated(head: Parts, peer: IpAddr, now: i64, snapshot: &Snapshot) -> Self {
        let local = (Ipv4Addr::LOCALHOST, 0).into();
        Self {
            head,
            peer: Peer::new(peer.to_canonical(), local, snapshot.tls.data.is_some()),
            id: HeaderValue::from_static("dry-run"),
            now,
            bodies: BodyState::new(&snapshot.limits),
        }
    }

    /// Stands for a body that the gateway does not have. A step that reads it fails with
    /// [`body_unavailable`].
    pub(super) fn unavailable_body(&self) -> Body {
        let bodies = Arc::clone(&self.bodies);
        let fail = move || Err(bodies.error.set(body_unavailable()));
        StreamBody::new(stream::repeat_with(fail)).boxed()
    }
}

pub(super) fn body_unavailable() -> Refusal {
    Cause::BadBody.because("the request's body is not available")
}

/// A copy that takes the gateway's own headers without growing. `None` if it would be too large.
fn with_room(headers: &HeaderMap) -> Option<HeaderMap> {
    const ADDED: usize = 9;
    let mut copy = HeaderMap::try_with_capacity(headers.keys_len() + ADDED).ok()?;
    for (name, value) in headers {
        copy.try_append(name, value.clone()).ok()?;
    }
    Some(copy)
}

/// No other upgrade is passed on.
fn is_websocket_handshake(head: &Parts) -> bool {
    head.method == Method::GET
        && head.version == Version::HTTP_11
        && names_websocket(&head.headers)
        && words(&head.headers, header::CONNECTION).any(|word| word.eq_ignore_ascii_case("upgrade"))
}
