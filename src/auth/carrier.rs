//! Where in a request its token is.

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue};

use super::{AuthError, TokenProfile, cookie};

#[derive(Clone, Copy)]
pub(super) enum Carrier<'a> {
    /// The `Authorization` header, in which every issuer's tokens may come.
    Bearer,
    Header(&'a HeaderName),
    Cookie(&'a str),
}

/// The headers and cookies that some issuer names.
pub(super) struct Carriers {
    headers: Vec<HeaderName>,
    cookies: Vec<String>,
    /// All of them, as a value for `Vary`.
    pub vary: HeaderValue,
}

impl Carriers {
    pub fn of<'a>(profiles: impl Iterator<Item = &'a TokenProfile>) -> Self {
        let (mut headers, mut cookies) = (Vec::new(), Vec::new());
        for profile in profiles {
            let header = profile.header.clone();
            headers.extend(header.filter(|name| !headers.contains(name)));
            cookies.extend(profile.cookie.iter().map(|cookie| cookie.name.clone()));
        }
        let mut vary = vec!["Authorization"];
        vary.extend((!cookies.is_empty()).then_some("Cookie"));
        vary.extend(headers.iter().map(HeaderName::as_str));
        Self {
            vary: (vary.join(", ").try_into()).unwrap_or(HeaderValue::from_static("*")),
            headers,
            cookies,
        }
    }

    /// Cookies count only if no header has a token. Headers must agree, as the backend may take
    /// any of them for verified.
    pub fn find<'a>(
        &'a self,
        headers: &'a HeaderMap,
    ) -> Result<Option<(Carrier<'a>, &'a [u8])>, AuthError> {
        let mut found = bearer_token(headers)?.map(|token| (Carrier::Bearer, token));
        for name in &self.headers {
            for value in headers.get_all(name) {
                let value = value.as_bytes().trim_ascii();
                let token = without_scheme(value).unwrap_or(value);
                match found {
                    _ if token.is_empty() => {}
                    None => found = Some((Carrier::Header(name), token)),
                    Some((_, first)) if first == token => {}
                    Some(_) => return Err(AuthError::TwoTokens(name.clone())),
                }
            }
        }
        if found.is_some() {
            return Ok(found);
        }
        let cookie = cookie::find(headers, &self.cookies)?;
        Ok(cookie.map(|(name, token)| (Carrier::Cookie(name), token.as_bytes())))
    }

    pub fn remove(&self, headers: &mut HeaderMap) {
        for name in self.headers.iter().chain([&header::AUTHORIZATION]) {
            headers.remove(name);
        }
        cookie::remove(headers, &self.cookies);
    }

    pub fn may_hold_token(&self, name: &HeaderName) -> bool {
        matches!(
            *name,
            header::AUTHORIZATION | header::COOKIE | header::SEC_WEBSOCKET_PROTOCOL
        ) || self.headers.contains(name)
    }
}

pub(super) fn bearer_token(headers: &HeaderMap) -> Result<Option<&[u8]>, AuthError> {
    let mut values = headers.get_all(header::AUTHORIZATION).iter();
    match (values.next(), values.next()) {
        (None, _) => Ok(None),
        (Some(_), Some(_)) => Err(AuthError::RepeatedHeader),
        (Some(value), None) => (without_scheme(value.as_bytes().trim_ascii()))
            .map(Some)
            .ok_or(AuthError::NotBearer),
    }
}

/// RFC 6750 section 2.1. The scheme's letter case does not matter.
fn without_scheme(value: &[u8]) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"bearer ";
    let (scheme, token) = value.split_at_checked(SCHEME.len())?;
    (scheme.eq_ignore_ascii_case(SCHEME) && token.is_ascii()).then(|| token.trim_ascii_start())
}
