//! Finds the few values of a long list that could equal a given one, under any backend's casts.

use std::hash::{BuildHasher, Hash};

use foldhash::fast::RandomState;
use serde_json::Value;
use smallvec::SmallVec;

use super::number::Number;
use super::spelling::{any_number, any_uuid, trim};
use super::value::{Bson, rendered_millis};

/// Up to this length, searching a list is as fast as indexing it.
pub const SHORT_LIST: usize = 16;
/// How many pairs of values one test may compare where no index helps. Past that it is undecided.
pub const MAX_COMPARISONS: usize = 250_000;

#[derive(Clone, Debug)]
pub struct ListIndex {
    hasher: RandomState,
    /// Each key with the position of a value that has it, sorted.
    entries: Vec<(u64, usize)>,
}

/// Values of one kind differ only in what they equal. So if two of them share no key with some
/// value, comparing either with it gives the same verdict, unless a backend has printed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ValueKind {
    Text,
    Integer,
    ObjectId,
    Uuid,
}

type Keys = SmallVec<[u64; 4]>;

impl ListIndex {
    /// Takes each value with its position.
    pub fn new<'a>(values: impl IntoIterator<Item = (usize, &'a Value)>) -> Self {
        let mut index = Self {
            hasher: RandomState::default(),
            entries: Vec::new(),
        };
        for (position, value) in values {
            let keys = index.keys(value).into_iter();
            index.entries.extend(keys.map(|key| (key, position)));
        }
        index.entries.sort_unstable();
        index
    }

    /// The positions of the values that share a key with one of these. Some may come twice.
    pub fn candidates<'a>(
        &self,
        values: impl IntoIterator<Item = &'a Value>,
    ) -> impl Iterator<Item = usize> {
        let mut keys: Keys = values.into_iter().flat_map(|it| self.keys(it)).collect();
        keys.sort_unstable();
        keys.dedup();
        keys.into_iter().flat_map(|key| {
            let start = self.entries.partition_point(|entry| entry.0 < key);
            let entries = self.entries.get(start..).unwrap_or_default().iter();
            entries.map_while(move |(found, position)| (*found == key).then_some(*position))
        })
    }

    /// A hash of each thing that a cast or a setter could make of the value.
    fn keys(&self, value: &Value) -> Keys {
        let of_number = |number: Number| {
            // Adding zero makes `-0.0` positive.
            [number.double(), number.double().trunc()].map(|it| self.hash((it + 0.0).to_bits()))
        };
        let mut keys = Keys::new();
        match Bson::of(value) {
            Bson::String(text) | Bson::Symbol(text) => {
                keys.push(self.hash(trim(text).to_lowercase()));
                keys.push(self.hash(trim(text).to_uppercase().to_lowercase()));
                keys.extend(any_number(text).into_iter().flat_map(of_number));
                keys.extend(any_uuid(text).map(|bits| self.hash(bits)));
                keys.extend(rendered_millis(text).map(|millis| self.hash(millis)));
            }
            Bson::Number(number) => {
                keys.extend(of_number(number));
                keys.extend(
                    number
                        .truncated()
                        .map(|it| self.hash((it as f64).to_bits())),
                );
            }
            Bson::ObjectId(id) => keys.push(self.hash(format!("{id:024x}"))),
            Bson::Date(millis) => keys.push(self.hash(millis)),
            other => keys.push(match other.uuid_bits() {
                Some(bits) => self.hash(bits),
                None => self.hash(value),
            }),
        }
        keys.dedup();
        keys
    }

    fn hash(&self, key: impl Hash) -> u64 {
        self.hasher.hash_one(key)
    }
}

impl ValueKind {
    pub(super) fn of(value: &Value) -> Option<Self> {
        match Bson::of(value) {
            Bson::String(text) => rendered_millis(text).is_none().then_some(Self::Text),
            Bson::Number(number) => number.integer().map(|_| Self::Integer),
            Bson::ObjectId(_) => Some(Self::ObjectId),
            other => other.uuid_bits().map(|_| Self::Uuid),
        }
    }
}
