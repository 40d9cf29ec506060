//! The settings of an issuer whose keys are fetched. Reading them touches no network.

use std::path::Path;
use std::time::Duration;

use crate::auth::{
    ALGORITHMS, Algorithm, KeyError, KeyLocation, KeyProvider, KeyUrl, RemoteKeys, Schedule,
    UrlError, authorities,
};
use crate::config::values::file;
use crate::source::{Checked, Fields, Node};

pub(super) const KEYS: [&str; 6] = [
    "ca_file",
    "allow_http",
    "keys_min_age_seconds",
    "keys_max_age_seconds",
    "refetch_seconds",
    "fetch_timeout_ms",
];
const USE_A_KEY: &str = "set `secret`, `public_key_file`, `jwks_file` or `jwks_url`";
const USE_HTTPS: &str = "use https, or set `allow_http = true` on a network that you trust";

pub(super) const KEY_SOURCES: [&str; 4] = ["secret", "public_key_file", "jwks_file", "jwks_url"];

pub(super) fn read(table: &Fields, names: &[String], base_dir: &Path) -> Checked<RemoteKeys> {
    let authorities = table.optional("ca_file", |node| {
        authorities(&file(node, base_dir)?)
            .ok_or_else(|| node.fail("cannot use this file: it must hold PEM certificates"))
    });
    let schedule = schedule(table);
    let algorithms = public_key_algorithms(table);
    let allow_http = table.or("allow_http", false, Node::boolean)?;
    let provider = KeyProvider {
        location: location(table, names, allow_http)?,
        authorities: authorities?,
        allow_http,
    };
    Ok(RemoteKeys::new(provider, schedule?, algorithms?))
}

fn location(table: &Fields, names: &[String], allow_http: bool) -> Checked<KeyLocation> {
    if let Some(node) = table.get("jwks_url") {
        let url = KeyUrl::parse(&node.text()?, allow_http);
        return url.map(KeyLocation::KeySet).map_err(|error| {
            let message = format!("cannot use `jwks_url`: {error}");
            match error {
                UrlError::Plain => node.fail_with(message, USE_HTTPS),
                _ => node.fail(message),
            }
        });
    }
    let Some((node, name)) = table.get("issuer").zip(names.first()) else {
        let message = format!("the issuer has no key; {USE_A_KEY}, or `issuer` for discovery");
        return Err(table.missing(&[KEY_SOURCES.as_slice(), &["issuer"]].concat(), message));
    };
    KeyLocation::discovery(name, allow_http).map_err(|error| {
        let message =
            format!("the issuer has no key, and `issuer` cannot be used for discovery: {error}");
        match error {
            UrlError::Plain => node.fail_with(message, USE_HTTPS),
            _ => table.missing(&KEY_SOURCES, format!("{message}; {USE_A_KEY}")),
        }
    })
}

fn schedule(table: &Fields) -> Checked<Schedule> {
    let default = Schedule::default();
    let seconds = |node: &Node| node.integer(1..=86_400).map(Duration::from_secs);
    let min_age = table.optional("keys_min_age_seconds", seconds);
    let max_age = table.optional("keys_max_age_seconds", seconds);
    let refetch = table.or("refetch_seconds", default.refetch, seconds);
    let timeout = table.or("fetch_timeout_ms", default.timeout, |node| {
        node.integer(1..=60_000).map(Duration::from_millis)
    });
    // A bound that is not set gives way to one that is.
    let (min_age, max_age) = match (min_age?, max_age?) {
        (Some(min), Some(max)) if min > max => {
            let message = "`keys_min_age_seconds` is more than `keys_max_age_seconds`";
            return Err(table.node().fail(message));
        }
        (Some(min), max) => (min, max.unwrap_or(default.max_age.max(min))),
        (None, max) => (default.min_age, max.unwrap_or(default.max_age)),
    };
    Ok(Schedule {
        min_age: min_age.min(max_age),
        max_age,
        refetch: refetch?,
        timeout: timeout?,
    })
}

/// A published set holds no secrets, so an HMAC token is never worth a fetch.
fn public_key_algorithms(table: &Fields) -> Checked<Vec<Algorithm>> {
    let without_hmac = |mut all: Vec<Algorithm>| {
        all.retain(|algorithm| !algorithm.needs_secret());
        all
    };
    let all = without_hmac(ALGORITHMS.map(|(_, algorithm)| algorithm).into());
    table.or("algorithms", all, |node| {
        Some(without_hmac(algorithms(node)?))
            .filter(|left| !left.is_empty())
            .ok_or_else(|| node.fail(KeyError::NoAlgorithmLeft))
    })
}

pub(super) fn algorithms(node: &Node) -> Checked<Vec<Algorithm>> {
    node.one_or_list(|name| name.choice("algorithm", &ALGORITHMS))
}
