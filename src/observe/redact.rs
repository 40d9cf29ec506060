//! Takes credentials out of a client's text before it is logged or remembered.

use std::borrow::Cow;

pub const REDACTED: &str = "REDACTED";
const SECRET_NAMES: [&str; 8] = [
    "token",
    "secret",
    "passw",
    "apikey",
    "api_key",
    "api-key",
    "signature",
    "jwt",
];

/// The URL, less the values of parameters that are named like a secret.
pub fn without_secrets(path: &str, query: Option<&str>) -> String {
    let Some(query) = query else {
        return path.to_owned();
    };
    let is_secret = |name: &str| {
        let name = name.to_ascii_lowercase();
        SECRET_NAMES.iter().any(|secret| name.contains(secret))
    };
    let parameters = query.split('&').map(|pair| match pair.split_once('=') {
        Some((name, _)) if is_secret(name) => format!("{name}={REDACTED}"),
        _ => pair.to_owned(),
    });
    format!("{path}?{}", parameters.collect::<Vec<_>>().join("&"))
}

/// At most the first `max_bytes` of the text, less what could be a JWT or the start of one.
pub fn without_tokens(text: &str, max_bytes: usize) -> Cow<'_, str> {
    // `{"` in base64.
    const START: &str = "eyJ";
    let text = text.get(..text.floor_char_boundary(max_bytes));
    let mut rest = text.unwrap_or_default();
    if !rest.contains(START) {
        return rest.into();
    }
    let mut kept = String::new();
    while let Some((before, token)) = rest.split_once(START) {
        kept.extend([before, REDACTED]);
        rest = token.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "._-%".contains(c));
    }
    (kept + rest).into()
}
