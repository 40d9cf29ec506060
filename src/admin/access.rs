//! Who may call what. A root is made by its token alone, never by anything stored, so no change to
//! the policy can make one.
//!
//! A handler takes a [`Root`], a [`Manager`], or a bare [`Call`] and checks for itself.

use axum::extract::FromRequestParts;
use http::request::Parts;
use serde_json::Value;

use super::call::{Call, Rank};
use super::error::ApiError;
use crate::policy::{Edit, Policy, RecordKey, RecordKind};

/// A call by a root with no tenant.
pub(super) struct Root(pub Call);

/// A call by any root.
pub(super) struct Manager(pub Call);

impl Call {
    /// The one tenant that a root is confined to.
    pub fn tenant(&self) -> Option<&Value> {
        match &self.rank {
            Rank::TenantRoot(tenant) => Some(tenant),
            Rank::Root | Rank::User => None,
        }
    }

    /// Whether the key names whoever holds the token: for a runnable, not its trigger.
    pub fn is_self(&self, key: &RecordKey) -> bool {
        let identity = &self.identity;
        identity.issuer == key.issuer
            && identity.actor.as_ref().or(identity.id.as_ref()) == Some(&key.id)
    }

    pub fn check_may_read(&self, user: &RecordKey) -> Result<(), ApiError> {
        match self.rank == Rank::Root || self.is_self(user) {
            true => Ok(()),
            false => Err(ApiError::forbidden(
                "only a root may ask about somebody else",
            )),
        }
    }

    /// What it takes to see or change another's roles at all.
    pub fn check_may_manage(&self, policy: &Policy, user: &RecordKey) -> Result<(), ApiError> {
        let objection = match self.rank {
            Rank::Root => return Ok(()),
            Rank::TenantRoot(_) => "a tenant's root manages only that tenant's permissions",
            Rank::User if user.kind != RecordKind::Users => "only a root may change a tool",
            // Giving up a role can raise one's rights too, as it may hold a deny.
            Rank::User if self.is_self(user) => "nobody may change their own roles",
            Rank::User if user.issuer != self.identity.issuer => "the user is another issuer's",
            Rank::User if !policy.may_write_user(&self.caller(policy), &user.id, self.now) => {
                "this needs `write` on `/models/users/*` for this user"
            }
            Rank::User => return Ok(()),
        };
        Err(ApiError::forbidden(objection))
    }

    /// No tool is a root, so a root that made itself one could not undo it.
    pub fn check_stays_root(&self, edits: &[Edit]) -> Result<(), ApiError> {
        let is_own_tool = |(key, body): &Edit| {
            key.kind == RecordKind::Tools && body.is_some() && self.is_self(key)
        };
        match edits.iter().any(is_own_tool) {
            true => Err(ApiError::invalid(
                "a tool with your own id would lock you out",
            )),
            false => Ok(()),
        }
    }

    pub fn check_may_assign(&self, policy: &Policy, role: &str) -> Result<(), ApiError> {
        match self.rank == Rank::Root || policy.may_assign(&self.caller(policy), role) {
            true => Ok(()),
            false => Err(ApiError::forbidden(format!(
                "this needs `write` on `/roles/{role}/assign`"
            ))),
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Root {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let Manager(call) = Manager::from_request_parts(parts, state).await?;
        match call.rank {
            Rank::Root => Ok(Self(call)),
            _ => Err(ApiError::forbidden(
                "a tenant's root manages only that tenant's permissions",
            )),
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Manager {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let call = Call::from_request_parts(parts, state).await?;
        match call.rank {
            Rank::Root | Rank::TenantRoot(_) => Ok(Self(call)),
            Rank::User => Err(ApiError::forbidden("this needs the root role")),
        }
    }
}
