//! Where each value stands in its file.

use std::fmt::{Display, Write};
use std::ops::Range;

/// The byte ranges of a value and of all that it holds.
#[derive(Clone, Debug)]
pub(super) struct Outline {
    pub span: Range<usize>,
    /// Present on the members of an object.
    pub key: Option<(String, Range<usize>)>,
    pub children: Vec<Outline>,
}

#[derive(Debug)]
pub(super) struct SyntaxError {
    pub offset: usize,
    pub message: String,
}

/// Parsers and loaders recurse, so no file may nest deeper.
pub(super) const MAX_DEPTH: usize = 100;

#[derive(Clone, Copy, Debug)]
pub(super) enum PathStep<Key> {
    Key(Key),
    Index(usize),
}

impl Outline {
    pub fn new(span: Range<usize>, children: Vec<Self>) -> Self {
        Self {
            span,
            key: None,
            children,
        }
    }

    pub fn under_key(self, key: &str, span: Range<usize>) -> Self {
        Self {
            key: Some((key.to_owned(), span)),
            ..self
        }
    }

    pub fn find(&self, path: &[PathStep<String>]) -> Option<&Self> {
        path.iter().try_fold(self, |outline, step| match step {
            PathStep::Index(index) => outline.children.get(*index),
            PathStep::Key(wanted) => (outline.children.iter())
                .find(|child| child.key.as_ref().is_some_and(|(key, _)| key == wanted)),
        })
    }
}

impl SyntaxError {
    pub fn new(offset: usize, message: impl Into<String>) -> Self {
        Self {
            offset,
            message: message.into(),
        }
    }

    pub fn too_deep(offset: usize) -> Self {
        Self::new(offset, format!("nested deeper than {MAX_DEPTH} levels"))
    }
}

/// A path as `acl[2].mongo.readFilter`.
pub(super) fn format_path(path: &[PathStep<impl Display>]) -> String {
    let mut text = String::new();
    for step in path {
        // Writing to a `String` cannot fail.
        let _ = match step {
            PathStep::Key(key) if text.is_empty() => write!(text, "{key}"),
            PathStep::Key(key) => write!(text, ".{key}"),
            PathStep::Index(index) => write!(text, "[{index}]"),
        };
    }
    text
}
