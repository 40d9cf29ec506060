//! What the masker is told about a response and its reader, and how masking can fail.

use std::borrow::Cow;

use crate::document::fields::NONE;
use crate::document::{Document, FieldSet};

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
    fn fixed(&self) -> Option<&FieldSet> {
        None
    }

    /// The visible fields of one document. Asked only when `fixed` is `None`. The view may take the
    /// document, which is a copy.
    fn fields(&self, document: &mut Document) -> Result<Cow<'_, FieldSet>, MaskError>;

    /// Top-level values that take the place of those in the document that `fields` was last asked about.
    fn replacements(&self) -> Option<Document> {
        None
    }

    /// What `fields` looks at. It is given each top-level field that this set touches, whole.
    fn needs(&self) -> &FieldSet {
        &NONE
    }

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

/// Only a bug in tracking positions can cause this. It is an error so that no data gets through.
pub(super) const LOST_POSITION: MaskError =
    MaskError::Malformed("its structure could not be followed");
