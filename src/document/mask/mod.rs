//! Removing fields from a JSON response as it streams, without building a tree.
//!
//! `scan` checks the grammar and reports tokens, `skip` speeds it past whole values, `walk` decides
//! what stays, `tape` copies runs of input to the output, and `held` serves views that must see a
//! document before they can mask it.
//! The output never has whitespace between tokens, so its layout cannot show what was removed.

mod held;
mod scan;
mod skip;
mod tape;
#[cfg(test)]
mod tests;
mod walk;

use std::borrow::Cow;
use std::sync::Arc;

use super::simd::Marked;
use super::{Document, FieldSet};
use scan::{MAX_DEPTH, Scanner};
use walk::Walker;

/// Where the documents sit in a response.
#[derive(Debug)]
pub enum Shape {
    /// Any value, copied.
    Keep,
    /// Any value, left out.
    Drop,
    /// An object, masked.
    Document,
    /// An object: the shapes of the listed keys, and the shape of all others.
    Object(&'static [(&'static str, Shape)], &'static Shape),
    /// The one listed member that its object must have.
    Required(&'static Shape),
    Array(&'static Shape),
    /// An array or an object, each with its own shape.
    ByKind {
        array: &'static Shape,
        object: &'static Shape,
    },
    /// A string, replaced by [`View::link`].
    Link,
    /// Any value: a document, arrays of them at any depth, or a scalar, which is copied. A scalar
    /// inside those arrays stays only under a fixed set that excludes rather than lists fields.
    Free,
}

/// What one caller sees of the documents in a response.
pub trait View: Send + Sync {
    /// The visible fields, if they are the same in every document. Nothing is buffered then.
    fn fixed(&self) -> Option<&FieldSet>;

    /// The visible fields of one document. Asked only when `fixed` is `None`.
    fn fields(&self, document: &Document) -> Result<Cow<'_, FieldSet>, MaskError>;

    /// What `fields` looks at. It is given each top-level field that this set touches, whole.
    fn needs(&self) -> &FieldSet;

    fn link(&self, href: &str) -> String;
}

/// No message quotes the response, which may hold what the caller must not see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MaskError {
    #[error("the response is not well-formed JSON: {0}")]
    Malformed(&'static str),
    #[error("the response has an unknown layout: expected {0}")]
    Shape(&'static str),
    #[error("a document, key or link in the response is too large to mask")]
    TooLarge,
    #[error("the response is nested too deeply to mask")]
    TooDeep,
    #[error("the response holds a document outside the caller's filter")]
    OutsideFilter,
}

/// Masks one response. After an error it gives nothing but that error.
pub struct Masker {
    scanner: Scanner,
    walker: Walker,
    failure: Option<MaskError>,
}

impl Masker {
    /// `max_document` bounds the bytes of a document that has to be buffered.
    pub fn new(shape: &'static Shape, view: Arc<dyn View>, max_document: usize) -> Self {
        Self {
            scanner: Scanner::new(),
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

    /// How many bytes it holds back, as their fate is not settled.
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

/// Whether a [`Masker`] is sure to give this complete response back as it is, so that it can be
/// sent without a copy. Only a lone, compact document is looked at.
pub fn is_left_whole(response: &[u8], shape: &Shape, view: &dyn View) -> bool {
    let (Shape::Document, Some(fields), [b'{', ..]) = (shape, view.fixed(), response) else {
        return false;
    };
    let mut all_stay = true;
    let end = skip::members_end(&Marked::new(response), 1, MAX_DEPTH - 1, |key, escaped| {
        let name = response.get(key.start + 1..key.end - 1);
        all_stay &= !escaped && name.is_some_and(|name| fields.member(name).is_all());
    });
    all_stay && end == Some(response.len())
}
