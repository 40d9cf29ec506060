//! An issuer's keys. The key decides which algorithms it serves; a token only picks among those.

use std::fmt;

use aws_lc_rs::signature::{
    ECDSA_P521_SHA512_FIXED, ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents,
};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::crypto::{self, aws_lc};
use jsonwebtoken::{Algorithm as Common, AlgorithmFamily, DecodingKey};
use serde_json::Value;

use super::{Algorithm, AuthError, Jwt};
use crate::document::{Syntax, parse_json};

/// RFC 7518 section 3.2.
const MIN_SECRET_BYTES: usize = 32;

/// At least one key, each with at least one algorithm.
#[derive(Debug)]
pub struct KeySet(Vec<VerificationKey>);

#[derive(Debug)]
struct VerificationKey {
    id: Option<String>,
    algorithms: Vec<Algorithm>,
    /// Its `Debug` hides the bytes.
    material: DecodingKey,
    /// For the algorithm that `aws-lc-rs` verifies directly. That is ES512, and RS256 because
    /// `jsonwebtoken` sets an RSA key up anew for each token, which takes a third of the time.
    parsed: Option<(Algorithm, ParsedPublicKey)>,
}

/// An HMAC key that is long enough.
pub struct Secret(String);

/// No message holds any part of a key.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("the secret is shorter than {MIN_SECRET_BYTES} bytes")]
    ShortSecret,
    #[error("the secret is a PEM block; anyone who has a public key could sign tokens with it")]
    PemAsSecret,
    #[error("it holds a private key; give the gateway only the public one")]
    Private,
    #[error("it must hold exactly one PEM block; for several keys use `jwks_file`")]
    BlockCount,
    #[error("it is not an RSA, P-256, P-384, P-521 or Ed25519 public key")]
    Unsupported,
    #[error("an RSA key must have 2048 to 8192 bits")]
    RsaSize,
    #[error("it is not meant for verifying signatures")]
    NotForSignatures,
    #[error("its `alg` is not a signature algorithm for that kind of key")]
    WrongAlgorithm,
    #[error("its `{0}` is missing or malformed")]
    Member(&'static str),
    #[error("it is not JSON: {0}")]
    NotJson(String),
    #[error("it is not a key set: it has no `keys` list")]
    NotASet,
    #[error("it has no usable key{0}")]
    NoUsableKey(String),
    #[error("the issuer's keys serve none of these algorithms")]
    NoAlgorithmLeft,
}

