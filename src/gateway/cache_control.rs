//! Tells caches whom an answer is for, so that none serves it to anyone else.

use http::HeaderMap;
use http::header::{self, HeaderValue};

use super::prefix::is_under;
use crate::net::headers::{remove_where, words};
use crate::policy::{Policy, Principal, RuleScope};
use crate::predicate::RuleInput;

/// The paths on which one caller with no token may be allowed more than another, by an address, a
/// header or a cookie. A shared cache would take the two for the same.
pub(super) struct GatedPaths(Vec<Vec<String>>);

impl GatedPaths {
    pub(super) fn of(policy: &Policy) -> Self {
        let is_outside_url = |input: &RuleInput| {
            matches!(
                input,
                RuleInput::Header(_) | RuleInput::Cookie(_) | RuleInput::Circumstance
            )
        };
        let stems = (policy.rules().iter())
            .filter(|rule| rule.principals.contains(&Principal::Anonymous))
            .filter_map(|rule| match &rule.scope {
                RuleScope::Predicate(entry) => Some(&entry.predicate),
                _ => None,
            })
            .filter(|predicate| predicate.inputs().iter().any(is_outside_url))
            .flat_map(|predicate| predicate.prefixes());
        Self(stems.collect())
    }

    pub(super) fn contains(&self, path: &str) -> bool {
        (self.0.iter()).any(|stem| is_under(stem.iter().map(String::as_str), path))
    }
}

/// Leaves an answer to the caller's own cache, for as long as the upstream allows.
pub(super) fn make_private(headers: &mut HeaderMap) {
    const REVALIDATED: HeaderValue = HeaderValue::from_static("private, no-cache");
    remove_where(headers, overrules_private);
    let mut lines = headers.get_all(header::CACHE_CONTROL).iter();
    let value = match (lines.next(), lines.next()) {
        (None, _) => REVALIDATED,
        (Some(line), None) if line == REVALIDATED => return,
        _ => private_directives(headers)
            .try_into()
            .unwrap_or(REVALIDATED),
    };
    headers.insert(header::CACHE_CONTROL, value);
}

/// Whether some shared cache obeys this header before `Cache-Control`.
fn overrules_private(name: &str) -> bool {
    // Each CDN has its own `*-Cache-Control` (RFC 9213).
    name.ends_with("-cache-control")
        || name.ends_with("surrogate-control")
        || matches!(
            name,
            "expires" | "edge-control" | "x-accel-expires" | "x-cache-ttl"
        )
}

/// Keeps only what is known to be about a private cache.
fn private_directives(headers: &HeaderMap) -> String {
    let mut kept = String::from("private");
    let mut has_lifetime = false;
    for line in headers.get_all(header::CACHE_CONTROL) {
        for directive in String::from_utf8_lossy(line.as_bytes()).split(',') {
            let directive = directive.trim().to_ascii_lowercase();
            let (name, argument) = directive.split_once('=').unwrap_or((&directive, ""));
            let seconds = argument.trim_matches('"');
            let is_number = !seconds.is_empty() && seconds.bytes().all(|it| it.is_ascii_digit());
            match name {
                "no-store" | "no-cache" | "must-revalidate" | "no-transform" | "immutable" => {
                    kept.extend([", ", name]);
                }
                "max-age" | "stale-while-revalidate" | "stale-if-error" if is_number => {
                    kept.extend([", ", name, "=", seconds]);
                }
                _ => continue,
            }
            has_lifetime |= matches!(name, "no-store" | "no-cache" | "max-age");
        }
    }
    // A browser would guess a lifetime, which the `Expires` that is gone may have forbidden.
    if !has_lifetime {
        kept.push_str(", no-cache");
    }
    kept
}

/// Adds these names to `Vary`, and leaves it on one line: before 1.23, nginx reads only the last.
pub(super) fn vary_by(headers: &mut HeaderMap, names: &HeaderValue) {
    let mut lines = headers.get_all(header::VARY).iter().peekable();
    let value = if lines.peek().is_none() {
        Some(names.clone())
    } else if lines.any(|line| line.to_str().is_err()) {
        None
    } else {
        let mut all: Vec<&str> = Vec::new();
        for name in words(headers, header::VARY).chain(names.to_str().unwrap_or("*").split(", ")) {
            if !name.is_empty() && !all.iter().any(|known| known.eq_ignore_ascii_case(name)) {
                all.push(name);
            }
        }
        // nginx knows `*` only where it stands alone.
        (all.join(", ").try_into().ok()).filter(|_| !all.contains(&"*"))
    };
    headers.insert(header::VARY, value.unwrap_or(HeaderValue::from_static("*")));
}
