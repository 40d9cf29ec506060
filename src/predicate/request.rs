//! The parts of a request that a predicate can read.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;

use serde_json::Value;

/// What a predicate can see of a request.
#[derive(Clone, Copy)]
pub struct RequestView<'a> {
    pub method: &'a str,
    /// Canonical: percent-decoded, and with no trailing slash unless it is `/`.
    pub path: &'a str,
    /// As sent, without the `?`.
    pub raw_query: &'a str,
    /// Decoded, in order.
    pub query: &'a [(String, String)],
    pub headers: &'a http::HeaderMap,
    pub remote_ip: IpAddr,
    pub body: BodyView<'a>,
    /// Compare the path, and all that is taken from it, without regard to ASCII case.
    pub ignore_case: bool,
}

#[derive(Clone, Copy)]
pub enum BodyView<'a> {
    /// Not read yet, or not readable as JSON.
    Unread,
    /// The request has no body, so it writes no field.
    Absent,
    Json(&'a Value),
}

impl<'a> RequestView<'a> {
    /// A request with no query, headers or body, from no particular address.
    pub fn bare(method: &'a str, path: &'a str) -> Self {
        static NO_HEADERS: LazyLock<http::HeaderMap> = LazyLock::new(Default::default);
        Self {
            method,
            path,
            raw_query: "",
            query: &[],
            headers: &NO_HEADERS,
            remote_ip: Ipv4Addr::UNSPECIFIED.into(),
            body: BodyView::Absent,
            ignore_case: false,
        }
    }
}

impl BodyView<'_> {
    /// Whether there is nothing more to read of it.
    pub fn is_known(self) -> bool {
        matches!(self, Self::Absent | Self::Json(_))
    }
}
