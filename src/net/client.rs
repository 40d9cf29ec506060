//! Where a request came from and what it was sent to. Only trusted proxies are believed about that.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use http::header::{self, HeaderName, HeaderValue};
use ipnet::IpNet;

use super::headers::FORWARDED_PREFIX;
use crate::refusal::{Cause, Refusal};

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const PORT: HeaderName = HeaderName::from_static("x-forwarded-port");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The other end of a connection: the client, or a proxy in front of the gateway.
#[derive(Clone)]
pub struct Peer {
    pub address: IpAddr,
    address_text: HeaderValue,
    is_tls: bool,
    /// The address that it connected to.
    pub local: SocketAddr,
}

#[derive(Clone)]
pub struct Client {
    pub address: IpAddr,
    address_text: HeaderValue,
    /// The public scheme and host.
    pub scheme: &'static str,
    pub host: Option<HeaderValue>,
    port: Option<u16>,
    /// The path that a proxy in front has stripped, or nothing. It has no trailing slash.
    pub prefix: String,
}

impl Peer {
    pub fn new(address: IpAddr, local: SocketAddr, is_tls: bool) -> Self {
        Self {
            address,
            address_text: address_text(address),
            is_tls,
            local,
        }
    }
}

impl Client {
    /// Takes the peer for the client.
    pub fn direct(peer: &Peer, headers: &HeaderMap) -> Self {
        Self {
            address: peer.address,
            address_text: peer.address_text.clone(),
            scheme: if peer.is_tls { "https" } else { "http" },
            host: headers.get(header::HOST).cloned(),
            port: None,
            prefix: String::new(),
        }
    }

    pub fn of(peer: &Peer, headers: &HeaderMap, proxies: &[IpNet]) -> Result<Self, Refusal> {
        let mut client = Self::direct(peer, headers);
        let is_trusted = |address| proxies.iter().any(|network| network.contains(&address));
        if !is_trusted(peer.address) {
            return Ok(client);
        }
        // Each proxy appends its own peer. Entries before an untrusted one could be forged.
        for hop in from_last(headers, FOR) {
            client.address = parse_address(hop).ok_or_else(|| {
                Cause::BadRequest.because("X-Forwarded-For has an entry that is not an IP address")
            })?;
            if !is_trusted(client.address) {
                break;
            }
        }
        client.address_text = address_text(client.address);
        let last = |name| from_last(headers, name).next();
        client.scheme = match last(PROTO).map(<[u8]>::to_ascii_lowercase).as_deref() {
            Some(b"https" | b"wss") => "https",
            Some(b"http" | b"ws") => "http",
            _ => client.scheme,
        };
        client.host = last(HOST)
            .and_then(|host| host.try_into().ok())
            .or(client.host);
        client.port = last(PORT).and_then(|port| str::from_utf8(port).ok()?.parse().ok());
        client.prefix = last(FORWARDED_PREFIX)
            .and_then(plain_path)
            .unwrap_or_default();
        Ok(client)
    }

    /// Sets the `X-Forwarded-*` headers for the upstream.
    pub fn describe(&self, headers: &mut HeaderMap) {
        headers.insert(FOR, self.address_text.clone());
        headers.insert(PROTO, HeaderValue::from_static(self.scheme));
        if let Some(host) = &self.host {
            headers.insert(HOST, host.clone());
        }
        if let Some(port) = self.port {
            headers.insert(PORT, port.into());
        }
    }
}

fn address_text(address: IpAddr) -> HeaderValue {
    HeaderValue::try_from(address.to_string()).unwrap_or(HeaderValue::from_static("unknown"))
}

fn from_last(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    (headers.get_all(name).into_iter().rev())
        .flat_map(|value| value.as_bytes().rsplit(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|entry| !entry.is_empty())
}

/// Any other could turn a URL that starts with it into one on another host.
fn plain_path(entry: &[u8]) -> Option<String> {
    let path = str::from_utf8(entry).ok()?.trim_end_matches('/');
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._~%".contains(c);
    let mut segments = path.strip_prefix('/')?.split('/');
    (segments.all(|it| !it.is_empty() && it.chars().all(is_plain))).then(|| path.to_owned())
}

/// Some proxies add the port.
fn parse_address(entry: &[u8]) -> Option<IpAddr> {
    let entry = str::from_utf8(entry).ok()?;
    let with_port = entry.parse::<SocketAddr>().map(|address| address.ip());
    let address = with_port.or_else(|_| entry.trim_matches(['[', ']']).parse());
    Some(address.ok()?.to_canonical())
}
