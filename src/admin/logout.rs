//! `POST /backchannel-logout`, by which an OpenID provider revokes a session. The logout token is
//! the request's only credential.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use axum::extract::{Request, State};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;

use super::admission::{on_thread, read};
use super::error::{ApiError, ApiResult, ok};
use super::revocations::without_nulls;
use super::state::Admin;
use crate::auth::{AuthError, Logout};
use crate::clock::{format_time, now_millis};
use crate::dialect::parse_params;
use crate::policy::{RecordKey, RecordKind};
use crate::store::system_actor;

const MAX_BODY: usize = 32 << 10;

pub(super) async fn receive(State(admin): State<Arc<Admin>>, request: Request) -> ApiResult {
    let form = parse_params(&read(request.into_body(), MAX_BODY, None).await?);
    let form = form.map_err(|reason| ApiError::invalid(format!("the form {reason}")))?;
    let (_, token) = (form.iter().find(|(name, _)| name == "logout_token"))
        .ok_or_else(|| ApiError::invalid("the form has no `logout_token`"))?;
    let logout = match admin
        .gateway
        .issuers()
        .verify_logout(token.as_bytes())
        .await
    {
        Ok(logout) => logout,
        Err(error @ AuthError::KeysUnavailable) => return Err(error.refusal().into()),
        Err(error) => return Err(ApiError::invalid(error)),
    };
    if logout.tokens_expire > now_millis() {
        on_thread(Arc::clone(&admin.user_threads), store(admin, logout)).await?;
    }
    ok(json!({}))
}

async fn store(admin: Arc<Admin>, logout: Logout) -> ApiResult<()> {
    // The same token makes the same record, so sending it again changes nothing.
    let hash = digest(
        &SHA256,
        json!([logout.issuer, logout.jti]).to_string().as_bytes(),
    );
    let id = format!("logout-{}", URL_SAFE_NO_PAD.encode(hash));
    let record = without_nulls(json!({
        "_id": id,
        "sid": logout.sid,
        "sub": logout.sub,
        "issuer": logout.issuer,
        "issued_until": format_time(logout.time),
        "until": format_time(logout.tokens_expire),
        "reason": "back-channel logout",
        "created_at": format_time(logout.time),
    }));
    let edits = vec![(RecordKey::new(RecordKind::Revocations, id), Some(record))];
    let actor = system_actor("docgate:logout", &logout.issuer);
    (admin.live.write(&actor, |_| Ok((edits.clone().into(), ())))).await
}
