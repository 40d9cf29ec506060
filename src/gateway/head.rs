//! Holds a request's head to the limits, and gives it one form for HTTP/1 and HTTP/2.

use http::header::{self, HeaderValue};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, Method, Version};

use crate::config::Limits;
use crate::net::headers::has_other_coding;
use crate::refusal::{Cause, Refusal};

/// What hyper allows on HTTP/1.
pub const MAX_HEADERS: usize = 100;
/// HTTP/2 can bring as many names as a map holds, and adding to a full one panics.
const MAX_NAMES: usize = 1000;

/// `headers` is a copy of the head's, and is the part that changes.
pub(super) fn normalize(
    head: &Parts,
    headers: &mut HeaderMap,
    limits: &Limits,
) -> Result<(), Refusal> {
    if headers.keys_len() > MAX_NAMES {
        return Err(too_many_headers());
    }
    if head.version == Version::HTTP_2 {
        join_cookies(headers);
        check_padding(headers)?;
    }
    normalize_host(head, headers)?;
    check_size(head, headers, limits)?;
    // Werkzeug serves `delete` as DELETE, which a rule about DELETE would miss.
    if matches!(head.method, Method::CONNECT | Method::TRACE)
        || head
            .method
            .as_str()
            .bytes()
            .any(|byte| byte.is_ascii_lowercase())
    {
        return Err(Cause::BadRequest.because("the gateway does not pass this method"));
    }
    if has_other_coding(&head.headers) {
        return Err(Cause::UnsupportedBody.because("the only Transfer-Encoding is `chunked`"));
    }
    Ok(())
}

/// Whether a head that [`normalize`] refuses could not even be passed on unchecked.
pub(super) fn cannot_be_relayed(head: &Parts) -> bool {
    head.method == Method::CONNECT
        || head.headers.keys_len() > MAX_NAMES
        || has_other_coding(&head.headers)
}

/// HTTP/2 sends each cookie on its own, and HTTP/1 allows one header (RFC 9113, section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let cookies = || headers.get_all(header::COOKIE).iter();
    if cookies().nth(1).is_some() {
        let joined = cookies()
            .map(HeaderValue::as_bytes)
            .collect::<Vec<_>>()
            .join(&b"; "[..]);
        if let Ok(joined) = HeaderValue::try_from(joined) {
            headers.insert(header::COOKIE, joined);
        }
    }
}

/// The upstream would trim what a predicate saw untrimmed (RFC 9113, section 8.2.1).
fn check_padding(headers: &HeaderMap) -> Result<(), Refusal> {
    match headers
        .iter()
        .find(|(_, value)| value.as_bytes().trim_ascii().len() < value.len())
    {
        Some((name, _)) => Err(Cause::BadRequest.because(format!(
            "the header `{name}` starts or ends with white space"
        ))),
        None => Ok(()),
    }
}

/// Leaves the one name that the client used in `Host`, whether it came there or in the target.
fn normalize_host(head: &Parts, headers: &mut HeaderMap) -> Result<(), Refusal> {
    let mut hosts = headers.get_all(header::HOST).iter();
    let host = hosts.next();
    if hosts.next().is_some() {
        return Err(Cause::BadRequest.because("the request has more than one Host header"));
    }
    let Some(authority) = head.uri.authority().map(Authority::as_str) else {
        return Ok(());
    };
    // On HTTP/1 the target wins (RFC 9112, section 3.2.2); on HTTP/2 they must agree.
    if head.version == Version::HTTP_2
        && host.is_some_and(|host| !host.as_bytes().eq_ignore_ascii_case(authority.as_bytes()))
    {
        return Err(Cause::BadRequest.because("Host and :authority differ"));
    }
    let host = HeaderValue::from_str(authority)
        .ok()
        .filter(|_| !authority.contains('@'));
    let host = host.ok_or_else(|| Cause::BadRequest.because("the URL must not name a user"))?;
    headers.insert(header::HOST, host);
    Ok(())
}

fn check_size(head: &Parts, headers: &HeaderMap, limits: &Limits) -> Result<(), Refusal> {
    let (url_bytes, header_bytes) = (limits.url_bytes, limits.header_bytes);
    if head
        .uri
        .path_and_query()
        .is_some_and(|target| target.as_str().len() > url_bytes)
    {
        return Err(Cause::UrlTooLong.because(format!("the URL is longer than {url_bytes} bytes")));
    }
    let lines =
        (headers.iter()).map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    if lines.sum::<usize>() > header_bytes {
        return Err(Cause::HeadersTooLarge
            .because(format!("the headers are larger than {header_bytes} bytes")));
    }
    if headers.len() > MAX_HEADERS {
        return Err(too_many_headers());
    }
    Ok(())
}

fn too_many_headers() -> Refusal {
    Cause::HeadersTooLarge.because(format!("there are more than {MAX_HEADERS} headers"))
}
