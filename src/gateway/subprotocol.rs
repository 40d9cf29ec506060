//! A browser cannot set a header on a WebSocket, so it may offer its token as a subprotocol:
//! `new WebSocket(url, ["docgate", "docgate.bearer." + token])`.

use http::header::{AUTHORIZATION, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderMap, HeaderValue};

/// A browser wants one of its offers confirmed, and that should not be the token.
const NAME: &str = "docgate";
const BEARER: &[u8] = b"docgate.bearer.";

/// Moves the token to `Authorization`, so that it is verified, withheld and redacted like any other.
pub(super) fn take_token(headers: &mut HeaderMap) {
    if !offers(headers).any(is_own) {
        return;
    }
    let tokens = offers(headers).filter_map(|it| it.strip_prefix(BEARER));
    let tokens = Vec::from_iter(tokens.take(2).map(|token| [b"Bearer ", token].concat()));
    let others = Vec::from_iter(offers(headers).filter(|it| !is_own(it))).join(&b", "[..]);
    headers.remove(SEC_WEBSOCKET_PROTOCOL);
    if let Some(others) = HeaderValue::try_from(others)
        .ok()
        .filter(|it| !it.is_empty())
    {
        headers.insert(SEC_WEBSOCKET_PROTOCOL, others);
    }
    for token in tokens
        .into_iter()
        .filter_map(|it| HeaderValue::try_from(it).ok())
    {
        headers.append(AUTHORIZATION, token);
    }
}

/// For the answer that opens a WebSocket. The upstream's own choice comes first.
pub(super) fn confirm(sent: &HeaderMap, answer: &mut HeaderMap) {
    if offers(sent).any(|it| it == NAME.as_bytes()) {
        answer
            .entry(SEC_WEBSOCKET_PROTOCOL)
            .or_insert(HeaderValue::from_static(NAME));
    }
}

fn offers(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lists = headers.get_all(SEC_WEBSOCKET_PROTOCOL).into_iter();
    (lists.flat_map(|it| it.as_bytes().split(|byte| *byte == b','))).map(<[u8]>::trim_ascii)
}

fn is_own(offer: &[u8]) -> bool {
    offer == NAME.as_bytes() || offer.starts_with(BEARER)
}
