//! The canonical form of a request's path and query. What backends read differently is refused.

use std::borrow::Cow;

use crate::dialect::{Params, has_escape, parse_params, percent_decode};
use crate::document::weight_of_text;
use crate::refusal::{Cause, Refusal};

#[derive(Debug)]
pub struct Target<'a> {
    pub raw_path: &'a str,
    pub raw_query: Option<&'a str>,
    /// Decoded, with no trailing slash. An allowed encoded slash stays `%2F`.
    pub path: Cow<'a, str>,
    pub params: Params,
}

/// Express ignores the rest, which a rule may have relied on. It counts empty ones too.
const MAX_PARAMETERS: usize = 1000;

impl<'a> Target<'a> {
    /// Roughly how much memory the query takes once its values are parsed.
    pub fn weight(&self) -> usize {
        let values = self.params.iter().map(|(_, value)| value.as_bytes());
        values.map(weight_of_text).sum()
    }

    pub fn parse(
        raw_path: &'a str,
        raw_query: Option<&'a str>,
        allow_encoded_slashes: bool,
    ) -> Result<Self, Refusal> {
        let path = canonical(raw_path, allow_encoded_slashes)
            .map_err(|reason| Cause::BadPath.because(format!("the path {reason}")))?;
        let query = raw_query.unwrap_or_default().as_bytes();
        if memchr::memchr_iter(b'&', query).count() >= MAX_PARAMETERS {
            return Err(Cause::BadQuery.because(format!(
                "the query has more than {MAX_PARAMETERS} parameters"
            )));
        }
        let params = parse_params(query);
        let params =
            params.map_err(|reason| Cause::BadQuery.because(format!("the query {reason}")))?;
        Ok(Self {
            raw_path,
            raw_query,
            path,
            params,
        })
    }

    /// A path that has no canonical form, for shadow mode to find its upstream by.
    pub(super) fn literal(raw_path: &'a str) -> Self {
        Self {
            raw_path,
            raw_query: None,
            path: raw_path.into(),
            params: Params::new(),
        }
    }
}

fn canonical(raw_path: &str, allow_encoded_slashes: bool) -> Result<Cow<'_, str>, &'static str> {
    let inner = raw_path
        .strip_prefix('/')
        .ok_or("does not start with `/`")?;
    if inner.is_empty() || is_plain(inner) {
        return Ok(raw_path.into());
    }
    if !raw_path.is_ascii() {
        return Err("has characters that must be percent-encoded");
    }
    let mut path = String::with_capacity(raw_path.len());
    for raw in inner.strip_suffix('/').unwrap_or(inner).split('/') {
        path.push('/');
        path.push_str(&segment(raw, allow_encoded_slashes)?);
    }
    Ok(path.into())
}

/// Whether a path, less its first slash, is canonical for sure. Most are.
fn is_plain(path: &str) -> bool {
    let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    let mut segments = path.as_bytes().split(|byte| *byte == b'/');
    segments.all(|segment| !segment.is_empty() && segment.iter().all(is_word))
}

fn segment(raw: &str, allow_encoded_slashes: bool) -> Result<Cow<'_, str>, &'static str> {
    let text = percent_decode(raw)?;
    let has_slash = text.contains('/');
    if has_slash && !allow_encoded_slashes {
        Err("has an encoded slash")
    } else if text.is_empty() {
        Err("has an empty segment")
    } else if text.split('/').any(|part| part == "." || part == "..") {
        Err("has a dot segment")
    } else if text.contains([';', '\\']) {
        Err("has a `;` or a `\\`")
    } else if text.contains(char::is_control) {
        Err("has a control character")
    } else if has_escape(&text) {
        Err("is percent-encoded twice")
    } else if has_slash {
        Ok(text.replace('/', "%2F").into())
    } else {
        Ok(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_path_have_one_form() {
        for raw in ["/orders/caf%C3%A9", "/%6Frders/caf%c3%a9/"] {
            assert_eq!(canonical(raw, false).as_deref(), Ok("/orders/café"));
        }
    }

    #[test]
    fn an_allowed_encoded_slash_is_no_separator_and_hides_no_dot_segment() {
        assert_eq!(
            canonical("/files/a%2fb", true).as_deref(),
            Ok("/files/a%2Fb")
        );
        assert_eq!(
            canonical("/files/..%2Fadmin", true),
            Err("has a dot segment")
        );
    }
}
