//! Copies a document without its spaces, while `skip` passes over it.

use super::skip::Spaces;

/// Most runs between two spaces are shorter, and a copy of a fixed size needs no call.
const SHORT_RUN: usize = 32;
const TYPICAL_DOCUMENT: usize = 2048;

#[derive(Default)]
pub(super) struct Compactor {
    copied: Vec<u8>,
    /// Where in the chunk the bytes start that are not yet copied.
    run: usize,
}

impl Compactor {
    /// Starts on the document at `at`.
    pub(super) fn begin(&mut self, at: usize) {
        self.copied.clear();
        self.copied.reserve(TYPICAL_DOCUMENT);
        self.run = at;
    }

    /// Where a byte of the chunk, after the last space, is in the compact document.
    #[inline(always)]
    pub(super) fn position(&self, at: usize) -> usize {
        self.copied.len() + (at - self.run)
    }

    /// The compact document. One that had no space is not copied.
    pub(super) fn finish<'a>(&'a mut self, chunk: &'a [u8], end: usize) -> Option<&'a [u8]> {
        let rest = chunk.get(self.run..end)?;
        if self.copied.is_empty() {
            return Some(rest);
        }
        self.copied.extend_from_slice(rest);
        Some(&self.copied)
    }
}

impl Spaces for Compactor {
    #[inline(always)]
    fn take(&mut self, bytes: &[u8], at: usize) -> Option<()> {
        let length = self.position(at);
        match bytes.get(self.run..)?.first_chunk::<SHORT_RUN>() {
            Some(block) if at - self.run <= SHORT_RUN => {
                self.copied.extend_from_slice(block);
                self.copied.truncate(length);
            }
            _ => self.copied.extend_from_slice(bytes.get(self.run..at)?),
        }
        self.run = at + 1;
        Some(())
    }
}
