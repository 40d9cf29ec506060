//! Takes a compact JWS apart (RFC 7515 section 7.1). Nothing in it is trusted yet.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

use super::{Algorithm, AuthError};
use crate::document::{Document, Syntax, parse_json};

const MAX_DEPTH: usize = 32;

pub(super) struct Jwt<'a> {
    /// `None` if the header names none that is known.
    pub algorithm: Option<Algorithm>,
    pub key_id: Option<String>,
    pub header: Document,
    pub claims: Document,
    /// The header and the claims as sent, which is what the signature covers.
    pub signed: &'a str,
    /// Without padding.
    pub signature: &'a str,
}

impl<'a> Jwt<'a> {
    /// Each part may be padded with `=`, as by Amazon's load balancers.
    pub fn parse(token: &'a [u8]) -> Result<Self, AuthError> {
        let text = str::from_utf8(token).map_err(|_| AuthError::Malformed("it is not text"))?;
        let parts = || {
            let (signed, signature) = text.rsplit_once('.')?;
            let (header, claims) = signed.split_once('.')?;
            (!claims.contains('.')).then_some((header, claims, signed, signature))
        };
        let (header, claims, signed, signature) =
            parts().ok_or(AuthError::Malformed("it must have three parts"))?;
        let header = object(header).ok_or(AuthError::Malformed("its header cannot be read"))?;
        if header.contains_key("crit") {
            return Err(AuthError::Critical);
        }
        let algorithm = (header.get("alg").and_then(Value::as_str)).and_then(Algorithm::named);
        let key_id = match header.get("kid") {
            None | Some(Value::Null) => None,
            Some(Value::String(id)) => Some(id.clone()),
            Some(_) => return Err(AuthError::Malformed("its `kid` is not a string")),
        };
        let claims = object(claims).ok_or(AuthError::Malformed("its claims cannot be read"))?;
        Ok(Self {
            algorithm,
            key_id,
            header,
            claims,
            signed,
            signature: unpadded(signature),
        })
    }
}

/// What a token says of itself, which nobody vouches for.
pub fn unverified_claims(token: &[u8]) -> Result<Document, AuthError> {
    Ok(Jwt::parse(token)?.claims)
}

/// Padding of the wrong length is left, and then fails to decode.
fn unpadded(part: &str) -> &str {
    let bare = part.trim_end_matches('=');
    match bare.len().next_multiple_of(4) == part.len() {
        true => bare,
        false => part,
    }
}

fn object(part: &str) -> Option<Document> {
    match parse_json(
        &URL_SAFE_NO_PAD.decode(unpadded(part)).ok()?,
        Syntax::Strict,
        MAX_DEPTH,
    ) {
        Ok(Value::Object(object)) => Some(object),
        _ => None,
    }
}
