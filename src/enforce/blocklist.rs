//! The kinds of write that a backend was seen to store as something other than what was checked.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use serde_json::Value;

use super::facts::CollectionKey;
use super::reconcile::same;
use crate::document::{Document, FieldSet};
use crate::refusal::{Cause, Refusal};

/// For one collection. Past it, all its checked writes are refused.
const MAX_BLOCKS: usize = 64;

/// Nothing expires: the backend stays wrong until someone mends it, and then reloads the gateway.
#[derive(Default)]
pub(super) struct Blocklist(Mutex<HashMap<CollectionKey, Vec<Block>>>);

#[derive(PartialEq)]
pub(super) enum Block {
    /// A body with this top-level key.
    Key(String),
    /// A body with these values in these fields.
    Values(FieldSet, Value),
}

impl Block {
    pub(super) fn values_of(sent: &Document, fields: FieldSet) -> Self {
        let values = project(&fields, sent);
        Self::Values(fields, values)
    }

    fn covers(&self, sent: &Document) -> bool {
        match self {
            Self::Key(key) => sent.contains_key(key),
            Self::Values(fields, values) => same(values, &project(fields, sent)),
        }
    }
}

impl Blocklist {
    pub(super) fn add(&self, collection: CollectionKey, new: Vec<Block>) {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let blocks = all.entry(collection).or_default();
        for block in new {
            if blocks.len() < MAX_BLOCKS && !blocks.contains(&block) {
                blocks.push(block);
            }
        }
    }

    pub(super) fn check(&self, collection: CollectionKey, sent: &Document) -> Result<(), Refusal> {
        let all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let blocks = all.get(&collection).map_or(&[][..], Vec::as_slice);
        let what = match blocks.iter().find(|block| block.covers(sent)) {
            Some(Block::Key(key)) => format!("a write with `{key}`"),
            None if blocks.len() < MAX_BLOCKS => return Ok(()),
            _ => "a write like this one".to_owned(),
        };
        Err(Cause::Unenforceable.because(format!(
            "the upstream did not store {what} as it was checked; the gateway's log says what to \
             change before it is reloaded"
        )))
    }
}

fn project(fields: &FieldSet, document: &Document) -> Value {
    let member =
        |(key, value): (&String, &Value)| Some((key.clone(), fields.child(key).project(value)?));
    document.iter().filter_map(member).collect()
}
