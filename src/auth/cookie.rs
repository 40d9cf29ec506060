//! Tokens in cookies. A browser sends cookies whichever page makes the request, so the request's
//! origin must be checked.

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method};

use super::AuthError;
use super::key_url::is_loopback;

const FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

#[derive(Clone, Debug)]
pub struct TokenCookie {
    pub name: String,
    /// Other origins whose pages may use it, spelt as browsers send them.
    pub origins: Vec<String>,
}

impl TokenCookie {
    /// Whether a request that carries the cookie may use it.
    pub(super) fn admits(&self, method: &Method, headers: &HeaderMap) -> Result<bool, AuthError> {
        if is_plain_read(method, headers) {
            return Ok(true);
        }
        let origin = single(headers, header::ORIGIN)?;
        if origin.is_some_and(|origin| self.origins.iter().any(|listed| listed == origin)) {
            return Ok(true);
        }
        Ok(match single(headers, FETCH_SITE)? {
            Some(site) => site == "same-origin",
            None => (origin.zip(single(headers, header::HOST)?))
                .is_some_and(|(origin, host)| is_origin_of(origin, host)),
        })
    }
}

/// A read whose response no other site's script can see. A request with `Origin` is not one,
/// because some backends allow CORS with credentials for every origin.
fn is_plain_read(method: &Method, headers: &HeaderMap) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
        && !headers.contains_key(header::ORIGIN)
        && !headers.contains_key(header::UPGRADE)
}

/// `Host` has no scheme, and anyone on the network can forge a plain HTTP page of the same name.
fn is_origin_of(origin: &str, host: &str) -> bool {
    let is_local = || {
        host.parse::<http::uri::Authority>()
            .is_ok_and(|authority| is_loopback(authority.host()))
    };
    origin.split_once("://").is_some_and(|(scheme, authority)| {
        authority.eq_ignore_ascii_case(host)
            && (scheme == "https" || scheme == "http" && is_local())
    })
}

fn single(headers: &HeaderMap, name: HeaderName) -> Result<Option<&str>, AuthError> {
    let mut values = headers.get_all(name).iter();
    match (values.next().map(HeaderValue::to_str), values.next()) {
        (None, _) => Ok(None),
        (Some(Ok(value)), None) => Ok(Some(value)),
        _ => Err(AuthError::CrossSite),
    }
}

/// The name and the value of the token cookie. An empty one, as logging out leaves, is none.
///
/// A second one is refused, since a sibling domain can plant a cookie beside the real one.
pub(super) fn find<'a>(
    headers: &'a HeaderMap,
    names: &'a [String],
) -> Result<Option<(&'a str, &'a str)>, AuthError> {
    if names.is_empty() {
        return Ok(None);
    }
    let mut found = pairs(headers)
        .filter_map(|pair| named(pair, names))
        .filter(|(_, value)| !value.is_empty());
    match (found.next(), found.next()) {
        (None, _) => Ok(None),
        (Some(_), Some(_)) => Err(AuthError::RepeatedCookie),
        (Some((name, value)), None) => str::from_utf8(value)
            .map(|token| Some((name, token)))
            .map_err(|_| AuthError::Malformed("it is not text")),
    }
}

pub(super) fn remove(headers: &mut HeaderMap, names: &[String]) {
    if names.is_empty() || pairs(headers).all(|pair| named(pair, names).is_none()) {
        return;
    }
    let others = pairs(headers)
        .filter(|pair| !pair.is_empty() && named(pair, names).is_none())
        .collect::<Vec<_>>()
        .join(b"; ".as_slice());
    match HeaderValue::try_from(others) {
        Ok(others) if !others.is_empty() => headers.insert(header::COOKIE, others),
        _ => headers.remove(header::COOKIE),
    };
}

/// HTTP/2 may spread cookies over several headers (RFC 9113 section 8.2.3).
fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    (headers.get_all(header::COOKIE).iter())
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
        .map(<[u8]>::trim_ascii)
}

/// A value may stand in double quotes (RFC 6265 section 4.1.1).
fn named<'a>(pair: &'a [u8], names: &'a [String]) -> Option<(&'a str, &'a [u8])> {
    let (name, rest) = pair.split_at_checked(memchr::memchr(b'=', pair)?)?;
    let name = (names.iter()).find(|known| known.as_bytes() == name.trim_ascii())?;
    match rest.get(1..)?.trim_ascii() {
        [b'"', value @ .., b'"'] | value => Some((name, value)),
    }
}
