//! The `[cors]` table.

use http::{HeaderName, HeaderValue};

use super::values::origin;
use crate::source::{Checked, Node};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cors {
    /// As browsers spell them. `None` is any origin.
    pub origins: Option<Vec<String>>,
    pub credentials: bool,
    /// `None` exposes every header of a response.
    pub expose_headers: Option<Vec<HeaderName>>,
    pub max_age_seconds: u32,
}

impl Cors {
    pub(super) fn read(node: &Node) -> Checked<Self> {
        let table = node.fields(&[
            "origins",
            "credentials",
            "expose_headers",
            "max_age_seconds",
        ])?;
        let origins = table.required("origins", origins);
        let credentials = table.or("credentials", false, |node| {
            match (node.boolean()?, &origins) {
                (true, Ok(None)) => Err(node.fail_with(
                    "`credentials` with the origin `*` would let every site act as your users",
                    "list the origins",
                )),
                (credentials, _) => Ok(credentials),
            }
        });
        let expose_headers = table.optional("expose_headers", |node| {
            node.one_or_list(|node| {
                HeaderName::try_from(node.name()?)
                    .map_err(|_| node.fail("this is not a header name"))
            })
        });
        Ok(Self {
            max_age_seconds: table.setting("max_age_seconds", 600, |node| node.integer(0..=86_400)),
            origins: origins?,
            credentials: credentials?,
            expose_headers: expose_headers?,
        })
    }

    pub fn allows(&self, origin: &HeaderValue) -> bool {
        (self.origins.as_ref()).is_none_or(|origins| origins.iter().any(|listed| origin == listed))
    }
}

fn origins(node: &Node) -> Checked<Option<Vec<String>>> {
    let origins = node.one_or_list(|node| match node.name()?.as_str() {
        "*" => Ok(None),
        _ => origin(&node).map(Some),
    })?;
    if origins.is_empty() {
        return Err(node.fail("the list is empty"));
    }
    Ok(origins.into_iter().collect())
}
