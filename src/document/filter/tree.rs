//! The tree that a filter is parsed into, and the fields that it reads.

use serde_json::Value;

use super::compare::Comparison;
use super::long_list::Operands;
use super::mongo_regex::MongoRegex;
use super::reading::Reading;
use super::types::TypeSet;
use crate::document::value::array_index;
use crate::document::{Document, FieldPath, Types, Verdict};

/// A test of a document.
#[derive(Clone, Debug)]
pub(super) enum FilterExpr {
    And(Vec<FilterExpr>),
    Or(Vec<FilterExpr>),
    Nor(Vec<FilterExpr>),
    Field(FieldPath, FieldCondition),
    /// An operator that can read any field or run code.
    Opaque(&'static str),
}

/// What is asked of one field. Each test looks through the field's values on its own.
#[derive(Clone, Debug)]
pub(super) enum FieldCondition {
    All(Vec<FieldCondition>),
    Any(Vec<FieldCondition>, Operands),
    Not(Box<FieldCondition>),
    Test(ValueTest),
    Unsupported(&'static str),
}

/// A test of one value.
#[derive(Clone, Debug)]
pub(super) enum ValueTest {
    Compare(Comparison, Value),
    Matches(MongoRegex),
    Exists,
    Type(TypeSet),
    Mod {
        divisor: i64,
        remainder: i64,
    },
    Size(usize),
    /// `$elemMatch` with operators, such as `{$gt: 1}`.
    ElementValue(Box<FieldCondition>),
    /// `$elemMatch` with fields, such as `{price: 1}`.
    ElementFields(Box<FilterExpr>),
}

/// What a path starts from. `$elemMatch` reads a nested array as an object keyed by position.
#[derive(Clone, Copy)]
pub(super) enum PathRoot<'a> {
    Object(&'a Document),
    Array(&'a [Value]),
}

impl<'a> PathRoot<'a> {
    pub fn get(self, key: &str) -> Option<&'a Value> {
        match self {
            Self::Object(object) => object.get(key),
            Self::Array(items) => array_index(key).and_then(|index| items.get(index)),
        }
    }
}

impl FilterExpr {
    pub fn undecided_field(
        &self,
        document: &Document,
        reading: Reading,
        types: &Types,
    ) -> Option<&FieldPath> {
        match self {
            _ if self.test(PathRoot::Object(document), reading, types) != Verdict::Unknown => None,
            Self::And(clauses) | Self::Or(clauses) | Self::Nor(clauses) => {
                (clauses.iter()).find_map(|it| it.undecided_field(document, reading, types))
            }
            Self::Field(path, _) => Some(path),
            Self::Opaque(_) => None,
        }
    }

    pub fn unsupported(&self) -> Option<&'static str> {
        match self {
            Self::And(clauses) | Self::Or(clauses) | Self::Nor(clauses) => {
                clauses.iter().find_map(Self::unsupported)
            }
            Self::Field(_, condition) => condition.unsupported(),
            Self::Opaque(operator) => Some(operator),
        }
    }

    /// MongoDB takes a `$text` nowhere else.
    pub fn remove_search(&mut self) -> bool {
        match self {
            Self::And(clauses) | Self::Or(clauses) => clauses
                .iter_mut()
                .map(Self::remove_search)
                .fold(false, |a, b| a | b),
            Self::Opaque("$text") => {
                *self = Self::And(Vec::new());
                true
            }
            Self::Nor(_) | Self::Field(..) | Self::Opaque(_) => false,
        }
    }

    pub fn fields(&self, fields: &mut Vec<FieldPath>) -> Result<(), &'static str> {
        match self {
            Self::And(clauses) | Self::Or(clauses) | Self::Nor(clauses) => {
                clauses.iter().try_for_each(|clause| clause.fields(fields))
            }
            Self::Field(path, condition) => {
                if condition.fields_below(path, fields)? {
                    fields.push(path.clone());
                }
                Ok(())
            }
            Self::Opaque(operator) => Err(operator),
        }
    }
}

impl FieldCondition {
    pub fn unsupported(&self) -> Option<&'static str> {
        match self {
            Self::All(conditions) | Self::Any(conditions, _) => {
                conditions.iter().find_map(Self::unsupported)
            }
            Self::Not(inner) | Self::Test(ValueTest::ElementValue(inner)) => inner.unsupported(),
            Self::Test(ValueTest::ElementFields(clause)) => clause.unsupported(),
            Self::Test(ValueTest::Matches(pattern)) => {
                pattern.regex().is_none().then_some("$regex")
            }
            Self::Test(_) => None,
            Self::Unsupported(operator) => Some(operator),
        }
    }

    /// Adds the paths read below `path`, and says whether the field is read as a whole.
    fn fields_below(
        &self,
        path: &FieldPath,
        fields: &mut Vec<FieldPath>,
    ) -> Result<bool, &'static str> {
        match self {
            Self::All(conditions) | Self::Any(conditions, _) => conditions
                .iter()
                .try_fold(conditions.is_empty(), |whole, condition| {
                    Ok(condition.fields_below(path, fields)? || whole)
                }),
            Self::Not(inner) => inner.fields_below(path, fields),
            Self::Test(ValueTest::ElementValue(inner)) => {
                inner.fields_below(path, &mut Vec::new()).map(|_| true)
            }
            Self::Test(ValueTest::ElementFields(clause)) => {
                let mut inner = Vec::new();
                clause.fields(&mut inner)?;
                let joined: Result<Vec<_>, _> = inner
                    .iter()
                    .map(|field| path.join(field.as_str()))
                    .collect();
                // If an element without those fields can match, the result reveals something of the
                // array itself.
                let bare = clause.test(
                    PathRoot::Object(&Document::new()),
                    Reading::Exact,
                    Types::none(),
                );
                match joined {
                    Ok(joined) if bare == Verdict::No => fields.extend(joined),
                    _ => return Ok(true),
                }
                Ok(false)
            }
            Self::Test(_) | Self::Unsupported(_) => Ok(true),
        }
    }
}

pub(super) fn split(path: &str) -> (&str, Option<&str>) {
    path.split_once('.')
        .map_or((path, None), |(key, rest)| (key, Some(rest)))
}
