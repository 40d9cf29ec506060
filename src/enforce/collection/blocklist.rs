//! The kinds of write that a backend was seen to store as something other than what was checked.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use serde_json::Value;

use crate::document::{Document, FieldPath, FieldSet, value_at};
use crate::enforce::values::{project, same};
use crate::refusal::{Cause, Refusal};
use crate::sync::lock;

const MAX_BLOCKS: usize = 64;
/// Beyond this many, a caller gets no list of their own, and their blocks apply to everyone.
const MAX_LISTS: usize = 4096;

/// Nothing expires. The operator fixes the backend and then reloads the gateway, which clears it.
#[derive(Default)]
pub struct Blocklist(Mutex<HashMap<u64, Vec<Arc<BlockedWrite>>>>);

/// The keys of the two lists that hold for a write.
#[derive(Clone, Copy)]
pub struct BlocklistKeys {
    pub collection: u64,
    /// When this list is full, all of the caller's checked writes are refused. Others are unaffected.
    pub caller: u64,
}

pub enum BlockedWrite {
    /// A body with this path.
    Key(String),
    /// The same, but only beside other documents.
    KeyInBatch(FieldPath),
    /// A body with this key, or any replace, which may have to carry it.
    Object(String),
    /// A body with these values in these fields.
    Values(FieldSet, Value),
    /// A write that passes this clause of its filter by leaving out a field which has a default.
    Assuming(String),
}

impl BlockedWrite {
    pub fn values_of(sent: &Document, fields: FieldSet) -> Self {
        let values = project(&fields, sent).into();
        Self::Values(fields, values)
    }

    fn covers(
        &self,
        (sent, assumed): (&Document, &[String]),
        hides_method: bool,
        is_unproven_in_batch: impl Fn(&FieldPath) -> bool,
    ) -> bool {
        let has = |key| FieldPath::parse(key).is_ok_and(|field| value_at(sent, &field).is_some());
        match self {
            Self::Key(key) => has(key),
            Self::KeyInBatch(key) => is_unproven_in_batch(key) && value_at(sent, key).is_some(),
            Self::Object(key) => hides_method || has(key),
            Self::Values(fields, values) => same(values, &project(fields, sent).into()),
            Self::Assuming(clause) => assumed.contains(clause),
        }
    }
}

impl Blocklist {
    pub fn add(&self, lists: BlocklistKeys, new: Vec<BlockedWrite>, for_everyone: bool) {
        if new.is_empty() {
            return;
        }
        let new = Vec::from_iter(new.into_iter().map(Arc::new));
        let mut all = lock(&self.0);
        let has_own = all.len() < MAX_LISTS || all.contains_key(&lists.caller);
        let shared = (for_everyone || !has_own).then_some(lists.collection);
        for key in shared.into_iter().chain(has_own.then_some(lists.caller)) {
            let blocks = all.entry(key).or_default();
            blocks.extend(new.iter().cloned());
            blocks.truncate(MAX_BLOCKS);
        }
    }

    /// Refuses a write that is like one that went wrong.
    pub fn check(
        &self,
        lists: BlocklistKeys,
        (sent, assumed): (&Document, &[String]),
        hides_method: bool,
        is_unproven_in_batch: impl Fn(&FieldPath) -> bool,
    ) -> Result<(), Refusal> {
        let all = lock(&self.0);
        let [shared, own] = [lists.collection, lists.caller]
            .map(|key| all.get(&key).map_or(&[][..], Vec::as_slice));
        let block = shared
            .iter()
            .chain(own)
            .find(|block| block.covers((sent, assumed), hides_method, &is_unproven_in_batch));
        let what = match block.map(Arc::as_ref) {
            Some(BlockedWrite::KeyInBatch(key)) => {
                return Err(Cause::Unenforceable.because(format!(
                    "an earlier batch with `{key}` could not be verified; send the documents one at a time"
                )));
            }
            Some(BlockedWrite::Key(key) | BlockedWrite::Object(key)) => {
                format!("a write with `{key}`")
            }
            None if own.len() < MAX_BLOCKS => return Ok(()),
            _ => "a write like this one".to_owned(),
        };
        Err(Cause::Unenforceable.because(format!(
            "the upstream did not store {what} as it was checked; the gateway's log says what to \
             change before it is reloaded"
        )))
    }
}
