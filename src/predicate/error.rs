//! Why a predicate does not parse, and where.

use std::ops::Range;

use crate::source::nearest;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct ParseError {
    /// Bytes of the predicate's text.
    pub span: Range<usize>,
    pub message: String,
    pub help: Option<String>,
}

impl ParseError {
    pub(super) fn new(span: &Range<usize>, message: impl Into<String>) -> Self {
        Self {
            span: span.clone(),
            message: message.into(),
            help: None,
        }
    }

    pub(super) fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    /// Replaces the help with the known name nearest to `written`, if one is near.
    pub(super) fn suggest(
        self,
        written: &str,
        known: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        let known = Vec::from_iter(known);
        match nearest(written, &Vec::from_iter(known.iter().map(AsRef::as_ref))) {
            Some(name) => self.help(format!("did you mean `{name}`?")),
            None => self,
        }
    }
}
