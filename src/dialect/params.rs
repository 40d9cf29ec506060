//! Percent-encoding and its strict decoding, for paths, queries and forms.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// Decoded names and values, in the order sent.
pub type Params = Vec<(String, String)>;

/// Reads `a=1&b=2`. The error completes a sentence that starts with "the query" or "the form".
pub fn parse_params(text: &[u8]) -> Result<Params, &'static str> {
    if text.is_empty() {
        return Ok(Params::new());
    }
    let text = str::from_utf8(text).map_err(|_| "is not UTF-8")?;
    let decode = |part: &str| percent_decode(&part.replace('+', " ")).map(Cow::into_owned);
    let pairs = text
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs
        .map(|(name, value)| Ok((decode(name)?, decode(value)?)))
        .collect()
}

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

pub fn encode_segment(text: &str) -> String {
    Cow::from(utf8_percent_encode(text, ESCAPED)).into_owned()
}

/// Escapes all that any backend could take for a separator.
pub fn with_query(path: &str, params: &Params) -> String {
    let lengths = params.iter().map(|(name, value)| name.len() + value.len());
    let mut target = String::with_capacity(path.len() + 2 * lengths.sum::<usize>());
    target.push_str(path);
    for (name, value) in params {
        target.push(if target.len() == path.len() { '?' } else { '&' });
        target.extend(utf8_percent_encode(name, ESCAPED));
        target.push('=');
        target.extend(utf8_percent_encode(value, ESCAPED));
    }
    target
}

/// Backends repair a bad escape in different ways, so one is an error.
pub fn percent_decode(text: &str) -> Result<Cow<'_, str>, &'static str> {
    if !text.split('%').skip(1).all(starts_with_hex_pair) {
        return Err("has a `%` that is not followed by two hex digits");
    }
    percent_encoding::percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| "has escapes that are not UTF-8")
}

/// Whether a second round of decoding would change `text`.
pub fn has_escape(text: &str) -> bool {
    text.split('%').skip(1).any(starts_with_hex_pair)
}

fn starts_with_hex_pair(text: &str) -> bool {
    matches!(text.as_bytes(), [high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit())
}
