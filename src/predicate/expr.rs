//! The tree that a predicate is parsed into.

use smallvec::SmallVec;
use smol_str::SmolStr;

use super::operand::Operand;
use super::{body, java_regex, path, query};

/// Held inline, as nearly every rule tests a method and a path.
pub(super) type Words = SmallVec<[SmolStr; 2]>;

#[derive(Debug)]
pub(super) enum Expr {
    Constant(bool),
    Not(Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Method(Words),
    Path(Words),
    /// Longest first.
    PathPrefix(Words),
    PathSuffix(Vec<String>),
    Template(path::PathTemplate, Operand),
    Regex(Box<java_regex::JavaRegex>, Operand),
    Equals(Vec<Operand>),
    Contains(Operand, Vec<Operand>),
    In(Operand, Vec<Operand>),
    Exists(Operand),
    Query(query::QueryTest),
    Keys(body::KeyTest, Vec<body::BodyField>),
    Field(body::BodyValueTest, body::BodyField, Vec<Operand>),
}

impl Expr {
    pub(super) fn children(&self) -> &[Self] {
        match self {
            Self::Not(inner) => std::slice::from_ref(inner),
            Self::And(nodes) | Self::Or(nodes) => nodes,
            _ => &[],
        }
    }

    pub(super) fn leaves(&self) -> Vec<&Self> {
        match self.children() {
            [] => vec![self],
            children => children.iter().flat_map(Self::leaves).collect(),
        }
    }

    pub fn operands(&self) -> Vec<&Operand> {
        let (first, others): (_, &[Operand]) = match self {
            Self::Template(_, one) | Self::Regex(_, one) | Self::Exists(one) => (Some(one), &[]),
            Self::Contains(first, others) | Self::In(first, others) => (Some(first), others),
            Self::Equals(all) | Self::Field(_, _, all) => (None, all),
            _ => (None, &[]),
        };
        (first.into_iter().chain(others))
            .flat_map(|operand| match operand {
                Operand::Joined(parts) => parts.as_slice(),
                single => std::slice::from_ref(single),
            })
            .collect()
    }

    pub fn reads_capture(&self) -> bool {
        (self.operands().iter()).any(|operand| matches!(operand, Operand::Capture(_)))
    }
}
