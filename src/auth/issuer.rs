//! One party whose tokens the gateway trusts.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::HeaderName;
use serde_json::Value;

use super::claims::{Lifetime, find_claim};
use super::{Algorithm, AuthError, ClaimPaths, Jwt, KeySet, RemoteKeys, TokenCookie};
use crate::clock::millis;
use crate::document::Document;
use crate::source::ValuePath;

pub const MAX_LEEWAY_SECONDS: u64 = 300;

#[derive(Debug)]
pub struct Issuer {
    pub profile: TokenProfile,
    pub keys: Arc<KeySource>,
}

/// What an issuer's tokens hold, and how they arrive.
#[derive(Clone, Debug, Default)]
pub struct TokenProfile {
    /// The spellings of its `iss`. With none, `iss` is not checked.
    pub names: Vec<String>,
    /// A token must be for one of these. With none, its audience is not checked.
    pub audiences: Vec<String>,
    /// A token's type must be one of these. With none, it is not checked.
    pub token_types: Vec<String>,
    pub claims: ClaimPaths,
    /// Goes before each of its ids, to tell them from another issuer's.
    pub id_prefix: Option<String>,
    /// How far its clock may be from ours.
    pub leeway: Duration,
    /// No token may last longer, so a revocation can end after this long.
    pub max_lifetime: Option<Duration>,
    /// The client ids that its logout tokens may be for. With none, it can log nobody out.
    pub logout_audiences: Vec<String>,
    /// Where its tokens may also come, besides `Authorization`.
    pub header: Option<HeaderName>,
    pub cookie: Option<TokenCookie>,
    /// Whether one string of roles is a list. If that is not given, it is, with a warning.
    pub split_roles: Option<bool>,
    pub split_warning: Arc<OnceLock<()>>,
    /// Its table in the configuration.
    pub value_path: Option<ValuePath>,
}

#[derive(Debug)]
pub enum KeySource {
    Fixed(KeySet),
    Remote(RemoteKeys),
    /// The issuer has left the configuration, whose other changes are not yet in effect.
    Withdrawn,
}

impl TokenProfile {
    pub fn name(&self) -> &str {
        self.names.first().map_or("default", String::as_str)
    }

    /// When a token that it dated `issued` has surely expired. Both are in milliseconds since 1970.
    pub fn latest_expiry(&self, issued: i64) -> Option<i64> {
        Some(issued.saturating_add(millis(self.max_lifetime? + self.leeway)))
    }

    /// With a bound on its length, a token is good only from its `iat`. One that is dated ahead
    /// could otherwise outlast its revocation.
    pub(super) fn lifetime(&self, claims: &Document) -> Result<Lifetime, AuthError> {
        let lifetime = Lifetime::of(claims, self.leeway)?;
        let seconds = |claim| claims.get(claim).and_then(Value::as_f64);
        match (self.max_lifetime, seconds("iat"), seconds("exp")) {
            (None, ..) => Ok(lifetime),
            (Some(most), Some(iat), Some(exp)) if exp - iat <= most.as_secs_f64() => {
                Ok(lifetime.not_before(iat - self.leeway.as_secs_f64()))
            }
            _ => Err(AuthError::TooLong),
        }
    }

    pub(super) fn prefix(&self) -> &str {
        self.id_prefix.as_deref().unwrap_or_default()
    }

    pub(super) fn has_name(&self, iss: Option<&str>) -> bool {
        self.names.is_empty() || self.names.iter().any(|name| Some(name.as_str()) == iss)
    }

    /// A type is a media type, so its case and a leading `application/` do not count (RFC 7515
    /// section 4.1.9).
    pub(super) fn check_type(&self, token: &Jwt<'_>) -> Result<(), AuthError> {
        if self.token_types.is_empty() {
            return Ok(());
        }
        let short = |name: &str| name.to_ascii_lowercase().replacen("application/", "", 1);
        let found = match &self.claims.token_type {
            Some(path) => find_claim(&token.claims, path),
            None => token.header.get("typ"),
        };
        (found.and_then(Value::as_str).map(short))
            .filter(|found| self.token_types.iter().any(|it| short(it) == *found))
            .map(drop)
            .ok_or(AuthError::Type)
    }
}

impl KeySource {
    /// Changes whenever the keys do.
    pub(super) fn version(&self) -> u64 {
        match self {
            Self::Fixed(_) | Self::Withdrawn => 0,
            Self::Remote(remote) => remote.version(),
        }
    }

    /// Reads the keys in use, if there are any.
    pub(super) fn with_current<T>(&self, read: impl FnOnce(&KeySet) -> T) -> Option<T> {
        match self {
            Self::Fixed(keys) => Some(read(keys)),
            Self::Remote(remote) => Some(read(&remote.current()?.keys)),
            Self::Withdrawn => None,
        }
    }

    pub(super) fn serves(&self, algorithm: Algorithm) -> bool {
        let has_key = self.with_current(|keys| keys.algorithms().any(|it| it == algorithm));
        has_key != Some(false) && !matches!(self, Self::Remote(remote) if !remote.allows(algorithm))
    }

    /// Gives the version of the keys that found the signature good.
    pub(super) async fn verify(&self, token: &Jwt<'_>) -> Result<u64, AuthError> {
        match self {
            Self::Fixed(keys) => keys.verify(token).map(|()| self.version()),
            Self::Remote(remote) => remote.verify(token).await,
            Self::Withdrawn => Err(AuthError::Issuer),
        }
    }
}
