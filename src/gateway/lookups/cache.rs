//! The answers to lookups' queries. A write to a collection changes the keys of its answers, so the
//! old ones are not found again.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use foldhash::quality::FixedState;
use prometheus_client::metrics::counter::Counter;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use smol_str::SmolStr;
use tokio::sync::OnceCell;

use crate::document::weight;
use crate::enforce::{Found, LookupError};
use crate::observe::Metrics;

const CAPACITY_BYTES: u64 = 64 << 20;
const EXPECTED_ENTRIES: usize = 8192;
const SHORT_SET_SLOTS: usize = 1 << 15;
/// A collection's name picks one by its hash. Clients choose the names, so a map could grow
/// forever.
const WRITE_COUNTERS: usize = 256;

pub type LookupResult = Result<Found, LookupError>;

pub struct LookupCache {
    answers: Cache<Key, Entry, ByBytes>,
    /// The hashes of the callers' whole sets that were short when last fetched, each in the slot that
    /// it picks. That is only a hint, so two sets may share a slot.
    short_sets: Box<[AtomicU32]>,
    pub activity: Arc<LookupActivity>,
}

/// Counts writes and fetches. It outlasts a reload, as a write may be under way.
pub struct LookupActivity {
    writes: [AtomicU64; WRITE_COUNTERS],
    /// Those that may have changed any collection.
    other_writes: AtomicU64,
    fetches: Counter,
    hits: Counter,
    failures: Counter,
}

/// The query as text, and how many writes its collection had seen when it was asked.
type Key = (String, u64);

/// With the bytes of its answer. The cache needs that to stay as it was when the entry was inserted.
type Entry = (Arc<Fetch>, usize);

struct Fetch {
    started: Instant,
    answer: OnceCell<LookupResult>,
}

#[derive(Clone)]
struct ByBytes;

/// Counts a write when it ends, however it does.
pub struct WriteGuard {
    activity: Arc<LookupActivity>,
    collection: Option<SmolStr>,
}

impl LookupCache {
    pub fn new(activity: Arc<LookupActivity>) -> Self {
        Self {
            answers: Cache::with_weighter(EXPECTED_ENTRIES, CAPACITY_BYTES, ByBytes),
            short_sets: (0..SHORT_SET_SLOTS).map(|_| AtomicU32::new(0)).collect(),
            activity,
        }
    }

    /// Requests that ask while a fetch is under way share it, unless a write has ended in between.
    pub async fn get_or_fetch(
        &self,
        (collection, query): (&str, String),
        lifetime: Duration,
        fetch: impl Future<Output = LookupResult>,
    ) -> LookupResult {
        let key = (query, self.activity.writes_to(collection));
        let entry = self.entry(&key, lifetime);
        let mut has_fetched = false;
        let answer = entry.answer.get_or_init(|| {
            has_fetched = true;
            self.activity.fetches.inc();
            fetch
        });
        let answer = answer.await.clone();
        match (has_fetched, &answer) {
            (false, _) => drop(self.activity.hits.inc()),
            (true, Err(LookupError::Failed(_) | LookupError::Rejected(_))) => {
                self.activity.failures.inc();
                self.answers
                    .remove_if(&key, |it| Arc::ptr_eq(&it.0, &entry));
            }
            (true, Ok(found)) => {
                let documents = found.documents.as_deref().unwrap_or_default();
                let members = documents.iter().flat_map(|it| it.values());
                let bytes = members.chain([&*found.values]).map(weight).sum();
                self.answers.replace(key, (entry, bytes), false).ok();
            }
            (true, Err(_)) => {}
        }
        answer
    }

    fn entry(&self, key: &Key, lifetime: Duration) -> Arc<Fetch> {
        let is_fresh = |it: &Entry| it.0.started.elapsed() < lifetime;
        if let Some((known, _)) = self.answers.get(key).filter(is_fresh) {
            return known;
        }
        self.answers.remove_if(key, |it| !is_fresh(it));
        let new = Arc::new(Fetch {
            started: Instant::now(),
            answer: OnceCell::new(),
        });
        let insert = || Ok::<_, Infallible>((Arc::clone(&new), 0));
        let shared = (!lifetime.is_zero()).then(|| self.answers.get_or_insert_with(key, insert));
        shared.and_then(Result::ok).map_or(new, |it| it.0)
    }

    pub fn was_short(&self, set: impl Hash) -> bool {
        (self.slot(set)).is_some_and(|(slot, hash)| slot.load(Ordering::Relaxed) == hash)
    }

    pub fn note_length(&self, set: impl Hash, is_short: bool) {
        if let Some((slot, hash)) = self.slot(set)
            && (slot.load(Ordering::Relaxed) == hash) != is_short
        {
            slot.store(if is_short { hash } else { 0 }, Ordering::Relaxed);
        }
    }

    fn slot(&self, set: impl Hash) -> Option<(&AtomicU32, u32)> {
        let hash = FixedState::default().hash_one(set);
        let slot = self.short_sets.get(hash as usize % SHORT_SET_SLOTS)?;
        Some((slot, (hash >> 32) as u32 | 1))
    }
}

impl LookupActivity {
    pub fn register(&self, metrics: &Metrics) {
        metrics.register_counter(
            "lookup_fetches",
            "Queries that lookups made of an upstream",
            &self.fetches,
        );
        metrics.register_counter(
            "lookup_hits",
            "Queries of lookups that needed no fetch of their own",
            &self.hits,
        );
        metrics.register_counter(
            "lookup_failures",
            "Fetches for lookups that failed",
            &self.failures,
        );
    }

    /// `None` is a write that may change any collection.
    pub fn begin_write(self: &Arc<Self>, collection: Option<&str>) -> WriteGuard {
        WriteGuard {
            activity: Arc::clone(self),
            collection: collection.map(SmolStr::new),
        }
    }

    /// It grows with each write that may have changed the collection.
    pub fn writes_to(&self, collection: &str) -> u64 {
        let counters = [self.counter(collection), &self.other_writes];
        counters.iter().map(|it| it.load(Ordering::SeqCst)).sum()
    }

    /// By the name alone, in any case, as two upstreams may serve one collection.
    fn counter(&self, collection: &str) -> &AtomicU64 {
        let letters = collection
            .bytes()
            .map(|it| usize::from(it.to_ascii_lowercase()));
        let hash = letters.fold(0_usize, |hash, it| hash.wrapping_mul(31).wrapping_add(it));
        (self.writes.get(hash % WRITE_COUNTERS)).unwrap_or(&self.other_writes)
    }
}

impl Default for LookupActivity {
    fn default() -> Self {
        Self {
            writes: std::array::from_fn(|_| AtomicU64::new(0)),
            other_writes: AtomicU64::new(0),
            fetches: Counter::default(),
            hits: Counter::default(),
            failures: Counter::default(),
        }
    }
}

impl Drop for WriteGuard {
    fn drop(&mut self) {
        let (activity, collection) = (&self.activity, self.collection.as_deref());
        let counter = collection.map_or(&activity.other_writes, |it| activity.counter(it));
        counter.fetch_add(1, Ordering::SeqCst);
    }
}

impl Weighter<Key, Entry> for ByBytes {
    fn weight(&self, (query, _): &Key, (_, bytes): &Entry) -> u64 {
        (size_of::<Fetch>() + query.len() + bytes) as u64
    }
}
