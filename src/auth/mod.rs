//! From a request's token to an `Identity`: issuers, their keys, and a cache.
//!
//! `jsonwebtoken` and `aws-lc-rs` do the cryptography. The claims are checked here, on JSON from the strict
//! parser, so that an absent or oddly typed claim can never pass for a good one.

mod algorithm;
mod cache;
mod carrier;
mod claims;
mod client;
mod cookie;
mod diagnosis;
mod error;
mod fetch;
mod issuer;
mod key_url;
mod keys;
mod logout;
mod remote;
mod signer;
#[cfg(test)]
mod tests;
mod token;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::Value;

pub use algorithm::{ALGORITHMS, Algorithm};
pub use claims::{ClaimNames, ClaimPaths, set_claim};
pub use client::{HttpClient, authorities, http_client};
pub use cookie::TokenCookie;
pub use error::AuthError;
pub use fetch::{KeyLocation, KeyProvider};
pub use issuer::{Issuer, KeySource, MAX_LEEWAY_SECONDS, TokenProfile};
pub use key_url::{KeyUrl, UrlError};
pub use keys::{KeyError, KeySet, Secret};
pub use logout::Logout;
pub use remote::{RemoteKeys, Schedule};
pub use signer::{SignError, Signer};
pub use token::unverified_claims;

use crate::document::{Document, Identity};
use crate::refusal::Refusal;
use cache::{TokenCache, Verified};
use carrier::{Carrier, Carriers, bearer_token};
use claims::Lifetime;
use token::Jwt;

/// All trusted issuers. Dropping this stops the fetching of their keys.
pub struct Issuers {
    issuers: Vec<Issuer>,
    carriers: Carriers,
    verified: TokenCache,
}

impl Issuers {
    /// Fetches nothing.
    pub fn new(issuers: Vec<Issuer>) -> Self {
        Self {
            carriers: Carriers::of(issuers.iter().map(|issuer| &issuer.profile)),
            issuers,
            verified: cache::new(),
        }
    }

    /// `None` only when the request has no token: a bad one is never anonymous.
    pub async fn authenticate(
        &self,
        method: &Method,
        headers: &HeaderMap,
    ) -> Result<Option<Arc<Identity>>, AuthError> {
        let Some((carrier, token)) = self.carriers.find(headers)? else {
            return Ok(None);
        };
        let verified = self.verify_cached(token, now).await?;
        let issuer = self.issuers.get(verified.issuer).ok_or(AuthError::Issuer)?;
        match (carrier, &issuer.profile.cookie) {
            (Carrier::Bearer, _) => {}
            (Carrier::Header(name), _) if issuer.profile.header.as_ref() == Some(name) => {}
            (Carrier::Cookie(name), Some(cookie)) if cookie.name == name => {
                if !cookie.admits(method, headers)? {
                    return Err(AuthError::CrossSite);
                }
            }
            _ => return Err(AuthError::Carrier),
        }
        Ok(Some(verified.identity))
    }

    /// The refusal of a request for which `authenticate` gave this error.
    pub fn refusal(&self, error: AuthError, headers: &HeaderMap) -> Refusal {
        let mut refusal = error.clone().refusal();
        if let Ok(Some((_, token))) = self.carriers.find(headers)
            && let Ok(token) = Jwt::parse(token)
        {
            let found = diagnosis::diagnose(&error, &token, &self.issuers, now());
            refusal = refusal.with_detail(found.map(|found| format!("{error}: {found}")));
            if error == AuthError::Issuer {
                let seen = diagnosis::member("iss", token.claims.get("iss"));
                refusal.message = format!("{error}: {seen}");
            }
        }
        refusal
    }

    /// Like `authenticate`, but reads only the `Authorization` header.
    pub async fn authenticate_bearer(
        &self,
        headers: &HeaderMap,
    ) -> Result<Option<Arc<Identity>>, AuthError> {
        match bearer_token(headers)? {
            Some(token) => Ok(Some(self.verify_cached(token, now).await?.identity)),
            None => Ok(None),
        }
    }

    /// The identity that a valid token with these claims would give. With no `iss`, the first
    /// issuer is used.
    pub fn identity_from_claims(&self, claims: Document) -> Result<Identity, String> {
        let iss = claims.get("iss").and_then(Value::as_str);
        let profile = self
            .profiles()
            .find(|profile| iss.is_none() || profile.has_name(iss))
            .ok_or_else(|| {
                let found = diagnosis::unknown_issuer(&claims, &self.issuers);
                format!("{}: {found}", AuthError::Issuer)
            })?;
        (self.identity(profile, Lifetime::ENDLESS, claims)).map_err(|error| error.to_string())
    }

    /// The headers in which `authenticate` looks for a token, as a value for `Vary`.
    pub fn token_headers(&self) -> &HeaderValue {
        &self.carriers.vary
    }

    pub fn may_hold_token(&self, header: &HeaderName) -> bool {
        self.carriers.may_hold_token(header)
    }

    /// Removes every place where `authenticate` looks for a token.
    pub fn remove_token(&self, headers: &mut HeaderMap) {
        self.carriers.remove(headers);
    }

