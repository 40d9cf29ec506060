//! Takes a compact JWS apart (RFC 7515 section 7.1). Nothing in it is trusted yet.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm;
use serde_json::Value;

use super::AuthError;
use crate::document::{Document, Syntax, parse_json};

const MAX_DEPTH: usize = 32;

pub(super) struct Jwt<'a> {
    pub algorithm: Algorithm,
    pub key_id: Option<String>,
    pub claims: Document,
    /// The header and the claims as sent, which is what the signature covers.
    pub signed: &'a str,
    pub signature: &'a str,
}

impl<'a> Jwt<'a> {
    pub fn parse(text: &'a str) -> Result<Self, AuthError> {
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
        let algorithm = (header.get("alg").and_then(Value::as_str))
            .and_then(|name| name.parse().ok())
            .ok_or(AuthError::Algorithm)?;
        let key_id = match header.get("kid") {
            None | Some(Value::Null) => None,
            Some(Value::String(id)) => Some(id.clone()),
            Some(_) => return Err(AuthError::Malformed("its `kid` is not a string")),
        };
        let claims = object(claims).ok_or(AuthError::Malformed("its claims cannot be read"))?;
        Ok(Self {
            algorithm,
            key_id,
            claims,
            signed,
            signature,
        })
    }
}

fn object(part: &str) -> Option<Document> {
    match parse_json(
        &URL_SAFE_NO_PAD.decode(part).ok()?,
        Syntax::Strict,
        MAX_DEPTH,
    ) {
        Ok(Value::Object(object)) => Some(object),
        _ => None,
    }
}
