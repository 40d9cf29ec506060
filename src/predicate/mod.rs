//! Undertow predicates: parsed once, evaluated often. Pure.
//!
//! `docs/predicates.md` is the reference for the language. Text goes through `lexer`, `parser` and
//! `catalog` to become a tree of [`Node`]s, which `eval` runs and `reach` analyses.
//! `clause` and `compare` answer the questions of `explain`, `replay` and `check`.

mod arguments;
mod body;
mod catalog;
mod clause;
mod compare;
mod error;
mod eval;
mod inputs;
mod lexer;
mod names;
mod operand;
mod parser;
mod path;
mod pattern;
mod query;
mod reach;
mod reading;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::ops::Range;

use serde_json::Value;
use smallvec::SmallVec;
use smol_str::SmolStr;

use crate::document::{Document, Variables, Verdict};
pub use clause::{PartialResult, RuleInput};
pub use compare::ANY_SEGMENT;
pub use error::ParseError;
pub use names::ROLES_VARIABLE;
use operand::Operand;
pub use path::segments;

#[derive(Debug)]
pub struct Predicate {
    root: Node,
    needs: Needs,
    text: Box<str>,
    /// Where each leaf of `root` stands in `text`, from left to right.
    calls: Vec<Range<usize>>,
}

/// What a predicate can see of a request.
#[derive(Clone, Copy)]
pub struct RequestView<'a> {
    pub method: &'a str,
    /// Canonical: percent-decoded, and with no trailing slash unless it is `/`.
    pub path: &'a str,
    /// As sent, without the `?`.
    pub raw_query: &'a str,
    /// Decoded, in order.
    pub query: &'a [(String, String)],
    pub headers: &'a http::HeaderMap,
    pub remote_ip: IpAddr,
    pub body: BodyView<'a>,
    /// Compare the path, and all that is taken from it, without regard to ASCII case.
    pub ignore_case: bool,
}

#[derive(Clone, Copy)]
pub enum BodyView<'a> {
    /// Not read yet, or not readable as JSON.
    Unread,
    /// The request has no body, so it writes no field.
    Absent,
    /// An object of which only the keys have been read.
    Keys(BodyKeys<'a>),
    Json(&'a Value),
}

/// Keeps an object's values out of reach.
#[derive(Clone, Copy)]
pub struct BodyKeys<'a>(&'a Document);

impl<'a> BodyKeys<'a> {
    pub fn of(object: &'a Document) -> Self {
        Self(object)
    }
}

impl BodyView<'_> {
    /// Whether there is nothing more to read of it.
    pub fn is_known(self) -> bool {
        matches!(self, Self::Absent | Self::Json(_))
    }
}

impl Predicate {
    pub fn parse(text: &str) -> Result<Self, ParseError> {
        parser::parse(text)
    }

    /// `Unknown` when the answer hangs on something missing, ambiguous or not read yet. Reading the
    /// body never changes a `Yes` or a `No`.
    pub fn test(&self, request: &RequestView<'_>, variables: &dyn Variables) -> Verdict {
        eval::Evaluation::new(request, variables, self.needs).test(&self.root)
    }

    /// Whether [`Self::test`] is `Unknown` because the request can be read in more than one way,
    /// and not just because something is missing.
    pub fn is_in_doubt(&self, request: &RequestView<'_>, variables: &dyn Variables) -> bool {
        let mut evaluation = eval::Evaluation::new(request, variables, self.needs);
        evaluation.test(&self.root) == Verdict::Unknown && evaluation.met_ambiguity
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
        let is_separator = |c: char| c.is_whitespace() || "/'\"(){}[],=^$|".contains(c);
        self.text.split(is_separator).filter(|it| !it.is_empty())
    }

    pub fn reads_body(&self) -> bool {
        self.needs.body
    }

    /// [`Self::test`] is `No` for every path that starts with none of these lists of segments, in
    /// any letter case.
    pub fn stems(&self) -> Vec<Vec<String>> {
        reach::stems(&self.root)
    }

    /// `Yes` or `No` only if [`Self::test`] says so for every request with this method at or below
    /// `prefix`, whether or not it ignores case.
    pub fn test_all_under(&self, prefix: &str, method: &str) -> Verdict {
        reach::test_all_under(&self.root, &path::normalize(prefix), method)
    }
}

/// What evaluation can skip when no part of the predicate asks for it.
#[derive(Clone, Copy, Debug, Default)]
struct Needs {
    body: bool,
    captures: bool,
}

/// Held inline, as nearly every rule tests a method and a path.
type Words = SmallVec<[SmolStr; 2]>;

#[derive(Debug)]
enum Node {
    Constant(bool),
    Not(Box<Node>),
    And(Vec<Node>),
    Or(Vec<Node>),
    Method(Words),
    Path(Words),
    /// Longest first.
    PathPrefix(Words),
    PathSuffix(Vec<String>),
    Template(path::Template, Operand),
    Regex(pattern::Pattern, Operand),
    Equals(Vec<Operand>),
    Contains(Operand, Vec<Operand>),
    In(Operand, Vec<Operand>),
    Exists(Operand),
    Query(query::Test),
    Keys(body::KeyTest, Vec<body::Key>),
    Field(body::FieldTest, body::Key, Vec<Operand>),
}
