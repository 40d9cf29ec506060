//! A provider whose keys and faults a test chooses.

use std::sync::{Arc, LazyLock, Mutex};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_SHA256, RsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use crate::support::{Recorder, Reply};

pub const DISCOVERY: &str = "/.well-known/openid-configuration";
pub static OLD: LazyLock<Key> = LazyLock::new(|| Key::new("old"));
pub static NEW: LazyLock<Key> = LazyLock::new(|| Key::new("new"));

pub struct Key {
    id: &'static str,
    pair: RsaKeyPair,
}

impl Key {
    fn new(id: &'static str) -> Self {
        let pair = RsaKeyPair::generate(KeySize::Rsa2048).unwrap();
        Self { id, pair }
    }

    /// It has neither `alg` nor `use`.
    pub fn jwk(&self) -> Value {
        let modulus = self.pair.public_key().modulus();
        let modulus = encode(modulus.big_endian_without_leading_zero());
        json!({"kty": "RSA", "kid": self.id, "n": modulus, "e": "AQAB"})
    }

    /// Signs with RS256, after adding `alg`, `kid` and `exp`.
    pub fn sign(&self, header: Value, claims: Value) -> String {
        let header = changed(json!({"alg": "RS256", "kid": self.id}), header);
        let expiry = jsonwebtoken::get_current_timestamp() + 3600;
        let claims = changed(json!({"exp": expiry}), claims);
        let signed = [header, claims].map(|part| encode(part.to_string()));
        let signed = signed.join(".");
        let mut signature = vec![0; self.pair.public_modulus_len()];
        let (padding, random) = (&RSA_PKCS1_SHA256, SystemRandom::new());
        (self
            .pair
            .sign(padding, &random, signed.as_bytes(), &mut signature))
        .unwrap();
        format!("{signed}.{}", encode(signature))
    }
}

/// Serves a discovery document, and at every other path the answer that it was last given.
pub struct Provider {
    pub server: Recorder,
    /// And how often one has been chosen.
    answer: Arc<Mutex<(Reply, usize)>>,
}

impl Provider {
    pub fn publishing(keys: &[&Key]) -> Self {
        Self::answering(key_set(keys))
    }

    pub fn answering(reply: Reply) -> Self {
        let answer = Arc::new(Mutex::new((reply, 0)));
        let current = answer.clone();
        let server = Recorder::start(move |request| {
            let url = format!("http://{}", request.header("host").unwrap());
            match request.path() {
                DISCOVERY => discovery(&url, &format!("{url}/keys")),
                _ => {
                    let (reply, fetches) = &mut *current.lock().unwrap();
                    *fetches += 1;
                    reply.clone()
                }
            }
        });
        Self { server, answer }
    }

    pub fn answer(&self, reply: Reply) {
        self.answer.lock().unwrap().0 = reply;
    }

    pub fn url(&self) -> String {
        self.server.url()
    }

    /// The body of an `[[issuer]]` table that names its key set, and these settings.
    pub fn table(&self, settings: &str) -> String {
        let url = self.url();
        format!("issuer = '{url}'\njwks_url = '{url}/keys'\n{settings}\n")
    }

    pub fn fetches(&self) -> usize {
        self.answer.lock().unwrap().1
    }

    /// For `ann`, a `user`.
    pub fn token(&self, key: &Key) -> String {
        self.token_with(key, json!({}), json!({}))
    }

    pub fn token_with(&self, key: &Key, header: Value, claims: Value) -> String {
        key.sign(header, changed(ann(&self.url()), claims))
    }
}

pub fn ann(issuer: &str) -> Value {
    json!({"iss": issuer, "sub": "ann", "roles": ["user"]})
}

pub fn key_set(keys: &[&Key]) -> Reply {
    let keys: Vec<_> = keys.iter().map(|key| key.jwk()).collect();
    Reply::json(200, json!({"keys": keys}))
}

pub fn discovery(issuer: &str, keys: &str) -> Reply {
    Reply::json(200, json!({"issuer": issuer, "jwks_uri": keys}))
}

/// Null removes a member.
pub fn changed(mut object: Value, changes: Value) -> Value {
    let members = object.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    object
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}
