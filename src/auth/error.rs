//! Why a request's credentials were refused.

use http::HeaderName;

use crate::refusal::{Cause, Refusal};

/// No message holds any part of the token.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AuthError {
    #[error("the request has more than one Authorization header")]
    RepeatedHeader,
    #[error("the request has two different tokens, one of them in `{0}`; send one")]
    TwoTokens(HeaderName),
    #[error("the Authorization header must be `Bearer` and a token")]
    NotBearer,
    #[error("the token is not a signed JWT: {0}")]
    Malformed(&'static str),
    #[error("the token has a `crit` header, and no extension is supported")]
    Critical,
    #[error("the token's issuer is missing or not trusted")]
    Issuer,
    #[error("the token's issuer is not trusted in this header or cookie")]
    Carrier,
    #[error("the token's algorithm is not one that its issuer's keys allow")]
    Algorithm,
    #[error("the token's `kid` names no key of its issuer")]
    UnknownKey,
    #[error("the token's signature is wrong")]
    Signature,
    #[error("the token is not meant for this audience")]
    Audience,
    #[error("the token is not of the required type; send an access token")]
    Type,
    #[error("the token has no `exp` claim")]
    NoExpiry,
    #[error("the token has expired")]
    Expired,
    #[error("the token has been revoked; sign in again")]
    Revoked,
    #[error("the token has no `iat`, or lasts longer than the `max_token_seconds` of its issuer")]
    TooLong,
    #[error("the token is a logout token; send an access token")]
    Logout,
    #[error("the token is no logout token: {0}")]
    NotLogout(&'static str),
    #[error("the token is not valid yet")]
    NotYetValid,
    #[error("the token's {claim} claim must be {expected}")]
    Claim {
        claim: &'static str,
        expected: &'static str,
    },
    #[error("the token's id starts with another issuer's `id_prefix`")]
    ForeignId,
    #[error("the request has more than one token cookie")]
    RepeatedCookie,
    #[error(
        "the token is in a cookie, and nothing shows that the request comes from a trusted origin"
    )]
    CrossSite,
    #[error("the keys of the token's issuer could not be fetched yet")]
    KeysUnavailable,
}

impl AuthError {
    pub fn refusal(self) -> Refusal {
        let cause = match self {
            Self::CrossSite => Cause::CrossSite,
            Self::KeysUnavailable => Cause::KeysUnavailable,
            _ => Cause::BadToken,
        };
        cause.because(self)
    }
}