impl Secret {
    pub fn new(text: String) -> Result<Self, KeyError> {
        if text.len() < MIN_SECRET_BYTES {
            Err(KeyError::ShortSecret)
        } else if text.contains("-----BEGIN") {
            Err(KeyError::PemAsSecret)
        } else {
            Ok(Self(text))
        }
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl KeySet {
    pub fn from_secret(secret: &Secret) -> Result<Self, KeyError> {
        let material =
            DecodingKey::from_secret(secret.as_bytes()).map_err(|_| KeyError::ShortSecret)?;
        Ok(Self(vec![VerificationKey::new(
            material,
            AlgorithmFamily::Hmac.algorithms(),
        )]))
    }

    /// A public key, or a certificate for one.
    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        if text.contains("PRIVATE KEY-----") {
            return Err(KeyError::Private);
        }
        if text.matches("-----BEGIN").count() != 1 {
            return Err(KeyError::BlockCount);
        }
        let pem = text.as_bytes();
        let material = DecodingKey::from_rsa_pem(pem)
            .or_else(|_| DecodingKey::from_ec_pem(pem))
            .or_else(|_| DecodingKey::from_ed_pem(pem))
            .map_err(|_| KeyError::Unsupported)?;
        let bytes = material
            .try_get_as_bytes()
            .map_err(|_| KeyError::Unsupported)?;
        let key = match material.family() {
            AlgorithmFamily::Rsa => {
                let components = aws_lc::DEFAULT_PROVIDER
                    .key_utils
                    .rsa_pub_components_from_public_key;
                let (modulus, exponent) = components(bytes).map_err(|_| KeyError::Unsupported)?;
                VerificationKey::rsa(&modulus, &exponent)?
            }
            AlgorithmFamily::Ec => VerificationKey::elliptic(bytes)?,
            _ => VerificationKey::edwards(bytes)?,
        };
        Ok(Self(vec![key]))
    }

    /// A JWK Set. Keys that cannot verify signatures here are passed over (RFC 7517 section 5).
    pub fn from_jwks(text: &str) -> Result<Self, KeyError> {
        let set = parse_json(text.as_bytes(), Syntax::Strict, 16)
            .map_err(|error| KeyError::NotJson(error.to_string()))?;
        let jwks = set
            .get("keys")
            .and_then(Value::as_array)
            .ok_or(KeyError::NotASet)?;
        let (mut keys, mut reasons) = (Vec::new(), String::new());
        for (number, jwk) in (1..).zip(jwks) {
            match VerificationKey::from_jwk(jwk) {
                Ok(key) => keys.push(key),
                Err(KeyError::Private) => return Err(KeyError::Private),
                Err(reason) => reasons += &format!("; key {number}: {reason}"),
            }
        }
        if keys.is_empty() {
            return Err(KeyError::NoUsableKey(reasons));
        }
        Ok(Self(keys))
    }

    /// Keeps only these of the algorithms that the keys serve.
    pub fn narrow(mut self, allowed: &[Algorithm]) -> Result<Self, KeyError> {
        self.0.retain_mut(|key| key.narrow(allowed));
        if self.0.is_empty() {
            return Err(KeyError::NoAlgorithmLeft);
        }
        Ok(self)
    }

    pub(super) fn algorithms(&self) -> impl Iterator<Item = Algorithm> {
        self.0.iter().flat_map(|key| key.algorithms.iter().copied())
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .map(|key| key.id.as_deref().unwrap_or_default())
    }

    /// A `kid` rules a key out only when both the token and the key have one.
    pub(super) fn verify(&self, token: &Jwt) -> Result<(), AuthError> {
        let named = (self.0.iter())
            .filter(|key| key.id.is_none() || token.key_id.is_none() || key.id == token.key_id);
        let mut error = (token.algorithm).map_or(AuthError::Algorithm, |_| AuthError::UnknownKey);
        for key in named {
            if let Some(algorithm) = token.algorithm.filter(|it| key.algorithms.contains(it)) {
                if key.has_signed(token, algorithm) {
                    return Ok(());
                }
                error = AuthError::Signature;
            } else if error == AuthError::UnknownKey {
                error = AuthError::Algorithm;
            }
        }
        Err(error)
    }
}

impl VerificationKey {
    fn new(material: DecodingKey, algorithms: &[Common]) -> Self {
        Self {
            id: None,
            algorithms: algorithms.iter().copied().map(Algorithm::Common).collect(),
            material,
            parsed: None,
        }
    }

    fn has_signed(&self, token: &Jwt, algorithm: Algorithm) -> bool {
        let (signed, signature) = (token.signed.as_bytes(), token.signature);
        match (&self.parsed, algorithm) {
            (Some((own, key)), _) if *own == algorithm => (URL_SAFE_NO_PAD.decode(signature))
                .is_ok_and(|signature| key.verify_sig(signed, &signature).is_ok()),
            (_, Algorithm::Common(common)) => {
                crypto::verify(signature, signed, &self.material, common)
                    .is_ok_and(|is_good| is_good)
            }
            (_, Algorithm::Es512) => false,
        }
    }

