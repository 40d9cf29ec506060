//! The rate limit, by the generic cell rate algorithm: one number for each caller.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, OnceLock};

use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::config::RateLimit;
use crate::document::Identity;
use crate::refusal::{Cause, Refusal};
use crate::sync::lock;

#[derive(Default)]
pub(super) struct RateLimiter {
    /// When each key will have its whole burst again.
    refilled: OnceLock<Cache<u64, Arc<Mutex<Instant>>>>,
    hasher: RandomState,
}

#[derive(Hash)]
pub enum RateKey<'a> {
    User { issuer: &'a str, id: &'a str },
    Address(IpAddr),
    Preflights(IpAddr),
}

/// Past this many, the least active are forgotten and start afresh.
const MAX_KEYS: usize = 100_000;

impl<'a> RateKey<'a> {
    pub fn of(identity: Option<&'a Identity>, address: IpAddr) -> Self {
        match identity {
            Some(Identity {
                issuer,
                id: Some(id),
                ..
            }) => Self::User { issuer, id },
            _ => Self::Address(rate_address(address)),
        }
    }

    pub(super) fn preflights_from(address: IpAddr) -> Self {
        Self::Preflights(rate_address(address))
    }
}

/// An IPv6 client can choose any address in its /64.
fn rate_address(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

impl RateLimiter {
    pub(super) fn check(
        &self,
        RateLimit { interval, burst }: RateLimit,
        key: &RateKey<'_>,
        now: Instant,
    ) -> Result<(), Refusal> {
        let buckets = self.refilled.get_or_init(|| Cache::new(MAX_KEYS));
        let hash = self.hasher.hash_one(key);
        let refilled =
            buckets.get_or_insert_with(&hash, || Ok::<_, Refusal>(Arc::new(Mutex::new(now))))?;
        let mut refilled = lock(&refilled);
        let latest = now + interval * burst;
        // After a reload that raised the limit, the stored time may lie further ahead than it can
        // now.
        *refilled = (*refilled).clamp(now, latest);
        let wait = (*refilled + interval).saturating_duration_since(latest);
        if wait.is_zero() {
            *refilled += interval;
            return Ok(());
        }
        let retry_seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
        Err(Cause::RateLimited { retry_seconds }.because("too many requests from this caller"))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_burst_is_spent_at_once_and_earned_back_one_at_a_time() {
        let (limiter, start) = (RateLimiter::default(), Instant::now());
        let limit = RateLimit {
            interval: Duration::from_secs(10),
            burst: 2,
        };
        let key = RateKey::User {
            issuer: "a",
            id: "ann",
        };
        let waits = [0, 0, 0, 9_500, 10_000, 10_000, 99_000, 99_000, 99_000].map(|millis| {
            match limiter.check(limit, &key, start + Duration::from_millis(millis)) {
                Ok(()) => 0,
                Err(Refusal {
                    cause: Cause::RateLimited { retry_seconds },
                    ..
                }) => retry_seconds,
                Err(other) => panic!("{other:?}"),
            }
        });
        assert_eq!(waits, [0, 0, 10, 1, 0, 10, 0, 0, 10]);
    }
}
