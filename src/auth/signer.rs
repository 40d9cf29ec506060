//! Signs development tokens with an issuer's shared secret.

use std::time::Duration;

use jsonwebtoken::{EncodingKey, Header};

use super::{Algorithm, KeySet, Secret, TokenProfile, now, set_claim};
use crate::document::Document;

#[derive(Debug)]
pub struct Signer {
    profile: TokenProfile,
    algorithm: jsonwebtoken::Algorithm,
    secret: Secret,
}

#[derive(Debug, thiserror::Error)]
pub enum SignError {
    #[error("the issuer has no `tenant_claim`, so its tokens cannot name a tenant")]
    NoTenantClaim,
    #[error("the claim `{0}` would have to be both a value and an object")]
    Clash(String),
    #[error("cannot sign the token: {0}")]
    Crypto(#[from] jsonwebtoken::errors::Error),
}

impl Signer {
    /// `secret` is the one that `keys` were made from.
    pub fn new(profile: TokenProfile, keys: &KeySet, secret: Secret) -> Self {
        let algorithm = match keys.algorithms().next() {
            Some(Algorithm::Common(first)) => first,
            _ => jsonwebtoken::Algorithm::default(),
        };
        Self {
            profile,
            algorithm,
            secret,
        }
    }

    /// A token that the issuer accepts for `ttl`. A claim in `extra` replaces one of the same name.
    pub fn sign(
        &self,
        sub: &str,
        roles: &[String],
        tenant: Option<&str>,
        extra: Document,
        ttl: Duration,
    ) -> Result<String, SignError> {
        let (profile, paths) = (&self.profile, &self.profile.claims);
        let (mut header, mut claims) = (Header::new(self.algorithm), Document::new());
        let put =
            |claims: &mut _, path, value| set_claim(claims, path, value).map_err(SignError::Clash);
        if let Some(name) = profile.names.first() {
            claims.insert("iss".to_owned(), name.as_str().into());
        }
        if let Some(audience) = profile.audiences.first() {
            put(&mut claims, &paths.audience, audience.as_str().into())?;
        }
        match (profile.token_types.first(), &paths.token_type) {
            (Some(name), Some(path)) => put(&mut claims, path, name.as_str().into())?,
            (Some(name), None) => header.typ = Some(name.clone()),
            (None, _) => {}
        }
        let issued = now();
        let expires = issued.saturating_add(ttl);
        claims.insert("iat".to_owned(), issued.as_secs().into());
        claims.insert("exp".to_owned(), expires.as_secs().into());
        // So that it can be revoked alone.
        let id = format!("{:032x}", fastrand::u128(..));
        claims.insert("jti".to_owned(), id.into());
        put(&mut claims, &paths.id, sub.into())?;
        put(&mut claims, &paths.roles, roles.into())?;
        if let Some(tenant) = tenant {
            let path = paths.tenant.as_ref().ok_or(SignError::NoTenantClaim)?;
            put(&mut claims, path, tenant.into())?;
        }
        claims.extend(extra);
        let key = EncodingKey::from_secret(self.secret.as_bytes())?;
        Ok(jsonwebtoken::encode(&header, &claims, &key)?)
    }
}
