//! What has been read off one body so far.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use crate::observe::redact::without_tokens;

pub(super) type Shared = Arc<Mutex<SeenBody>>;

#[derive(Clone, Default)]
pub(super) struct SeenBody {
    pub ids: Names,
    pub fields: Names,
    /// How many documents a request holds.
    pub documents: u64,
    /// Whether the body is a bare list.
    pub is_list: bool,
    pub counts: BTreeMap<&'static str, u64>,
    /// Whether it writes fields that it does not name, as `$replaceWith` does.
    pub has_unnamed_fields: bool,
    pub progress: ReadState,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum ReadState {
    #[default]
    Unfinished,
    Finished,
    Unreadable,
}

/// A set of bounded size.
#[derive(Clone, Default)]
pub(super) struct Names {
    pub kept: BTreeSet<String>,
    bytes: usize,
    pub is_cut: bool,
}

pub(super) const MAX_NAME_BYTES: usize = 256;
const MAX_NAMES: usize = 1000;
const MAX_BYTES: usize = 40 << 10;

impl Names {
    pub fn add(&mut self, name: &str) {
        if self.kept.contains(name) {
            return;
        }
        let fits = name.len() <= MAX_NAME_BYTES && self.bytes + name.len() <= MAX_BYTES;
        if fits && self.kept.len() < MAX_NAMES {
            let is_new = (self.kept).insert(without_tokens(name, MAX_NAME_BYTES).into_owned());
            self.bytes += if is_new { name.len() } else { 0 };
        } else {
            self.is_cut = true;
        }
    }

    pub fn add_all(&mut self, other: &Self) {
        other.kept.iter().for_each(|name| self.add(name));
        self.is_cut |= other.is_cut;
    }

    pub fn is_empty(&self) -> bool {
        self.kept.is_empty() && !self.is_cut
    }
}
