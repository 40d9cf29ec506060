//! The headers that a checked request or a masked response must lose or gain.

use http::HeaderMap;
use http::header::{self, HeaderValue};

use crate::net::headers::remove_where;

pub(super) fn forget_body(headers: &mut HeaderMap) {
    remove_where(headers, |name| {
        matches!(
            name,
            "content-type"
                | "content-length"
                | "content-encoding"
                | "content-range"
                | "content-md5"
                | "content-digest"
                | "digest"
                | "expect"
        )
    });
}

/// The upstream must send a body, and not compress it. The conditions that guard a write stay.
pub(super) fn ask_for_body(headers: &mut HeaderMap, is_write: bool) {
    if !is_write {
        headers.remove(header::IF_NONE_MATCH);
    }
    headers.insert(
        header::ACCEPT_ENCODING,
        const { HeaderValue::from_static("identity") },
    );
}

/// The upstream must not answer with a part of a body, or by a date that may be hidden. The
/// conditions that guard a write stay.
pub(super) fn ask_for_whole_json(headers: &mut HeaderMap, is_write: bool) {
    remove_where(headers, |name| match name {
        "range" | "if-range" | "if-modified-since" | "if-unmodified-since" => true,
        "if-match" => !is_write,
        _ => false,
    });
    headers.insert(
        header::ACCEPT,
        const { HeaderValue::from_static("application/json") },
    );
    ask_for_body(headers, is_write);
}

/// Whether a response's header describes the unmasked body, or repeats the query.
pub(super) fn is_revealing(name: &str) -> bool {
    matches!(
        name,
        "content-length"
            | "content-md5"
            | "content-digest"
            | "repr-digest"
            | "digest"
            | "accept-ranges"
            | "content-location"
            | "link"
            | "trailer"
    )
}

/// Whether a response's header is known to tell nothing of hidden documents. An app's own may, as a count does.
pub(super) fn is_harmless(name: &str) -> bool {
    const STARTS: [&str; 6] = [
        "access-control-",
        "content-security-",
        "cross-origin-",
        "ratelimit",
        "x-ratelimit-",
        "x-request-id",
    ];
    const NAMES: [&str; 21] = [
        "allow",
        "cache-control",
        "content-language",
        "content-type",
        "date",
        "etag",
        "expires",
        "location",
        "permissions-policy",
        "pragma",
        "referrer-policy",
        "retry-after",
        "server",
        "set-cookie",
        "strict-transport-security",
        "vary",
        "www-authenticate",
        "x-content-type-options",
        "x-frame-options",
        "x-powered-by",
        "x-total-count",
    ];
    NAMES.contains(&name) || STARTS.iter().any(|start| name.starts_with(start))
}

/// Whether an `If-Match` or `If-None-Match` value names this ETag. Some backends omit the quotes.
pub(super) fn lists_etag(list: &HeaderValue, etag: &HeaderValue) -> bool {
    fn bare(tag: &str) -> &str {
        tag.trim().trim_start_matches("W/").trim_matches('"')
    }
    list.to_str()
        .ok()
        .zip(etag.to_str().ok())
        .is_some_and(|(list, etag)| list.split(',').any(|tag| bare(tag) == bare(etag)))
}
