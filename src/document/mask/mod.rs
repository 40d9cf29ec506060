//! Removing fields from a JSON response as it streams, without building a tree.
//!
//! `scan` checks the grammar and reports tokens, `skip` passes quickly over whole values, `walk`
//! decides what stays, and `output` copies what does. `buffered` handles documents that must be
//! complete before they can be masked, and `members` edits a complete response. The output has no
//! whitespace between tokens, so its layout cannot show what was removed.

mod buffered;
mod compact;
mod members;
mod output;
mod scan;
mod skip;
#[cfg(test)]
mod tests;
mod view;
mod walk;

use std::sync::Arc;

pub use members::{DocumentCollector, read_members, remove_fields, replace_members};
pub use view::{MaskError, Shape, View};

use scan::JsonScanner;
use walk::Walker;

/// Masks one response. After an error it gives nothing but that error.
pub struct Masker {
    scanner: JsonScanner,
    walker: Walker,
    failure: Option<MaskError>,
}

impl Masker {
    /// `max_document` bounds the bytes of a document that has to be buffered.
    pub fn new(shape: &'static Shape, view: Arc<dyn View>, max_document: usize) -> Self {
        Self {
            scanner: JsonScanner::new(),
            walker: Walker::new(shape, view, max_document),
            failure: None,
        }
    }

    /// Appends to `out` as much of the masked response as is settled.
    pub fn push(&mut self, chunk: &[u8], out: &mut Vec<u8>) -> Result<(), MaskError> {
        self.failure.map_or(Ok(()), Err)?;
        let result = self.walker.feed(&mut self.scanner, chunk, out);
        result.inspect_err(|error| self.failure = Some(*error))
    }

    /// How many bytes it is holding back because they may still be removed.
    pub fn kept(&self) -> usize {
        self.walker.kept()
    }

    /// Ends the response. One that is empty or cut short is an error.
    pub fn finish(&mut self, out: &mut Vec<u8>) -> Result<(), MaskError> {
        // Only what follows it ends a number.
        if self.scanner.is_in_lone_number() {
            self.push(b" ", out)?;
        }
        if !self.scanner.is_done() {
            self.failure
                .get_or_insert(MaskError::Malformed("it ends early"));
        }
        self.failure.map_or(Ok(()), Err)
    }
}
