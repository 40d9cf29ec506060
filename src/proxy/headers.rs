//! The headers that the gateway sets or removes on any request or response, whatever was sent.

use http::HeaderMap;
use http::header::{self, HeaderName, HeaderValue};

use super::client::Client;
use super::{overrides, websocket};
use crate::enforce::{remove_where, restore_if_match};

pub(super) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

const IDENTITY: &str = "x-docgate";
/// The starts of names that would let a client choose its identity or address,
const PROVENANCE: [&str; 4] = [IDENTITY, "x-forwarded-", "forwarded", "x-real-ip"];
/// and its path.
const PATH_OVERRIDES: [&str; 3] = ["x-original-", "x-rewrite-url", "script-name"];

/// The words of a comma-separated header.
pub(super) fn words(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    (headers.get_all(name).into_iter())
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split(','))
        .map(str::trim)
}

pub(super) fn remove_hop_by_hop(headers: &mut HeaderMap) {
    remove_hop_by_hop_and(headers, |_| false);
}

fn remove_hop_by_hop_and(headers: &mut HeaderMap, is_unwanted: impl Fn(&str) -> bool) {
    let is_usual = |value: &HeaderValue| value.as_bytes().eq_ignore_ascii_case(b"keep-alive");
    let (mut lists_others, mut is_chunked) = (false, false);
    for (name, value) in &*headers {
        lists_others |= name == header::CONNECTION && !is_usual(value);
        is_chunked |= name == header::TRANSFER_ENCODING;
    }
    if lists_others {
        let listed = words(headers, header::CONNECTION).filter_map(|name| name.parse().ok());
        for name in listed.collect::<Vec<HeaderName>>() {
            headers.remove(name);
        }
    }
    remove_where(headers, |name| match name {
        "connection"
        | "keep-alive"
        | "proxy-connection"
        | "proxy-authenticate"
        | "proxy-authorization"
        | "te"
        | "trailer"
        | "transfer-encoding"
        | "upgrade" => true,
        "content-length" => is_chunked,
        _ => is_unwanted(name),
    });
}

/// Done before deciding, so that predicates see the headers that the upstream will.
pub(super) fn from_client(
    headers: &mut HeaderMap,
    client: &Client,
    request_id: &HeaderValue,
    is_websocket: bool,
) {
    // hyper answers `Expect` when the body is first read.
    remove_hop_by_hop_and(headers, |name| name == "expect" || is_owned(name));
    restore_if_match(headers);
    client.describe(headers);
    headers.insert(REQUEST_ID, request_id.clone());
    if is_websocket {
        websocket::add_upgrade(headers);
    }
}

/// Shadow mode lets a client override its method or path, as it could without a gateway. It does
/// not let it speak in the gateway's name, and returns whether it tried to name a caller.
pub(super) fn from_client_in_shadow(
    headers: &mut HeaderMap,
    client: &Client,
    request_id: &HeaderValue,
    is_websocket: bool,
) -> bool {
    let is_forged = (headers.keys()).any(|name| starts_with(name.as_str(), IDENTITY));
    let overrides: Vec<_> = (headers.iter())
        .filter(|(name, _)| is_override(name.as_str()))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect();
    from_client(headers, client, request_id, is_websocket);
    headers.extend(overrides);
    is_forged
}

fn is_owned(name: &str) -> bool {
    is_among(name, &PROVENANCE) || is_override(name)
}

fn is_override(name: &str) -> bool {
    is_among(name, &PATH_OVERRIDES) || overrides::is_header(name)
}

fn is_among(name: &str, starts: &[&str]) -> bool {
    starts.iter().any(|start| starts_with(name, start))
}

/// CGI-style servers turn every separator into `_`, so `X_Docgate.User` is the same header to them.
fn starts_with(name: &str, start: &str) -> bool {
    let same = |(expected, found): (u8, u8)| {
        expected == found || (expected == b'-' && !found.is_ascii_alphanumeric())
    };
    name.len() >= start.len() && start.bytes().zip(name.bytes()).all(same)
}

/// The client's id for the request if it is a plain one, else a new one.
pub(super) fn request_id(headers: &HeaderMap) -> HeaderValue {
    let is_plain = |id: &&HeaderValue| {
        (1..=128).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic)
    };
    let fresh = || {
        let random = [fastrand::u128(..), fastrand::u128(..)].map(u128::to_ne_bytes);
        let mut digits = [0; 32];
        for (digit, byte) in digits.iter_mut().zip(random.as_flattened()) {
            *digit = (byte & 0xF) + if byte & 0xF < 10 { b'0' } else { b'a' - 10 };
        }
        HeaderValue::from_bytes(&digits).unwrap_or(const { HeaderValue::from_static("-") })
    };
    headers
        .get(REQUEST_ID)
        .filter(is_plain)
        .cloned()
        .unwrap_or_else(fresh)
}
