//! Tells the operator what a refused token holds, what was expected, and which setting decides.
//!
//! The token is not verified, so its values are quoted and cut short. Of the claims that can name a
//! person, only the type is given.

use std::time::Duration;

use serde_json::Value;

use super::claims::find_claim;
use super::{ALGORITHMS, AuthError, Issuer, Jwt, KeySource};
use crate::document::Document;

const MAX_QUOTED_CHARS: usize = 200;

/// `None` if the error says all that is known.
pub(super) fn diagnose(
    error: &AuthError,
    token: &Jwt<'_>,
    issuers: &[Issuer],
    now: Duration,
) -> Option<String> {
    let Jwt { header, claims, .. } = token;
    let iss = claims.get("iss").and_then(Value::as_str);
    let Some(Issuer { profile, keys }) = issuers.iter().find(|it| it.profile.has_name(iss)) else {
        return Some(unknown_issuer(claims, issuers));
    };
    let (name, paths) = (profile.name(), &profile.claims);
    let seen = |path: &[String]| member(&path.join("."), find_claim(claims, path));
    let leeway = |claim: &str| {
        let time = claims.get(claim)?.as_f64()?;
        let offset = time - now.as_secs_f64();
        Some(format!(
            "its `{claim}` is {:.0} s {} the gateway's clock, and `leeway_seconds` is {}",
            offset.abs(),
            if offset > 0.0 { "after" } else { "before" },
            profile.leeway.as_secs(),
        ))
    };
    Some(match error {
        AuthError::Audience => format!(
            "{}, and the `audience` of the issuer `{name}` is {}",
            seen(&paths.audience),
            listed(&profile.audiences),
        ),
        AuthError::Type => format!(
            "{}, and the `token_type` of the issuer `{name}` is {}",
            (paths.token_type.as_deref())
                .map_or_else(|| member("typ", header.get("typ")) + " in the header", seen),
            listed(&profile.token_types),
        ),
        AuthError::Algorithm => {
            let served = |(_, algorithm): &&(&str, _)| keys.serves(*algorithm);
            format!(
                "{}, and the keys and `algorithms` of the issuer `{name}` allow {}",
                member("alg", header.get("alg")),
                listed(ALGORITHMS.iter().filter(served).map(|(name, _)| name)),
            )
        }
        AuthError::UnknownKey | AuthError::Signature => {
            let ids = keys.with_current(|keys| listed(keys.ids().filter(|id| !id.is_empty())))?;
            let setting = match &**keys {
                KeySource::Remote(_) => "`jwks_url`, or what its provider publishes",
                _ => "`secret`, `public_key_file` or `jwks_file`",
            };
            format!(
                "{}, and the key ids of the issuer `{name}` are {ids}; check its {setting}",
                member("kid", header.get("kid")),
            )
        }
        AuthError::Expired => leeway("exp")?,
        AuthError::NotYetValid => {
            let time = |claim| claims.get(claim).and_then(Value::as_f64);
            let is_dated_ahead = profile.max_lifetime.is_some() && time("iat") > time("nbf");
            leeway(if is_dated_ahead { "iat" } else { "nbf" })?
        }
        AuthError::Carrier => format!(
            "the issuer `{name}` does not name that place in its `header` or `cookie` setting"
        ),
        AuthError::CrossSite => {
            format!("list the page's origin in the `cookie_origins` of the issuer `{name}`")
        }
        AuthError::Claim { claim, .. } => {
            let path = match *claim {
                "id" => &paths.id,
                "roles" => &paths.roles,
                "tenant" => paths.tenant.as_ref()?,
                _ => return None,
            };
            format!(
                "the `{claim}_claim` of the issuer `{name}` is {}, which leads to {}",
                listed(path),
                kind(find_claim(claims, path)),
            )
        }
        _ => return None,
    })
}

pub(super) fn unknown_issuer(claims: &Document, issuers: &[Issuer]) -> String {
    format!(
        "{}, and the `issuer` setting has {}",
        member("iss", claims.get("iss")),
        listed(issuers.iter().flat_map(|it| &it.profile.names)),
    )
}

pub(super) fn member(name: &str, value: Option<&Value>) -> String {
    let Some(value) = value else {
        return format!("it has no `{name}`");
    };
    let shown = match value {
        Value::String(text) => format!("{text:?}"),
        Value::Array(items) if items.iter().all(Value::is_string) => {
            format!(
                "{:?}",
                Vec::from_iter(items.iter().filter_map(Value::as_str))
            )
        }
        other => kind(Some(other)).to_owned(),
    };
    format!("its `{name}` is {shown:.MAX_QUOTED_CHARS$}")
}

fn listed(names: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let quoted = names.into_iter().map(|it| format!("{:?}", it.as_ref()));
    let list = quoted.reduce(|list, name| list + ", " + &name);
    format!("{:.1000}", list.as_deref().unwrap_or("none"))
}

fn kind(value: Option<&Value>) -> &'static str {
    match value {
        None => "a value that is not an object on the way",
        Some(Value::Null) => "null",
        Some(Value::Bool(_)) => "a boolean",
        Some(Value::Number(_)) => "a number",
        Some(Value::String(_)) => "a string",
        Some(Value::Array(_)) => "a list",
        Some(Value::Object(_)) => "an object",
    }
}
