//! Undertow predicates: parsed once, evaluated often. Pure.
//!
//! `docs/reference/predicates.md` is the reference for the language. `lexer`, `parser` and `catalog` turn
//! text into a tree of [`Expr`]s, which `eval` runs and `prefixes` analyses. `clause` and `compare`
//! serve `explain`, `replay` and `check`, `residual` serves `diff`, and `kinds` the access matrix.

mod arguments;
mod body;
mod catalog;
mod clause;
mod compare;
mod error;
mod eval;
mod expr;
mod java_regex;
mod kinds;
mod lexer;
mod operand;
mod parser;
mod path;
mod prefixes;
mod query;
mod request;
mod residual;
#[cfg(test)]
mod tests;
mod value;

use std::ops::Range;

pub use clause::{PartialResult, RuleInput};
pub use compare::ANY_SEGMENT;
pub use error::ParseError;
pub use operand::{ROLES_VARIABLE, VARIABLE_LOOKALIKES};
pub use path::segments;
pub use request::{BodyView, RequestView};
pub use residual::{Decidable, Example, Hints, RequestClass, Residual, ValueSource};

use crate::document::{Variables, Verdict};
use expr::Expr;
use operand::{FoundNames, Needs, ParseState};

#[derive(Debug)]
pub struct Predicate {
    root: Expr,
    needs: Needs,
    text: Box<str>,
    /// Where each leaf of `root` stands in `text`, from left to right.
    calls: Box<[Range<usize>]>,
}

impl Predicate {
    pub fn parse(text: &str) -> Result<Self, ParseError> {
        Self::read(text, true).map(|(predicate, _)| predicate)
    }

    /// Like [`Self::parse`], but `@roles` is plain text unless `roles_variable` is set.
    pub fn read(text: &str, roles_variable: bool) -> Result<(Self, FoundNames), ParseError> {
        let mut scope = ParseState::default();
        scope.names.roles_is_text = !roles_variable;
        let (root, calls) = parser::parse(text, &mut scope)?;
        let predicate = Self {
            root,
            needs: scope.needs,
            text: text.into(),
            calls: calls.as_slice().into(),
        };
        Ok((predicate, scope.names))
    }

    /// `Unknown` when the answer depends on something missing, ambiguous or not read yet. Reading
    /// the body never changes a `Yes` or a `No`.
    pub fn test(&self, request: &RequestView<'_>, variables: &dyn Variables) -> Verdict {
        eval::Evaluation::new(request, variables, self.needs).test(&self.root)
    }

    /// Whether [`Self::test`] is `Unknown` because the request can be read in more than one way,
    /// and not just because something is missing.
    pub fn is_in_doubt(&self, request: &RequestView<'_>, variables: &dyn Variables) -> bool {
        let mut evaluation = eval::Evaluation::new(request, variables, self.needs);
        evaluation.test(&self.root) == Verdict::Unknown && evaluation.saw_ambiguity
    }

    /// The field of the body whose value leaves [`Self::test`] `Unknown`, if one does.
    pub fn undecided_field(
        &self,
        request: &RequestView<'_>,
        variables: &dyn Variables,
    ) -> Option<String> {
        let mut evaluation = eval::Evaluation::new(request, variables, self.needs);
        let is_unknown = evaluation.test(&self.root) == Verdict::Unknown;
        let field = evaluation.undecided_field.filter(|_| is_unknown)?;
        Some(field.segments().join(".")).filter(|field| !field.is_empty())
    }

    /// The words and path segments that it is written with.
    pub fn words(&self) -> impl Iterator<Item = &str> {
        self.text.split(is_separator).filter(|it| !it.is_empty())
    }

    /// Those of its words that it may compare with a segment of the path, other than the first.
    pub fn path_words(&self) -> impl Iterator<Item = &str> {
        let reads_any_segment = self.reads_segment(usize::MAX);
        let all = self.words().filter(move |_| reads_any_segment);
        let after_slashes = self
            .text
            .split('/')
            .skip(1)
            .filter(move |_| !reads_any_segment);
        all.chain(
            after_slashes.filter_map(|rest| rest.split(is_separator).find(|it| !it.is_empty())),
        )
    }

    pub fn reads_body(&self) -> bool {
        self.needs.body
    }

    /// Whether it may tell apart two paths that differ only in the segment at this position.
    pub fn reads_segment(&self, position: usize) -> bool {
        self.needs.captures || prefixes::reads_segment(&self.root, position)
    }

    /// [`Self::test`] is `No` for every path that starts with none of these lists of segments, in
    /// any letter case.
    pub fn prefixes(&self) -> Vec<Vec<String>> {
        prefixes::prefixes(&self.root)
    }

    /// `Yes` or `No` only if [`Self::test`] says so for every request with this method at or below
    /// `prefix`, whether or not it ignores case.
    pub fn test_all_under(&self, prefix: &str, method: &str) -> Verdict {
        prefixes::test_all_under(&self.root, &path::normalize(prefix), method)
    }
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || "/'\"(){}[],=^$|".contains(c)
}
