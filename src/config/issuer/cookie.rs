//! The settings for tokens that arrive in a cookie.

use http::HeaderName;

use crate::auth::TokenCookie;
use crate::config::values::{no_effect, origin};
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
