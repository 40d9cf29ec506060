//! Tokens that have been verified, so that each signature is checked once.

use std::hash::{BuildHasher, DefaultHasher, Hasher, RandomState};
use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};

use super::claims::Lifetime;
use crate::document::{Identity, VALUE_BYTES, weight};

/// Of tokens, and of the claims parsed from them.
pub(super) const CACHE_BYTES: u64 = 32 << 20;
const TYPICAL_TOKEN_BYTES: u64 = 2048;

pub(super) type TokenCache = Cache<Box<[u8]>, Verified, TokenWeighter, SuffixHasher<RandomState>>;

#[derive(Clone)]
pub(super) struct Verified {
    pub identity: Arc<Identity>,
    pub lifetime: Lifetime,
    /// Its place in the list of issuers.
    pub issuer: usize,
    /// Once the issuer's keys have another version, the token must be verified again.
    pub keys_version: u64,
}

pub(super) fn new() -> TokenCache {
    Cache::with(
        (CACHE_BYTES / TYPICAL_TOKEN_BYTES) as usize,
        CACHE_BYTES,
        TokenWeighter,
        SuffixHasher(RandomState::new()),
        DefaultLifecycle::default(),
    )
}

#[derive(Clone)]
pub(super) struct TokenWeighter;

impl Weighter<Box<[u8]>, Verified> for TokenWeighter {
    fn weight(&self, token: &Box<[u8]>, verified: &Verified) -> u64 {
        let claims = verified.identity.claims.iter();
        let claims: usize = claims.map(|(_, claim)| VALUE_BYTES + weight(claim)).sum();
        ((token.len() + claims) as u64).max(TYPICAL_TOKEN_BYTES)
    }
}

/// Hashes only the end of a token. That is its signature, which differs between valid tokens. A hit
/// still compares the whole token.
#[derive(Clone)]
pub(super) struct SuffixHasher<H>(H);

impl BuildHasher for SuffixHasher<RandomState> {
    type Hasher = SuffixHasher<DefaultHasher>;

    fn build_hasher(&self) -> Self::Hasher {
        SuffixHasher(self.0.build_hasher())
    }
}

impl Hasher for SuffixHasher<DefaultHasher> {
    fn write(&mut self, bytes: &[u8]) {
        self.0
            .write(bytes.last_chunk::<32>().map_or(bytes, |end| end));
    }

    fn finish(&self) -> u64 {
        self.0.finish()
    }
}
