//! Tokens are signed here with `aws-lc-rs` directly, by keys made for the run.

mod key_choice;
mod remote;
mod tokens;

use std::sync::LazyLock;

use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as sig, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use aws_lc_rs::{hmac, rsa};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use futures_util::FutureExt;
use http::header::AUTHORIZATION;
use serde_json::json;

use super::*;

const SECRET: &str = "0123456789abcdef0123456789abcdef";
const NOW: Duration = Duration::from_secs(1000);

static RSA: LazyLock<RsaKeyPair> =
    LazyLock::new(|| RsaKeyPair::generate(rsa::KeySize::Rsa2048).unwrap());
static P256: LazyLock<EcdsaKeyPair> =
    LazyLock::new(|| EcdsaKeyPair::generate(&sig::ECDSA_P256_SHA256_FIXED_SIGNING).unwrap());
static P384: LazyLock<EcdsaKeyPair> =
    LazyLock::new(|| EcdsaKeyPair::generate(&sig::ECDSA_P384_SHA384_FIXED_SIGNING).unwrap());
static P521: LazyLock<EcdsaKeyPair> =
    LazyLock::new(|| EcdsaKeyPair::generate(&sig::ECDSA_P521_SHA512_FIXED_SIGNING).unwrap());
static ED: LazyLock<Ed25519KeyPair> = LazyLock::new(|| Ed25519KeyPair::generate().unwrap());

fn trusting(keys: KeySet, profile: TokenProfile) -> Issuers {
    let keys = KeySource::Fixed(keys);
    Issuers::new(vec![Issuer {
        profile,
        keys: keys.into(),
    }])
}

impl Issuers {
    /// With fixed keys, nothing waits.
    fn identify(&self, token: &str, now: Duration) -> Result<Arc<Identity>, AuthError> {
        let verified = self.verify_cached(token.as_bytes(), || now).now_or_never();
        verified.unwrap().map(|verified| verified.identity)
    }
}

fn secret() -> KeySet {
    KeySet::from_secret(&Secret::new(SECRET.to_owned()).unwrap()).unwrap()
}

fn key_set(keys: Value) -> Result<KeySet, KeyError> {
    KeySet::from_jwks(&json!({ "keys": keys }).to_string())
}

fn hs256(claims: Value) -> String {
    token(json!({"alg": "HS256"}), claims)
}

/// Good at `NOW`, unless `claims` says otherwise.
fn token(header: Value, claims: Value) -> String {
    let claims = merged(json!({"exp": 2000}), claims);
    let signed = format!(
        "{}.{}",
        encode(header.to_string()),
        encode(claims.to_string())
    );
    let (message, random) = (signed.as_bytes(), SystemRandom::new());
    let mac = |hash| {
        encode(hmac::sign(
            &hmac::Key::new(hash, SECRET.as_bytes()),
            message,
        ))
    };
    let rsa = |padding: &'static dyn sig::RsaEncoding| {
        let mut signature = vec![0; RSA.public_modulus_len()];
        RSA.sign(padding, &random, message, &mut signature).unwrap();
        encode(signature)
    };
    let signature = match header["alg"].as_str().unwrap() {
        "HS256" => mac(hmac::HMAC_SHA256),
        "HS384" => mac(hmac::HMAC_SHA384),
        "HS512" => mac(hmac::HMAC_SHA512),
        "RS256" => rsa(&sig::RSA_PKCS1_SHA256),
        "RS384" => rsa(&sig::RSA_PKCS1_SHA384),
        "RS512" => rsa(&sig::RSA_PKCS1_SHA512),
        "PS256" => rsa(&sig::RSA_PSS_SHA256),
        "PS384" => rsa(&sig::RSA_PSS_SHA384),
        "PS512" => rsa(&sig::RSA_PSS_SHA512),
        "ES256" => encode(P256.sign(&random, message).unwrap()),
        "ES384" => encode(P384.sign(&random, message).unwrap()),
        "ES512" => encode(P521.sign(&random, message).unwrap()),
        _ => encode(ED.sign(message)),
    };
    format!("{signed}.{signature}")
}

fn pem(algorithm: &str) -> String {
    let der: PublicKeyX509Der = match algorithm {
        "RS256" => RSA.public_key().as_der(),
        "ES256" => P256.public_key().as_der(),
        "ES384" => P384.public_key().as_der(),
        "ES512" => P521.public_key().as_der(),
        _ => ED.public_key().as_der(),
    }
    .unwrap();
    armour("PUBLIC KEY", der.as_ref())
}

fn armour(label: &str, der: &[u8]) -> String {
    format!(
        "-----BEGIN {label}-----\n{}\n-----END {label}-----\n",
        STANDARD.encode(der)
    )
}

fn jwk(algorithm: &str, members: Value) -> Value {
    let curve = |name, pair: &EcdsaKeyPair| {
        let point = &pair.public_key().as_ref()[1..];
        let (x, y) = point.split_at(point.len() / 2);
        json!({"kty": "EC", "crv": name, "x": encode(x), "y": encode(y)})
    };
    let key = match algorithm {
        "RS256" => {
            let signed_modulus = [
                &[0],
                RSA.public_key().modulus().big_endian_without_leading_zero(),
            ]
            .concat();
            json!({"kty": "RSA", "n": encode(signed_modulus), "e": "AQAB"})
        }
        "ES256" => curve("P-256", &P256),
        "ES384" => curve("P-384", &P384),
        "ES512" => curve("P-521", &P521),
        _ => json!({"kty": "OKP", "crv": "Ed25519", "x": encode(ED.public_key())}),
    };
    merged(key, members)
}

/// Null removes a member.
fn merged(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    base
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

fn strings(names: &[&str]) -> Vec<String> {
    names.iter().map(|name| (*name).to_owned()).collect()
}
