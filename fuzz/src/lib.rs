//! docgate's pure modules, included by path so that fuzzing does not instrument its whole
//! dependency tree, and what the targets share.

#[path = "../../src/dialect/mod.rs"]
pub mod dialect;
#[path = "../../src/document/mod.rs"]
pub mod document;
#[path = "../../src/predicate/mod.rs"]
pub mod predicate;
#[path = "../../src/refusal.rs"]
pub mod refusal;
#[allow(dead_code, reason = "the rest of the gateway is left out")]
#[path = "../../src/source/suggest.rs"]
mod source;
#[allow(dead_code, reason = "the rest of the gateway is left out")]
#[path = "../../src/sync.rs"]
mod sync;
#[allow(dead_code, reason = "the rest of the gateway is left out")]
#[path = "../../src/gateway/target.rs"]
pub mod target;

use document::{FieldPath, FieldSet};

/// The tab-separated parts of an input. The last takes the rest, and missing ones are empty.
pub fn parts<const N: usize>(input: &[u8]) -> [&[u8]; N] {
    let mut parts = input.splitn(N, |byte| *byte == b'\t');
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}

/// Reads `a b.c -b.c.d`: each word adds a path or takes one away, and `*` adds everything.
pub fn field_set(words: &[u8]) -> FieldSet {
    let one = |text| FieldSet::only(FieldPath::parse(text).ok());
    let words = str::from_utf8(words).unwrap_or_default().split(' ');
    words.fold(FieldSet::none(), |set, word| match word.strip_prefix('-') {
        Some(path) => set.minus(&one(path)),
        None if word == "*" => FieldSet::all(),
        None => set.union(&one(word)),
    })
}
