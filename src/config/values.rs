//! Readers for the kinds of value that several tables use.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use http::uri::Authority;
use ipnet::IpNet;

use crate::source::{
    Checked, Environment, FileFormat, Node, Problems, Reported, Source, read_text,
};

pub(super) const DAY_MS: u64 = 24 * 60 * 60 * 1000;

pub(super) const PROCESS_ENVIRONMENT: Environment = &|name| std::env::var(name);

pub(super) fn read(path: &Path) -> Result<Source, Problems> {
    Source::read(&path.display().to_string(), path, FileFormat::Toml)
}

pub(super) fn address(node: &Node) -> Checked<SocketAddr> {
    node.text()?.parse().map_err(|_| {
        node.fail_with(
            "`listen` must be an IP address and a port",
            "write 127.0.0.1:8080, 0.0.0.0:8080 or [::]:8080",
        )
    })
}

pub(super) fn network(node: &Node) -> Checked<IpNet> {
    let text = node.name()?;
    let single = text
        .parse::<IpAddr>()
        .map(|address| address.to_canonical().into());
    single.or_else(|_| text.parse()).map_err(|_| {
        node.fail_with(
            "a trusted proxy must be an IP address or a network",
            "write 10.0.0.7, 10.0.0.0/8 or fd00::/8",
        )
    })
}

pub(super) fn milliseconds(node: &Node) -> Checked<Duration> {
    node.integer(1..=DAY_MS).map(Duration::from_millis)
}

/// The text of the file that a setting names.
pub(super) fn file(node: &Node, base_dir: &Path) -> Checked<String> {
    read_text(&base_dir.join(node.name()?))
        .map_err(|error| node.fail_with(error, "give a path, absolute or relative to this file"))
}

pub(super) fn no_effect(node: &Node, key: &str, when: &str) -> Reported {
    node.fail_key(format!("`{key}` has no effect {when}"), None)
}

/// An origin as browsers send it: in lower case, with no trailing slash and no default port.
pub(super) fn origin(node: &Node) -> Checked<String> {
    let text = node.name()?.to_ascii_lowercase();
    let normalized = text.split_once("://").and_then(|(scheme, rest)| {
        let authority: Authority = rest.strip_suffix('/').unwrap_or(rest).parse().ok()?;
        match (scheme, authority.port_u16()) {
            _ if scheme.is_empty() || text.contains(['*', '@']) => None,
            ("http", Some(80)) | ("https", Some(443)) => {
                Some(format!("{scheme}://{}", authority.host()))
            }
            _ => Some(format!("{scheme}://{authority}")),
        }
    });
    normalized.ok_or_else(|| {
        node.fail_with(
            "an origin is a scheme and a host, with no path or wildcard",
            "write it as https://app.example.com",
        )
    })
}