    /// The same issuers, each with the keys that `renew` gives it, or else with those that it has.
    pub fn with_keys(&self, renew: impl Fn(&TokenProfile) -> Option<Arc<KeySource>>) -> Self {
        let renewed = |issuer: &Issuer| Issuer {
            profile: issuer.profile.clone(),
            keys: renew(&issuer.profile).unwrap_or_else(|| Arc::clone(&issuer.keys)),
        };
        Self::new(self.issuers.iter().map(renewed).collect())
    }

    /// Takes over the keys that `old` has fetched from the same providers. Call it before `start`.
    pub fn inherit(&self, old: &Self) {
        for remote in self.remotes() {
            old.remotes().for_each(|old| remote.inherit(old));
        }
    }

    /// Keeps keys fresh from the current runtime. Otherwise the first token to need them does so.
    pub fn start(&self) {
        self.remotes().for_each(RemoteKeys::start);
    }

    /// Whether every issuer has keys. An outage does not take them away.
    pub fn keys_loaded(&self) -> bool {
        self.remotes().all(RemoteKeys::is_loaded)
    }

    pub fn multi_tenant(&self) -> bool {
        self.profiles().any(|it| it.claims.tenant.is_some())
    }

    /// The values that `Identity::issuer` can have.
    pub fn names(&self) -> Vec<&str> {
        self.profiles().map(TokenProfile::name).collect()
    }

    pub fn profiles(&self) -> impl Iterator<Item = &TokenProfile> {
        self.issuers.iter().map(|issuer| &issuer.profile)
    }

    /// Two issuers whose users would be one caller if their ids were equal, where `id_prefix` does
    /// not say that this is intended.
    pub fn sharing_ids(&self) -> Option<[&str; 2]> {
        let silent = self.profiles().find(|it| it.id_prefix.is_none())?;
        let mut bare = self.profiles().filter(|it| it.prefix().is_empty());
        let other = bare.find(|other| other.name() != silent.name())?;
        Some([silent.name(), other.name()])
    }

    async fn verify_cached(
        &self,
        token: &[u8],
        now: impl Fn() -> Duration,
    ) -> Result<Verified, AuthError> {
        let has_same_keys = |cached: &Verified| {
            (self.issuers.get(cached.issuer))
                .is_some_and(|issuer| issuer.keys.version() == cached.keys_version)
        };
        if let Some(cached) = self.verified.get(token).filter(has_same_keys) {
            return cached.lifetime.check(now()).map(|()| cached);
        }
        // Boxed, so that the state of this rare path is no part of every request's future.
        let verified = Box::pin(self.verify(token)).await?;
        verified.lifetime.check(now())?;
        self.verified.insert(token.into(), verified.clone());
        Ok(verified)
    }

    async fn verify(&self, token: &[u8]) -> Result<Verified, AuthError> {
        let token = Jwt::parse(token)?;
        let (issuer, Issuer { profile, keys }) = self.issuer_of(&token)?;
        let keys_version = keys.verify(&token).await?;
        (profile.claims).check_audience(&token.claims, &profile.audiences)?;
        profile.check_type(&token)?;
        if logout::is_logout(&token.claims) {
            return Err(AuthError::Logout);
        }
        let lifetime = profile.lifetime(&token.claims)?;
        let identity = self.identity(profile, lifetime, token.claims)?;
        Ok(Verified {
            identity: Arc::new(identity),
            lifetime,
            issuer,
            keys_version,
        })
    }

    /// `iss` only picks among the configured issuers; nothing in a token says where keys are.
    fn issuer_of(&self, token: &Jwt<'_>) -> Result<(usize, &Issuer), AuthError> {
        let iss = token.claims.get("iss").and_then(Value::as_str);
        (self.issuers.iter().enumerate())
            .find(|(_, issuer)| issuer.profile.has_name(iss))
            .ok_or(AuthError::Issuer)
    }

    fn identity(
        &self,
        profile: &TokenProfile,
        lifetime: Lifetime,
        claims: Document,
    ) -> Result<Identity, AuthError> {
        if profile.split_roles.is_none() && profile.claims.has_roles_to_split(&claims) {
            profile.split_warning.get_or_init(|| {
                tracing::warn!(
                    "a token of issuer `{}` has its roles in one string, which is split at spaces \
                     and commas; set `split_roles = false` on the issuer if that is one role's \
                     name, or `split_roles = true` if it is a list",
                    profile.name()
                );
            });
        }
        let splits = profile.split_roles.unwrap_or(true);
        let mut identity = (profile.claims).identity(profile.name(), lifetime, claims, splits)?;
        let own = profile.prefix();
        for id in identity.id.iter_mut().chain(&mut identity.actor) {
            id.insert_str(0, own);
            let mut prefixes = self.profiles().map(TokenProfile::prefix);
            if prefixes.any(|other| other.len() > own.len() && id.starts_with(other)) {
                return Err(AuthError::ForeignId);
            }
        }
        Ok(identity)
    }

    fn remotes(&self) -> impl Iterator<Item = &RemoteKeys> {
        self.issuers
            .iter()
            .filter_map(|issuer| match &*issuer.keys {
                KeySource::Fixed(_) | KeySource::Withdrawn => None,
                KeySource::Remote(remote) => Some(remote),
            })
    }
}

/// A clock set before 1970 makes every token look expired.
fn now() -> Duration {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or(Duration::MAX)
}

/// Leaves the cache out, as its keys are tokens.
impl fmt::Debug for Issuers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.issuers).finish()
    }
}
