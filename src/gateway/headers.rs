//! Removes the client's copies of the headers that the gateway owns, and sets the gateway's own.

use http::{HeaderMap, HeaderValue};

use super::overrides;
use crate::dialect::Dialect;
use crate::enforce::restore_if_match;
use crate::net::Client;
use crate::net::headers::{REQUEST_ID, add_websocket_upgrade, only, remove_hop_by_hop_and};

const IDENTITY: &str = "x-docgate";
/// The starts of names that would let a client choose its identity or address.
const PROVENANCE: [&str; 4] = [IDENTITY, "x-forwarded-", "forwarded", "x-real-ip"];
/// The starts of names that would let a client choose another path.
const PATH_OVERRIDES: [&str; 3] = ["x-original-", "x-rewrite-url", "script-name"];

/// Done before deciding, so that predicates see the headers that the upstream will.
pub(super) fn from_client(
    headers: &mut HeaderMap,
    client: &Client,
    request_id: &HeaderValue,
    is_websocket: bool,
    dialect: &dyn Dialect,
) {
    // hyper answers `Expect` when the body is first read.
    let filter = dialect.profile().filter_header;
    let is_filter =
        |name: &str| filter.is_some_and(|it| it.len() == name.len() && starts_with(name, it));
    remove_hop_by_hop_and(headers, |name| {
        name == "expect" || is_owned(name) || is_filter(name)
    });
    restore_if_match(headers);
    client.describe(headers);
    headers.insert(REQUEST_ID, request_id.clone());
    if is_websocket {
        add_websocket_upgrade(headers);
    }
}

/// Shadow mode lets a client override its method or path, as it could without a gateway. The
/// gateway's own headers are still removed. Returns whether an identity header was among them.
pub(super) fn from_client_in_shadow(
    headers: &mut HeaderMap,
    client: &Client,
    request_id: &HeaderValue,
    is_websocket: bool,
    dialect: &dyn Dialect,
) -> bool {
    let is_forged = (headers.keys()).any(|name| starts_with(name.as_str(), IDENTITY));
    let overrides = only(headers, is_override);
    from_client(headers, client, request_id, is_websocket, dialect);
    headers.extend(overrides);
    is_forged
}

fn is_owned(name: &str) -> bool {
    is_among(name, &PROVENANCE) || is_override(name)
}

fn is_override(name: &str) -> bool {
    is_among(name, &PATH_OVERRIDES) || overrides::is_header(name)
}

fn is_among(name: &str, starts: &[&str]) -> bool {
    starts.iter().any(|start| starts_with(name, start))
}

/// CGI-style servers turn every separator into `_`, so `X_Docgate.User` is the same header to them.
fn starts_with(name: &str, start: &str) -> bool {
    let same = |(expected, found): (u8, u8)| {
        expected == found || !(expected.is_ascii_alphanumeric() || found.is_ascii_alphanumeric())
    };
    name.len() >= start.len() && start.bytes().zip(name.bytes()).all(same)
}
