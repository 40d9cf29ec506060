//! Points the URLs in a response's headers back at the gateway.

use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Uri, header};

use super::state::Upstream;
use crate::net::Client;

pub(super) fn make_public(headers: &mut HeaderMap, upstream: &Upstream, client: &Client) {
    for name in [header::LOCATION, header::CONTENT_LOCATION] {
        if let Some(value) = headers.get_mut(name)
            && let Some(public) = public_url(value, upstream, client)
        {
            *value = public;
        }
    }
}

/// `None` leaves the URL alone: it is relative, or names something that is not this upstream.
fn public_url(url: &HeaderValue, upstream: &Upstream, client: &Client) -> Option<HeaderValue> {
    let url = str::from_utf8(url.as_bytes()).ok()?;
    let prefix = upstream.config.stripped_prefix();
    let public_host = client.host.as_ref().and_then(|host| host.to_str().ok());
    let is_public = |host: &str| public_host.is_some_and(|it| it.eq_ignore_ascii_case(host));
    let is_replica = |host| upstream.config.urls.iter().any(|url| names(host, url));
    let (origin, rest) = match split_host(url) {
        None if url.starts_with('/') => (None, below(url, &upstream.base_path)?),
        Some((host, path)) if is_replica(host) => (public_host, below(path, &upstream.base_path)?),
        // The upstream heeded X-Forwarded-Host, and perhaps X-Forwarded-Prefix too.
        Some((host, path)) if is_public(host) => {
            let heeded = below(path, prefix).filter(|_| !prefix.is_empty());
            (
                public_host,
                heeded.or_else(|| below(path, &upstream.base_path))?,
            )
        }
        _ => return None,
    };
    let prefix = [&client.prefix, prefix].concat();
    let slash = if prefix.is_empty() && !rest.starts_with('/') {
        "/"
    } else {
        ""
    };
    let public = match origin {
        Some(host) => format!("{}://{host}{prefix}{slash}{rest}", client.scheme),
        // A browser would read what is left as the name of another host.
        None if prefix.is_empty() && matches!(rest.as_bytes(), [b'/', b'/' | b'\\', ..]) => {
            return None;
        }
        None => format!("{prefix}{slash}{rest}"),
    };
    public.try_into().ok()
}

/// The scheme is ignored, as an upstream may take it from X-Forwarded-Proto.
fn split_host(url: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = url.split_once("//")?;
    ["", "http:", "https:"]
        .iter()
        .find(|known| known.eq_ignore_ascii_case(scheme))?;
    rest.split_at_checked(rest.find(['/', '?', '#']).unwrap_or(rest.len()))
}

fn names(host: &str, replica: &Uri) -> bool {
    let default_port = super::replica::default_port(replica);
    host.parse::<Authority>().is_ok_and(|host| {
        replica
            .host()
            .is_some_and(|name| name.eq_ignore_ascii_case(host.host()))
            && host.port_u16().unwrap_or(default_port) == replica.port_u16().unwrap_or(default_port)
    })
}

/// What follows `base`, in whole segments.
fn below<'a>(path: &'a str, base: &str) -> Option<&'a str> {
    path.strip_prefix(base)
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}
