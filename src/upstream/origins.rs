//! What an upstream that handles CORS itself last told each origin. The gateway's own errors then
//! tell that origin the same.

use http::HeaderValue;
use quick_cache::sync::Cache;

pub struct Origins(Cache<Vec<u8>, Consent>);

#[derive(Clone, Copy, PartialEq)]
pub enum Consent {
    None,
    Anyone,
    Origin { credentials: bool },
}

const CAPACITY: usize = 256;
const MAX_ORIGIN_BYTES: usize = 300;

impl Origins {
    pub fn get(&self, origin: &HeaderValue) -> Option<Consent> {
        self.0.get(origin.as_bytes())
    }

    pub fn set(&self, origin: &HeaderValue, consent: Consent) {
        if origin.len() <= MAX_ORIGIN_BYTES && self.get(origin) != Some(consent) {
            self.0.insert(origin.as_bytes().to_vec(), consent);
        }
    }
}

impl Default for Origins {
    fn default() -> Self {
        Self(Cache::new(CAPACITY))
    }
}
