//! A provider whose keys and faults a test chooses.

use std::sync::{Arc, LazyLock, Mutex};

use serde_json::{Value, json};

use super::signing::Key;
use crate::support::{Recorder, Reply};

pub const DISCOVERY: &str = "/.well-known/openid-configuration";
pub static OLD: LazyLock<NamedKey> = LazyLock::new(|| NamedKey::new("old"));
pub static NEW: LazyLock<NamedKey> = LazyLock::new(|| NamedKey::new("new"));

/// An RSA key with a `kid`.
pub struct NamedKey {
    id: &'static str,
    key: Key,
}

impl NamedKey {
    fn new(id: &'static str) -> Self {
        Self {
            id,
            key: Key::rsa(),
        }
    }

    /// It has neither `alg` nor `use`.
    pub fn jwk(&self) -> Value {
        changed(self.key.jwk(), json!({"kid": self.id}))
    }

    /// Signs with RS256, after adding `alg`, `kid` and `exp`.
    pub fn sign(&self, header: Value, claims: Value) -> String {
        let header = changed(json!({"alg": "RS256", "kid": self.id}), header);
        let expiry = jsonwebtoken::get_current_timestamp() + 3600;
        self.key
            .sign(header, changed(json!({"exp": expiry}), claims))
    }
}

/// Serves a discovery document, and at every other path the answer that it was last given.
pub struct Provider {
    pub server: Recorder,
    /// And how often one has been chosen.
    answer: Arc<Mutex<(Reply, usize)>>,
}

impl Provider {
    pub fn publishing(keys: &[&NamedKey]) -> Self {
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
    pub fn token(&self, key: &NamedKey) -> String {
        self.token_with(key, json!({}), json!({}))
    }

    pub fn token_with(&self, key: &NamedKey, header: Value, claims: Value) -> String {
        key.sign(header, changed(ann(&self.url()), claims))
    }
}

pub fn ann(issuer: &str) -> Value {
    json!({"iss": issuer, "sub": "ann", "roles": ["user"]})
}

pub fn key_set(keys: &[&NamedKey]) -> Reply {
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
