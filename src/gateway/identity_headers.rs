//! The headers that tell the upstream who is calling.

use std::borrow::Cow;

use http::HeaderMap;
use http::header::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::Value;
use smallvec::SmallVec;

use crate::auth::Issuers;
use crate::config::UpstreamConfig;
use crate::net::headers::FORWARDED_PREFIX;
use crate::policy::Caller;

const USER: HeaderName = HeaderName::from_static("x-docgate-user");
const ROLES: HeaderName = HeaderName::from_static("x-docgate-roles");
const ACTOR: HeaderName = HeaderName::from_static("x-docgate-actor");
const TENANT: HeaderName = HeaderName::from_static("x-docgate-tenant");

/// Also takes the token away, unless it is to be forwarded.
pub(super) fn set(
    headers: &mut HeaderMap,
    caller: &Caller,
    upstream: &UpstreamConfig,
    issuers: &Issuers,
) {
    if !upstream.forward_token {
        issuers.remove_token(headers);
    }
    let mut set = |name: HeaderName, value: Option<Cow<'_, str>>| {
        if let Some(value) = value.and_then(|value| HeaderValue::from_str(&value).ok()) {
            headers.insert(name, value);
        }
    };
    if let Some(identity) = &caller.identity {
        let roles: SmallVec<[_; 8]> = caller.roles().map(escape).collect();
        set(ROLES, Some(roles.join(",").into()));
        set(USER, caller.id.as_deref().map(escape));
        set(ACTOR, identity.actor.as_deref().map(escape));
        set(TENANT, identity.tenant.as_ref().map(text));
        for claim in &upstream.forward_claims {
            if let Ok(name) = format!("x-docgate-claim-{claim}").try_into() {
                set(name, identity.claims.get(claim).map(text));
            }
        }
    }
    set(
        FORWARDED_PREFIX,
        upstream.strip_prefix.then(|| escape(&upstream.prefix)),
    );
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
