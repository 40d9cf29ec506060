//! Logout tokens (OpenID Connect Back-Channel Logout 1.0, section 2.6).

use serde_json::Value;

use super::claims::{ClaimPaths, name};
use super::{AuthError, Issuers, Jwt, MAX_LEEWAY_SECONDS, now};
use crate::document::Document;

const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

/// What a verified logout token says.
pub struct Logout {
    pub issuer: String,
    pub jti: String,
    pub sid: Option<String>,
    pub sub: Option<String>,
    /// By the provider's clock, in milliseconds since 1970.
    pub time: i64,
    /// When every token that was issued until then has expired.
    pub tokens_expire: i64,
}

pub(super) fn is_logout(claims: &Document) -> bool {
    (claims.get("events").and_then(|it| it.get(EVENT))).is_some_and(Value::is_object)
}

impl Issuers {
    /// Its `exp` is not checked. A logout that comes late, or again, covers only the tokens that
    /// were issued before it, and to refuse it would leave those valid.
    pub async fn verify_logout(&self, token: &[u8]) -> Result<Logout, AuthError> {
        let token = Jwt::parse(token)?;
        let (claims, not_logout) = (&token.claims, AuthError::NotLogout);
        let (_, issuer) = self.issuer_of(&token)?;
        let profile = &issuer.profile;
        if profile.logout_audiences.is_empty() {
            return Err(not_logout("its issuer has no `logout_audience`"));
        }
        issuer.keys.verify(&token).await?;
        ClaimPaths::default().check_audience(claims, &profile.logout_audiences)?;
        if !is_logout(claims) || claims.contains_key("nonce") {
            return Err(not_logout("it needs the logout event, and no `nonce`"));
        }
        let text = |claim| claims.get(claim).and_then(name).filter(|it| !it.is_empty());
        let (sid, sub) = (text("sid"), text("sub"));
        if sid.is_none() && sub.is_none() {
            return Err(not_logout("it has neither `sid` nor `sub`"));
        }
        let seconds = claims.get("iat").and_then(Value::as_f64);
        let seconds = seconds.ok_or(not_logout("it has no `iat`"))?;
        if seconds > now().as_secs_f64() + MAX_LEEWAY_SECONDS as f64 {
            return Err(AuthError::NotYetValid);
        }
        let time = (seconds * 1000.0) as i64;
        Ok(Logout {
            issuer: profile.name().to_owned(),
            jti: text("jti").ok_or(not_logout("it has no `jti`"))?,
            sid,
            sub,
            time,
            tokens_expire: (profile.latest_expiry(time))
                .ok_or(not_logout("its issuer has no `max_token_seconds`"))?,
        })
    }
}
