//! Keys made for the run, and tokens signed without the library that the gateway verifies with.

use std::sync::{Arc, LazyLock};

use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as sig, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use aws_lc_rs::{hmac, rsa};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};

pub enum Key {
    Secret(String),
    Rsa(Arc<RsaKeyPair>),
    Curve(&'static str, EcdsaKeyPair),
    Edwards(Ed25519KeyPair),
}

impl Key {
    pub fn rsa() -> Self {
        Self::Rsa(rsa_pair())
    }

    /// One key of each type that has a public half. Only the RSA key, which is slow to make, is
    /// the same every time.
    pub fn pairs() -> [Self; 5] {
        static RSA: LazyLock<Arc<RsaKeyPair>> = LazyLock::new(rsa_pair);
        let curve = |name, kind| Self::Curve(name, EcdsaKeyPair::generate(kind).unwrap());
        [
            Self::Rsa(RSA.clone()),
            curve("P-256", &sig::ECDSA_P256_SHA256_FIXED_SIGNING),
            curve("P-384", &sig::ECDSA_P384_SHA384_FIXED_SIGNING),
            curve("P-521", &sig::ECDSA_P521_SHA512_FIXED_SIGNING),
            Self::Edwards(Ed25519KeyPair::generate().unwrap()),
        ]
    }

    pub fn algorithms(&self) -> &'static [&'static str] {
        match self {
            Self::Secret(_) => &["HS256", "HS384", "HS512"],
            Self::Rsa(_) => &["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"],
            Self::Curve("P-256", _) => &["ES256"],
            Self::Curve("P-384", _) => &["ES384"],
            Self::Curve(..) => &["ES512"],
            Self::Edwards(_) => &["EdDSA", "Ed25519"],
        }
    }

    /// `claims` is a JSON value, or text that is signed as it is.
    pub fn sign(&self, header: Value, claims: impl ToString) -> String {
        let parts = [header.to_string(), claims.to_string()].map(encode);
        self.sign_encoded(header["alg"].as_str().unwrap(), &parts.join("."))
    }

    pub fn sign_encoded(&self, algorithm: &str, signed: &str) -> String {
        let (message, random) = (signed.as_bytes(), SystemRandom::new());
        let signature = match self {
            Self::Secret(secret) => {
                let hash = match algorithm {
                    "HS384" => hmac::HMAC_SHA384,
                    "HS512" => hmac::HMAC_SHA512,
                    _ => hmac::HMAC_SHA256,
                };
                let key = hmac::Key::new(hash, secret.as_bytes());
                encode(hmac::sign(&key, message))
            }
            Self::Rsa(pair) => {
                let padding: &dyn sig::RsaEncoding = match algorithm {
                    "RS384" => &sig::RSA_PKCS1_SHA384,
                    "RS512" => &sig::RSA_PKCS1_SHA512,
                    "PS256" => &sig::RSA_PSS_SHA256,
                    "PS384" => &sig::RSA_PSS_SHA384,
                    "PS512" => &sig::RSA_PSS_SHA512,
                    _ => &sig::RSA_PKCS1_SHA256,
                };
                let mut signature = vec![0; pair.public_modulus_len()];
                (pair.sign(padding, &random, message, &mut signature)).unwrap();
                encode(signature)
            }
            Self::Curve(_, pair) => encode(pair.sign(&random, message).unwrap()),
            Self::Edwards(pair) => encode(pair.sign(message)),
        };
        format!("{signed}.{signature}")
    }

    pub fn pem(&self) -> String {
        let der: Result<PublicKeyX509Der, _> = match self {
            Self::Secret(_) => panic!("a secret has no public half"),
            Self::Rsa(pair) => pair.public_key().as_der(),
            Self::Curve(_, pair) => pair.public_key().as_der(),
            Self::Edwards(pair) => pair.public_key().as_der(),
        };
        let text = STANDARD.encode(der.unwrap().as_ref());
        format!("-----BEGIN PUBLIC KEY-----\n{text}\n-----END PUBLIC KEY-----\n")
    }

    /// Its `kid` is its first algorithm.
    pub fn jwk(&self) -> Value {
        let mut jwk = match self {
            Self::Secret(secret) => json!({"kty": "oct", "k": encode(secret)}),
            Self::Rsa(pair) => {
                let modulus = pair.public_key().modulus();
                let n = encode(modulus.big_endian_without_leading_zero());
                json!({"kty": "RSA", "n": n, "e": "AQAB"})
            }
            Self::Curve(name, pair) => {
                let point = &pair.public_key().as_ref()[1..];
                let (x, y) = point.split_at(point.len() / 2);
                json!({"kty": "EC", "crv": name, "x": encode(x), "y": encode(y)})
            }
            Self::Edwards(pair) => {
                json!({"kty": "OKP", "crv": "Ed25519", "x": encode(pair.public_key())})
            }
        };
        jwk["kid"] = self.algorithms()[0].into();
        jwk
    }
}

fn rsa_pair() -> Arc<RsaKeyPair> {
    Arc::new(RsaKeyPair::generate(rsa::KeySize::Rsa2048).unwrap())
}

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}
