//! One party whose tokens the gateway trusts.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::{AuthError, ClaimPaths, Jwt, KeySet, RemoteKeys, TokenCookie};
use crate::source::ValuePath;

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
    pub claims: ClaimPaths,
    /// Goes before each of its ids, to tell them from another issuer's.
    pub id_prefix: Option<String>,
    /// How far its clock may be from ours.
    pub leeway: Duration,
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

    pub(super) fn prefix(&self) -> &str {
        self.id_prefix.as_deref().unwrap_or_default()
    }

    pub(super) fn has_name(&self, iss: Option<&str>) -> bool {
        self.names.is_empty() || self.names.iter().any(|name| Some(name.as_str()) == iss)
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

    /// Gives the version of the keys that found the signature good.
    pub(super) async fn verify(&self, token: &Jwt<'_>) -> Result<u64, AuthError> {
        match self {
            Self::Fixed(keys) => keys.verify(token).map(|()| self.version()),
            Self::Remote(remote) => remote.verify(token).await,
            Self::Withdrawn => Err(AuthError::Issuer),
        }
    }
}
