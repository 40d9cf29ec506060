//! The `[limits]` and `[rate_limit]` tables.

use std::time::Duration;

use super::values::milliseconds;
use crate::source::{Checked, Node};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The most of a body that is read into memory to be checked.
    pub body_bytes: usize,
    /// How deep the JSON of a body or a query may nest.
    pub nesting: usize,
    pub url_bytes: usize,
    pub header_bytes: usize,
    pub connections: usize,
    /// Requests under way, open streams included.
    pub requests: usize,
    /// What all requests together may hold in memory to check or to mask it.
    pub buffered_bytes: usize,
    /// What all connections and requests together may take for their state and their buffers.
    pub connection_bytes: usize,
    /// What one change stream may remember of the documents that its caller can read.
    pub stream_bytes: usize,
    /// For a new connection's handshake and first request head.
    pub header_timeout: Duration,
    /// How long a client may pause while it sends or reads a body.
    pub body_timeout: Duration,
    /// From the end of one response to the end of the next request's head.
    pub keep_alive_timeout: Duration,
    pub drain_timeout: Duration,
}

const KEYS: [&str; 13] = [
    "body_bytes",
    "nesting",
    "url_bytes",
    "header_bytes",
    "connections",
    "requests",
    "buffered_bytes",
    "connection_bytes",
    "stream_bytes",
    "header_timeout_ms",
    "body_timeout_ms",
    "keep_alive_timeout_ms",
    "drain_timeout_ms",
];
/// Every walk over a document recurses, on a worker's stack of 2 MiB.
const MAX_NESTING: usize = 200;
/// The longest that `http::Uri` holds.
const MAX_URL_BYTES: usize = 65_534;
const MAX_COUNT: usize = 10_000_000;
/// A request holds at most its body and a stored document, which may be twice that size.
const BODIES_PER_REQUEST: usize = 3;

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: 16 << 20,
            nesting: 100,
            url_bytes: 16 << 10,
            header_bytes: 64 << 10,
            connections: 12_288,
            requests: 4096,
            buffered_bytes: 128 << 20,
            connection_bytes: 288 << 20,
            stream_bytes: 32 << 20,
            header_timeout: Duration::from_secs(10),
            body_timeout: Duration::from_secs(60),
            // Longer than the minute for which load balancers commonly keep a connection.
            keep_alive_timeout: Duration::from_secs(75),
            drain_timeout: Duration::from_secs(20),
        }
    }
}

impl Limits {
    pub(super) fn read(node: &Node) -> Checked<Self> {
        let table = node.fields(&KEYS)?;
        let limit = |key, default, range| table.setting(key, default, |node| node.integer(range));
        let timeout = |key, default| table.setting(key, default, milliseconds);
        let default = Self::default();
        let body_bytes = table.or("body_bytes", default.body_bytes, |node| {
            node.integer(64..=1 << 30)
        });
        let one_request = body_bytes.unwrap_or(0) * BODIES_PER_REQUEST;
        let buffered_bytes = table.or(
            "buffered_bytes",
            default.buffered_bytes.max(one_request),
            |node| match node.integer(1..=usize::MAX >> 1)? {
                bytes if bytes >= one_request => Ok(bytes),
                _ => Err(node.fail_with(
                    "`buffered_bytes` must be at least three times `body_bytes`",
                    "one request may hold that much; lower `body_bytes` too",
                )),
            },
        );
        let connections = limit("connections", default.connections, 1..=MAX_COUNT);
        let requests = limit("requests", default.requests, 1..=MAX_COUNT);
        // The default grows with either count, so that raising one is enough.
        let scaled = |count: usize, usual| count.saturating_mul(default.connection_bytes / usual);
        let needed = (default.connection_bytes)
            .max(scaled(connections, default.connections))
            .max(scaled(requests, default.requests));
        Ok(Self {
            nesting: limit("nesting", default.nesting, 4..=MAX_NESTING),
            url_bytes: limit("url_bytes", default.url_bytes, 64..=MAX_URL_BYTES),
            header_bytes: limit("header_bytes", default.header_bytes, 1 << 10..=1 << 20),
            connections,
            requests,
            connection_bytes: limit("connection_bytes", needed, 1 << 20..=usize::MAX >> 1),
            stream_bytes: limit(
                "stream_bytes",
                default.stream_bytes,
                1 << 10..=usize::MAX >> 1,
            ),
            header_timeout: timeout("header_timeout_ms", default.header_timeout),
            body_timeout: timeout("body_timeout_ms", default.body_timeout),
            keep_alive_timeout: timeout("keep_alive_timeout_ms", default.keep_alive_timeout),
            drain_timeout: timeout("drain_timeout_ms", default.drain_timeout),
            // Last, so that a problem with these hides no other.
            body_bytes: body_bytes?,
            buffered_bytes: buffered_bytes?,
        })
    }

    /// The most that one request holds in memory.
    pub fn request_bytes(&self) -> usize {
        self.body_bytes * BODIES_PER_REQUEST
    }
}

/// The `[rate_limit]` table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateLimit {
    /// How often a caller earns another request.
    pub interval: Duration,
    /// How many it can save up.
    pub burst: u32,
}

impl RateLimit {
    pub(super) fn read(node: &Node) -> Checked<Self> {
        let table = node.fields(&["requests", "per_seconds", "burst"])?;
        let count = |node: &Node| node.integer(1..=1_000_000_u32);
        let requests = table.required("requests", count);
        let seconds = table.or("per_seconds", 1, |node| node.integer(1..=86_400));
        let burst = table.optional("burst", count);
        let requests = requests?;
        Ok(Self {
            interval: Duration::from_secs(seconds?) / requests,
            burst: burst?.unwrap_or(requests),
        })
    }
}
