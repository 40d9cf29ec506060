//! The settings for tokens that arrive in a cookie.

use http::HeaderName;
use http::uri::Authority;

use crate::auth::TokenCookie;
use crate::config::values::no_effect;
use crate::source::{Checked, Fields, Node};

pub(super) const KEYS: [&str; 2] = ["cookie", "cookie_origins"];

pub(super) fn read(table: &Fields) -> Checked<Option<TokenCookie>> {
    let name = table.optional("cookie", name);
    let origins = table.or("cookie_origins", Vec::new(), |node| {
        match table.get("cookie") {
            Some(_) => node.one_or_list(|node| origin(&node)),
            None => Err(no_effect(node, "cookie_origins", "without `cookie`")),
        }
    })?;
    Ok(name?.map(|name| TokenCookie { name, origins }))
}

/// Cookies and headers have the same rule for names (RFC 6265 section 4.1.1).
fn name(node: &Node) -> Checked<String> {
    let name = node.name()?;
    match HeaderName::try_from(&name) {
        Ok(_) => Ok(name),
        Err(_) => Err(node.fail(format!("`{}` is not a cookie name", node.written()))),
    }
}

/// Any other spelling than a browser's would never match.
fn origin(node: &Node) -> Checked<String> {
    let origin = node.name()?.to_ascii_lowercase();
    let is_origin = origin.split_once("://").is_some_and(|(scheme, rest)| {
        let has_fitting_port = |authority: Authority| match (scheme, authority.port_u16()) {
            ("http", Some(80)) | ("https", Some(443)) => false,
            (_, port) => port.is_some() || authority.host() == rest,
        };
        !scheme.is_empty()
            && !origin.contains(['*', '@'])
            && rest.parse().is_ok_and(has_fitting_port)
    });
    if !is_origin {
        return Err(node.fail_with(
            format!("`{}` is not an origin", node.written()),
            "write it as in https://app.example.com, with no path, wildcard or default port",
        ));
    }
    Ok(origin)
}
