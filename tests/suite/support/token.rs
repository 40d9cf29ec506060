//! Tokens that the usual test configuration accepts.

use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};

pub const ISSUER: &str = "https://id.test";
pub const SECRET: &str = "a-test-secret-of-sixty-four-bytes-which-is-enough-even-for-HS512";

/// A token for `ann`, who has the role `user`.
pub fn ann() -> String {
    user("ann", &["user"])
}

/// A token for the user `id` with these roles.
pub fn user(id: &str, roles: &[&str]) -> String {
    token(json!({"sub": id, "roles": roles}))
}

/// Signs the claims with HS256, after adding `iss` and `exp` where they are missing.
pub fn token(mut claims: Value) -> String {
    let map = claims.as_object_mut().expect("claims are an object");
    map.entry("iss").or_insert(ISSUER.into());
    map.entry("exp")
        .or_insert((jsonwebtoken::get_current_timestamp() + 24 * 3600).into());
    let key = EncodingKey::from_secret(SECRET.as_bytes()).unwrap();
    jsonwebtoken::encode(&Header::default(), &claims, &key).unwrap()
}
