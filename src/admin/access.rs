//! Who may call what. Only a token's own claims make a root, so no change to the stored policy can
//! create one.
//!
//! A handler takes a [`Root`], an [`AnyRoot`], or a bare [`AdminCall`] and checks for itself.

use axum::extract::FromRequestParts;
use http::request::Parts;
use serde_json::Value;

use super::call::{AdminCall, AdminLevel, check_not_in_file};
use super::error::ApiError;
use crate::policy::{Catalog, Edit, Policy, Record, RecordKey, RecordKind};

pub(super) const TENANT: &str = "tenant_Id";
pub(super) const OWN_TENANT_ONLY: &str = "a tenant's root manages only that tenant's permissions";

/// A call by a root with no tenant.
pub(super) struct Root(pub AdminCall);

/// A call by any root.
pub(super) struct AnyRoot(pub AdminCall);

impl AdminCall {
    /// The one tenant that a root is confined to.
    pub fn tenant(&self) -> Option<&Value> {
        match &self.level {
            AdminLevel::TenantRoot(tenant) => Some(tenant),
            AdminLevel::Root | AdminLevel::User => None,
        }
    }

    /// Whether the caller may know of a record: a tenant's root knows only its tenant's permissions.
    pub fn sees(&self, record: &Record) -> bool {
        self.tenant().is_none_or(|own| {
            record.key.kind == RecordKind::Permissions && record.body.get(TENANT) == Some(own)
        })
    }

    /// Another tenant's permission is like one that does not exist.
    pub fn find<'a>(&self, catalog: &'a Catalog, key: &RecordKey) -> Option<&'a Record> {
        catalog.get(key).filter(|record| self.sees(record))
    }

    /// For a key that the caller chose, which another tenant or a file may have taken.
    pub fn check_may_overwrite(&self, catalog: &Catalog, key: &RecordKey) -> Result<(), ApiError> {
        match catalog.get(key).is_some_and(|record| !self.sees(record)) {
            true => Err(ApiError::conflict(format!("The id of `{key}` is taken"))),
            false => check_not_in_file(catalog, key),
        }
    }

    /// Whether the key names the token's bearer. For a runnable, that is the runnable and not the
    /// user who triggered it.
    pub fn is_self(&self, key: &RecordKey) -> bool {
        let identity = &self.identity;
        identity.issuer == key.issuer
            && identity.actor.as_ref().or(identity.id.as_ref()) == Some(&key.id)
    }

    pub fn check_may_read(&self, user: &RecordKey) -> Result<(), ApiError> {
        match self.level == AdminLevel::Root || self.is_self(user) {
            true => Ok(()),
            false => Err(ApiError::forbidden(
                "only a root may ask about somebody else",
            )),
        }
    }

    /// Checks the right to see or change another account's roles.
    pub fn check_may_manage(&self, policy: &Policy, user: &RecordKey) -> Result<(), ApiError> {
        let reason = match self.level {
            AdminLevel::Root => return Ok(()),
            AdminLevel::TenantRoot(_) => OWN_TENANT_ONLY,
            AdminLevel::User if user.kind != RecordKind::Users => "only a root may change a tool",
            // Giving up a role can raise one's rights too, as it may hold a deny.
            AdminLevel::User if self.is_self(user) => "nobody may change their own roles",
            AdminLevel::User if user.issuer != self.identity.issuer => {
                "the user is another issuer's"
            }
            AdminLevel::User
                if !policy.may_write_user(&self.caller(policy), &user.id, self.now) =>
            {
                "this needs `write` on `/models/users/*` for this user"
            }
            AdminLevel::User => return Ok(()),
        };
        Err(ApiError::forbidden(reason))
    }

    /// A tool cannot be a root, so a root that created a tool with its own id would lock itself
    /// out.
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
        match self.level == AdminLevel::Root || policy.may_assign(&self.caller(policy), role) {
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
        let AnyRoot(call) = AnyRoot::from_request_parts(parts, state).await?;
        match call.level {
            AdminLevel::Root => Ok(Self(call)),
            _ => Err(ApiError::forbidden(OWN_TENANT_ONLY)),
        }
    }
}

impl<S: Sync> FromRequestParts<S> for AnyRoot {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let call = AdminCall::from_request_parts(parts, state).await?;
        match call.level {
            AdminLevel::Root | AdminLevel::TenantRoot(_) => Ok(Self(call)),
            AdminLevel::User => Err(ApiError::forbidden("this needs the root role")),
        }
    }
}
