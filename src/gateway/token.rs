//! Verifies a request's token, and refuses one that has been revoked.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::poll_immediate;
use http::HeaderMap;

use super::inbound::RawRequest;
use super::snapshot::Snapshot;
use crate::auth::AuthError;
use crate::document::Identity;
use crate::net::usage::AWAITING_KEYS;
use crate::policy::Policy;
use crate::refusal::Refusal;

pub(super) async fn verify_token(
    snapshot: &Snapshot,
    request: &RawRequest,
    headers: &HeaderMap,
) -> Result<Option<Arc<Identity>>, Refusal> {
    let mut identity = pin!(snapshot.issuers.authenticate(&request.head.method, headers));
    let verified = match poll_immediate(&mut identity).await {
        Some(verified) => verified,
        None => {
            // Anyone can send a token that waits for keys, so these get only a quarter of
            // `limits.requests`.
            let _waiting = (AWAITING_KEYS.enter(snapshot.limits.requests.div_ceil(4)))
                .ok_or_else(|| AuthError::KeysUnavailable.refusal())?;
            identity.await
        }
    };
    let identity = verified.map_err(|error| snapshot.issuers.refusal(error, headers))?;
    if let Some(token) = &identity {
        refuse_revoked(&snapshot.policy, token, request.now)?;
    }
    Ok(identity)
}

pub fn refuse_revoked(policy: &Policy, token: &Identity, now: i64) -> Result<(), Refusal> {
    let Some(revocation) = policy.revocation_of(token, now) else {
        return Ok(());
    };
    let (id, user) = (&revocation.id, token.id.as_deref().unwrap_or_default());
    let detail = format!("the token of {user:?} has been revoked, by `revocations/{id}`");
    Err(AuthError::Revoked.refusal().with_detail(Some(detail)))
}
