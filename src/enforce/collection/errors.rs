//! What the caller and the operator are told of a backend that does not answer as expected.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use http::StatusCode;
use quick_cache::sync::Cache;

use crate::dialect::Filtering;
use crate::refusal::{Cause, Refusal};

const INTERVAL: Duration = Duration::from_secs(60);

/// Logs the same message at most once a minute, so that callers cannot fill the log.
pub fn warn(message: String) {
    static LOGGED: LazyLock<Cache<String, Instant>> = LazyLock::new(|| Cache::new(256));
    if (LOGGED.get(&message)).is_none_or(|since| since.elapsed() >= INTERVAL) {
        tracing::warn!("{message}");
        LOGGED.insert(message, Instant::now());
    }
}

/// The name comes from the client, so it is quoted and cut short.
pub fn warn_about(collection: &str, message: &str) {
    warn(format!(
        "collection {:?}: {message}",
        format!("{collection:.100}")
    ));
}

pub fn withheld(status: StatusCode) -> Refusal {
    Cause::UpstreamRefused(status).because(format!(
        "the upstream answered {status}; its text is withheld, as it could show hidden data"
    ))
}

pub fn wrong_layout(filtering: &Filtering) -> String {
    let check = filtering.advice.wrong_layout;
    format!("the upstream's answer does not have the dialect's layout; check {check}")
}

/// Only the log says so, because the caller may have no right to know that the document exists.
pub fn warn_too_large_to_check() {
    tracing::warn!(
        "a document of over twice `limits.body_bytes` was answered as not found, as it is too large to check"
    );
}

/// The remedy for a PUT that could spoil a protected field. It does not depend on which one that is.
pub fn what_settles_a_put(collection: &str) -> String {
    format!(
        "in `upstream.schema.{}`, list in `carry` the fields that can be sent back as they are served, and in \
         `unserved` those that are never served",
        collection.escape_debug()
    )
}
