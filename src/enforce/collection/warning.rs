//! Tells the operator of a backend that is not as configured, without letting callers fill the log.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;

const INTERVAL: Duration = Duration::from_secs(60);

/// Logs the same message at most once a minute.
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
