//! The headers that tell the upstream who is calling.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderMap;
use http::header::{self, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::Value;

use crate::auth::Issuers;
use crate::config::UpstreamConfig;
use crate::document::Identity;
use crate::policy::Caller;

const PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
const USER: HeaderName = HeaderName::from_static("x-docgate-user");
const ROLES: HeaderName = HeaderName::from_static("x-docgate-roles");
const ACTOR: HeaderName = HeaderName::from_static("x-docgate-actor");
const TENANT: HeaderName = HeaderName::from_static("x-docgate-tenant");

#[derive(Default)]
pub(super) struct Introduction {
    /// Those that every upstream gets.
    common: Vec<(HeaderName, HeaderValue)>,
    identity: Option<Arc<Identity>>,
}

impl Introduction {
    pub(super) fn of(caller: &Caller) -> Self {
        let Some(identity) = &caller.identity else {
            return Self::default();
        };
        let roles = caller.roles().map(escape);
        let roles = roles.reduce(|list, role| list + "," + role);
        let common = [
            (ROLES, Some(roles.unwrap_or_default())),
            (USER, caller.id.as_deref().map(escape)),
            (ACTOR, identity.actor.as_deref().map(escape)),
            (TENANT, identity.tenant.as_ref().map(text)),
        ];
        Self {
            common: (common.into_iter())
                .filter_map(|(name, value)| Some((name, HeaderValue::from_str(&value?).ok()?)))
                .collect(),
            identity: Some(Arc::clone(identity)),
        }
    }

    /// Also takes the token away, unless it is to be forwarded.
    pub(super) fn make(
        &self,
        headers: &mut HeaderMap,
        upstream: &UpstreamConfig,
        issuers: &Issuers,
    ) {
        headers.remove(header::HOST);
        if !upstream.forward_token {
            issuers.remove_token(headers);
        }
        for (name, value) in &self.common {
            headers.insert(name, value.clone());
        }
        let mut set = |name: HeaderName, value: Cow<'_, str>| {
            if let Ok(value) = HeaderValue::from_str(&value) {
                headers.insert(name, value);
            }
        };
        if upstream.strip_prefix {
            set(PREFIX, escape(&upstream.prefix));
        }
        for name in &upstream.forward_claims {
            if let Some(identity) = &self.identity
                && let Some(claim) = identity.claims.get(name)
                && let Ok(name) = format!("x-docgate-claim-{name}").try_into()
            {
                set(name, text(claim));
            }
        }
    }
}

fn text(value: &Value) -> Cow<'_, str> {
    let as_json = || escape(&value.to_string()).into_owned().into();
    value.as_str().map_or_else(as_json, escape)
}

/// Percent-encodes whatever could end a header, split a list or be trimmed away.
fn escape(text: &str) -> Cow<'_, str> {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b',').add(b' ');
    utf8_percent_encode(text, ESCAPED).into()
}