    /// Symmetric keys are not taken: key sets get published.
    fn from_jwk(jwk: &Value) -> Result<Self, KeyError> {
        let text = |member| {
            let value = jwk.get(member).filter(|value| !value.is_null());
            value
                .map(|value| value.as_str().ok_or(KeyError::Member(member)))
                .transpose()
        };
        let bytes = |member| {
            text(member)?
                .and_then(|text| URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok())
                .ok_or(KeyError::Member(member))
        };
        if text("d")?.is_some() {
            return Err(KeyError::Private);
        }
        let verifies = |ops: &Value| {
            ops.as_array()
                .is_some_and(|ops| ops.contains(&"verify".into()))
        };
        if text("use")?.is_some_and(|usage| usage != "sig")
            || !jwk.get("key_ops").is_none_or(verifies)
        {
            return Err(KeyError::NotForSignatures);
        }
        let mut key = match (text("kty")?, text("crv")?) {
            (Some("RSA"), _) => Self::rsa(&bytes("n")?, &bytes("e")?)?,
            (Some("EC"), Some("P-256" | "P-384")) => {
                Self::elliptic(&[vec![UNCOMPRESSED], bytes("x")?, bytes("y")?].concat())?
            }
            (Some("EC"), Some("P-521")) => {
                // A coordinate's first byte is zero half the time, and some providers drop it.
                let padded = |bytes: Vec<u8>| {
                    [vec![0; P521_BYTES.saturating_sub(bytes.len())], bytes].concat()
                };
                let (x, y) = (padded(bytes("x")?), padded(bytes("y")?));
                Self::elliptic(&[vec![UNCOMPRESSED], x, y].concat())?
            }
            (Some("OKP"), Some("Ed25519")) => Self::edwards(&bytes("x")?)?,
            _ => return Err(KeyError::Unsupported),
        };
        if text("alg")?
            .is_some_and(|name| !Algorithm::named(name).is_some_and(|only| key.narrow(&[only])))
        {
            return Err(KeyError::WrongAlgorithm);
        }
        key.id = text("kid")?.map(str::to_owned);
        Ok(key)
    }

    fn rsa(mut modulus: &[u8], exponent: &[u8]) -> Result<Self, KeyError> {
        // Some providers keep the sign byte that Java adds (RFC 7518 section 6.3.1.1).
        while let [0, rest @ ..] = modulus {
            modulus = rest;
        }
        if !(2048..=8192).contains(&(modulus.len() * 8)) {
            return Err(KeyError::RsaSize);
        }
        let material = DecodingKey::from_rsa_raw_components(modulus, exponent);
        let components = RsaPublicKeyComponents {
            n: modulus,
            e: exponent,
        };
        Ok(Self {
            parsed: (components
                .to_parsed_public_key(&RSA_PKCS1_2048_8192_SHA256)
                .ok())
            .map(|key| (Algorithm::Common(Common::RS256), key)),
            ..Self::new(material, AlgorithmFamily::Rsa.algorithms())
        })
    }

    fn elliptic(point: &[u8]) -> Result<Self, KeyError> {
        let key = |algorithms| Self::new(DecodingKey::from_ec_der(point), algorithms);
        match point {
            [UNCOMPRESSED, xy @ ..] if xy.len() == 2 * 32 => Ok(key(&[Common::ES256])),
            [UNCOMPRESSED, xy @ ..] if xy.len() == 2 * 48 => Ok(key(&[Common::ES384])),
            [UNCOMPRESSED, xy @ ..] if xy.len() == 2 * P521_BYTES => {
                let parsed = ParsedPublicKey::new(&ECDSA_P521_SHA512_FIXED, point)
                    .map_err(|_| KeyError::Unsupported)?;
                Ok(Self {
                    algorithms: vec![Algorithm::Es512],
                    parsed: Some((Algorithm::Es512, parsed)),
                    ..key(&[])
                })
            }
            _ => Err(KeyError::Unsupported),
        }
    }

    fn edwards(point: &[u8]) -> Result<Self, KeyError> {
        if point.len() != 32 {
            return Err(KeyError::Unsupported);
        }
        Ok(Self::new(DecodingKey::from_ed_der(point), &[Common::EdDSA]))
    }

    /// Whether any algorithm is left.
    fn narrow(&mut self, allowed: &[Algorithm]) -> bool {
        self.algorithms
            .retain(|algorithm| allowed.contains(algorithm));
        !self.algorithms.is_empty()
    }
}

/// The first byte of a curve point that gives both coordinates (SEC 1 section 2.3.3).
const UNCOMPRESSED: u8 = 4;
const P521_BYTES: usize = 66;
