//! Keeps this gateway's checked writes to one document apart.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::timeout;

use crate::enforce::request::RoutedRequest;
use crate::refusal::{Cause, Refusal};

/// No write may come between another's prefetch and its write. A fixed number of locks is shared
/// out by a keyed hash.
pub struct Locks {
    stripes: Vec<Arc<Mutex<()>>>,
    hasher: RandomState,
}

impl Default for Locks {
    fn default() -> Self {
        Self {
            stripes: std::iter::repeat_with(Arc::default).take(1024).collect(),
            hasher: RandomState::new(),
        }
    }
}

impl Locks {
    pub(in crate::enforce) async fn hold(
        &self,
        request: &RoutedRequest<'_>,
    ) -> Result<OwnedMutexGuard<()>, Refusal> {
        let key = [&request.endpoint.collection, &request.endpoint.id]
            .map(|part| part.as_deref().map(str::to_lowercase));
        let stripe = self
            .stripes
            .get(self.hasher.hash_one(key) as usize % self.stripes.len());
        let lock = stripe.cloned().unwrap_or_default().lock_owned();
        timeout(request.config.response_timeout, lock)
            .await
            .map_err(|_| {
                Cause::Overloaded.because("other writes have kept this document busy for too long")
            })
    }
}
