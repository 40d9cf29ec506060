//! The callers that each worker has served lately, so that their roles are resolved once.
//!
//! It is asked only after the token has passed its checks, and it ends with its snapshot. So an
//! expired token or a changed policy never meets an old answer.

use std::sync::{Arc, Mutex};

use foldhash::fast::RandomState;
use quick_cache::Weighter;
use quick_cache::unsync::{Cache, DefaultLifecycle};

use super::introduction::Introduction;
use super::lock;
use super::worker::PerWorker;
use crate::document::Identity;
use crate::policy::{Caller, Policy};

pub(super) struct Callers {
    policy: Arc<Policy>,
    recent: PerWorker<Mutex<Recent>>,
}

pub(super) struct Known {
    pub caller: Caller,
    pub introduction: Introduction,
}

/// By the address of the identity, which the caller in the entry keeps from being used again.
struct Recent(Cache<usize, Arc<Known>, Bytes, RandomState>);

/// For each worker.
const CAPACITY_BYTES: u64 = 8 << 20;

impl Callers {
    pub(super) fn new(policy: Arc<Policy>, workers: usize) -> Self {
        Self {
            policy,
            recent: PerWorker::new(workers),
        }
    }

    pub(super) fn resolve(&self, identity: Option<Arc<Identity>>) -> Arc<Known> {
        let address = identity.as_ref().map_or(0, |it| Arc::as_ptr(it).addr());
        let Recent(recent) = &mut *lock(self.recent.local());
        if let Some(known) = recent.get(&address) {
            return Arc::clone(known);
        }
        let caller = self.policy.caller(identity);
        let known = Arc::new(Known {
            introduction: Introduction::of(&caller),
            caller,
        });
        recent.insert(address, Arc::clone(&known));
        known
    }
}

impl Default for Recent {
    fn default() -> Self {
        Self(Cache::with(
            CAPACITY_BYTES,
            Bytes,
            RandomState::default(),
            DefaultLifecycle::default(),
        ))
    }
}

#[derive(Clone)]
struct Bytes;

impl Weighter<usize, Arc<Known>> for Bytes {
    fn weight(&self, _: &usize, known: &Arc<Known>) -> u64 {
        known.caller.weight() as u64
    }
}
