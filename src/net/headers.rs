//! Reads and edits the headers whose meaning is HTTP's own.

use http::HeaderMap;
use http::header::{self, HeaderName, HeaderValue};
use smallvec::SmallVec;

pub const FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// One pass over the few headers there are costs less than a search for each unwanted name.
pub fn remove_where(headers: &mut HeaderMap, is_unwanted: impl Fn(&str) -> bool) {
    let mut unwanted = SmallVec::<[HeaderName; 8]>::new();
    for name in headers.keys().filter(|name| is_unwanted(name.as_str())) {
        unwanted.push(name.clone());
    }
    for name in &unwanted {
        headers.remove(name);
    }
}

pub fn only(headers: &HeaderMap, is_kept: impl Fn(&str) -> bool) -> HeaderMap {
    (headers.iter())
        .filter(|(name, _)| is_kept(name.as_str()))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// The words of a comma-separated header.
pub fn words(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    (headers.get_all(name).into_iter())
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split(','))
        .map(str::trim)
}

pub fn remove_hop_by_hop_and(headers: &mut HeaderMap, is_unwanted: impl Fn(&str) -> bool) {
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

/// Whether the body has a transfer coding that hyper does not undo, and that would be lost with
/// the header.
pub fn has_other_coding(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(header::TRANSFER_ENCODING).iter();
    let is_other = |coding: &HeaderValue| !coding.as_bytes().eq_ignore_ascii_case(b"chunked");
    codings.next().is_some_and(is_other) || codings.next().is_some()
}

pub fn names_websocket(headers: &HeaderMap) -> bool {
    words(headers, header::UPGRADE).any(|word| word.eq_ignore_ascii_case("websocket"))
}

pub fn add_websocket_upgrade(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// Whether the body is a stream of server-sent events.
pub fn is_event_stream(headers: &HeaderMap, has_body: bool) -> bool {
    const TYPE: &[u8] = b"text/event-stream";
    let content_type = headers.get(header::CONTENT_TYPE);
    let start = content_type.and_then(|value| value.as_bytes().get(..TYPE.len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case(TYPE)) && has_body
}

/// The client's id for the request if it is a plain one, else a new one.
pub fn request_id(headers: &HeaderMap) -> HeaderValue {
    let is_plain = |id: &&HeaderValue| {
        (1..=128).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic)
    };
    let fresh = || {
        let mut bits = fastrand::u128(..);
        let id = [(); 32].map(|()| {
            bits = bits.rotate_left(4);
            char::from_digit(bits as u32 & 0xF, 16).map_or(b'0', |digit| digit as u8)
        });
        HeaderValue::from_bytes(&id).unwrap_or(HeaderValue::from_static("-"))
    };
    headers
        .get(REQUEST_ID)
        .filter(is_plain)
        .cloned()
        .unwrap_or_else(fresh)
}
