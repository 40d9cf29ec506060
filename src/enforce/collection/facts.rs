//! What the gateway has found out about an upstream's collections. A reload forgets it all.

use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use quick_cache::sync::Cache;

use super::blocklist::{Blocklist, BlocklistKeys};
use crate::dialect::{Dialect, Endpoint, SubResource};
use crate::document::{FieldPath, FieldSet};
use crate::enforce::request::RoutedRequest;

/// How long a backend may run with a new setting before the gateway notices.
const LIFETIME: Duration = Duration::from_secs(60);
const CAPACITY: usize = 16_384;

pub struct Facts {
    /// Clients choose the names of collections and fields, so only their keyed hashes are held.
    known: Cache<u64, (ProbeResult, Instant)>,
    /// By the path at which the backend lists them.
    sub_resources: Cache<String, (Arc<[SubResource]>, Instant)>,
    /// The most documents that a collection was seen to serve at once.
    page_lengths: Cache<CollectionKey, (usize, Instant)>,
    hasher: RandomState,
    pub(in crate::enforce) blocklist: Blocklist,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CollectionKey(u64);

#[derive(Clone, Copy, Hash)]
pub enum Fact<'a> {
    /// A condition on this field reaches MongoDB.
    AppliesFilterOn(&'a FieldPath),
    /// The id, the envelopes and the parameters are as described.
    IsAsDescribed,
    /// Its path answers with a list, in some layout.
    HasList,
    /// A filter that excludes nothing finds something.
    FindsAll,
    /// A value of this kind that the field is served with, sent in a filter, finds its document.
    FindsServed(&'a FieldPath, &'a str),
    /// Texts are compared by their bytes.
    HasNoCollation,
    TakesPattern(&'a FieldPath),
    /// The backend casts this text in a filter on the field, or leaves it as it is.
    TakesText(&'a FieldPath, &'a str),
    HoldsNoText(&'a FieldPath),
    ReadsDates,
    HoldsNoBinary(&'a FieldPath),
    /// No document has the field.
    IsUnused(&'a FieldPath),
    TakesPatch,
    /// An update has set a member of an object by a dotted key.
    TakesPaths,
    /// An update has stored a dotted key as a field of that name.
    StoresPathsAsKeys,
    /// The app's schema gives the field a type.
    IsInSchema(&'a FieldPath),
    /// That type is not text.
    RejectsText(&'a FieldPath),
    /// The field is stored, and not made up or joined in when a document is served.
    Stores(&'a FieldPath),
    /// The first field is made from some outside this set, as seen in a document that has the second.
    IsDerived(&'a FieldPath, &'a FieldPath, &'a FieldSet),
    /// The object that is served here is stored here.
    Embeds(&'a FieldPath),
    EmbedsWithoutId(&'a FieldPath),
    HoldsNoReference(&'a FieldPath),
    RejectsExists,
    /// The backend's schema turns text into this field's type.
    Casts(&'a FieldPath),
    /// In a query, the backend takes this name for that of another field.
    IsTranslated(&'a FieldPath),
    IsReadOnly(&'a FieldPath),
    /// A create that does not send the field gets this JSON there.
    Fills(&'a FieldPath, &'a str),
    DefaultsAreKnown,
    /// A text that was sent under this key turned up in no protected field.
    IsNoAlias(&'a FieldPath),
    /// A create was seen to store this field under its own name.
    KeepsKey(&'a FieldPath),
    /// A create, or else an update, of these fields was stored as it was checked, and these
    /// assumptions about the other fields held.
    StoresAsSent(bool, &'a [FieldPath], &'a [String]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbeResult {
    Yes,
    No,
    Unanswered(Unanswered),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unanswered {
    Rejected(StatusCode),
    /// The answer does not have the dialect's layout.
    Unreadable,
}

impl Default for Facts {
    fn default() -> Self {
        Self {
            known: Cache::new(CAPACITY),
            sub_resources: Cache::new(64),
            page_lengths: Cache::new(256),
            hasher: RandomState::new(),
            blocklist: Blocklist::default(),
        }
    }
}

/// A described backend may tell `ORDERS` from `orders`, so the two share no facts.
fn surely_ignores_case(dialect: &dyn Dialect) -> bool {
    dialect.profile().ignores_case && !dialect.is_described()
}

impl Facts {
    /// What one request's parameters or parent select, or make fail, is no fact for another's.
    pub(in crate::enforce) fn key(&self, request: &RoutedRequest<'_>) -> CollectionKey {
        let (whole, parents) = (
            self.collection_hash(request.endpoint, surely_ignores_case(request.dialect)),
            &request.endpoint.parents,
        );
        CollectionKey(match request.passed.is_empty() && parents.is_empty() {
            true => whole,
            false => self.hasher.hash_one((whole, &request.passed, parents)),
        })
    }

    /// For requests that carry nothing of a client's.
    pub(super) fn own_key(&self, endpoint: &Endpoint, dialect: &dyn Dialect) -> CollectionKey {
        let whole = self.collection_hash(endpoint, surely_ignores_case(dialect));
        CollectionKey(self.hasher.hash_one((whole, &endpoint.parents)))
    }

    fn collection_hash(&self, endpoint: &Endpoint, ignores_case: bool) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        for name in [&endpoint.db, &endpoint.collection] {
            match (name, ignores_case) {
                (Some(name), true) => name.to_lowercase().hash(&mut hasher),
                _ => name.hash(&mut hasher),
            }
        }
        hasher.finish()
    }

    pub(in crate::enforce) fn lists(&self, request: &RoutedRequest<'_>) -> BlocklistKeys {
        let collection =
            self.collection_hash(request.endpoint, request.dialect.profile().ignores_case);
        BlocklistKeys {
            collection,
            caller: self.hasher.hash_one((collection, request.caller_id)),
        }
    }

    pub(in crate::enforce) fn get(
        &self,
        collection: CollectionKey,
        fact: Fact<'_>,
    ) -> Option<ProbeResult> {
        let (finding, since) = self.known.get(&self.hasher.hash_one((collection, fact)))?;
        (since.elapsed() < LIFETIME).then_some(finding)
    }

    pub(super) fn sub_resources(&self, root: &str) -> Option<Arc<[SubResource]>> {
        let (listed, since) = self.sub_resources.get(root)?;
        (since.elapsed() < LIFETIME).then_some(listed)
    }

    pub(super) fn set_sub_resources(&self, root: &str, listed: Arc<[SubResource]>) {
        (self.sub_resources).insert(root.to_owned(), (listed, Instant::now()));
    }

    pub(super) fn page_length(&self, collection: CollectionKey) -> Option<usize> {
        let (length, since) = self.page_lengths.get(&collection)?;
        (since.elapsed() < LIFETIME).then_some(length)
    }

    pub(super) fn set_page_length(&self, collection: CollectionKey, length: usize) {
        self.page_lengths
            .insert(collection, (length, Instant::now()));
    }

    /// The latest finding, however old.
    pub(in crate::enforce) fn last(
        &self,
        collection: CollectionKey,
        fact: Fact<'_>,
    ) -> Option<ProbeResult> {
        let known = self.known.get(&self.hasher.hash_one((collection, fact)));
        known.map(|(finding, _)| finding)
    }

    /// Keeps a finding, unless it may hold for one caller or one moment only.
    pub(in crate::enforce) fn set(
        &self,
        collection: CollectionKey,
        fact: Fact<'_>,
        finding: ProbeResult,
    ) {
        if !matches!(finding, ProbeResult::Unanswered(Unanswered::Rejected(status)) if status != StatusCode::BAD_REQUEST)
        {
            let key = self.hasher.hash_one((collection, fact));
            self.known.insert(key, (finding, Instant::now()));
        }
    }
}

impl From<bool> for ProbeResult {
    fn from(yes: bool) -> Self {
        if yes { Self::Yes } else { Self::No }
    }
}
