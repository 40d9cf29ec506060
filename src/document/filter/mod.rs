//! MongoDB query filters, for where the gateway must test a document itself or know which fields
//! a client's filter reads.

mod compare;
mod incoming;
mod matcher;
mod parse;
mod pattern;
mod served;
#[cfg(test)]
mod tests;
mod types;
mod written;

use serde_json::Value;

use super::{Document, FieldPath, PathError, Types, Verdict};
use compare::Comparison;
use matcher::Scope;
pub(super) use parse::{is_unsupported, tests_elements_as_values};
use pattern::Pattern;
use types::TypeSet;
pub(super) use types::name as type_name;
pub use written::Written;

#[derive(Clone, Debug)]
pub struct Filter(Clause);

/// How far a document's JSON tells the types that the database holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// The document is extended JSON.
    Exact,
    /// A complete stored document, with ObjectIds as hex strings and dates as ISO 8601 or RFC 1123.
    Rendered,
    /// A document as a backend served it, perhaps with fields kept back, wrapped or printed as
    /// text. A verdict is definite only if MongoDB, comparing text by bytes, must give the same.
    Served,
    /// The same, but definite only if no collation or setter could change it either.
    Collated,
    /// A request body that such a backend will still cast to its schema. Whatever a cast could
    /// change is [`Verdict::Unknown`].
    Incoming(Casts),
}

/// Whose rules turn a written value into the schema's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Casts {
    /// Eve's.
    Python,
    /// mongoose's.
    JavaScript,
}

impl Reading {
    /// The casts that a body still has before it.
    pub fn casts(self) -> Option<Casts> {
        match self {
            Self::Incoming(casts) => Some(casts),
            _ => None,
        }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FilterError {
    #[error("a filter must be an object")]
    NotAnObject,
    #[error("the filter is nested too deeply")]
    TooDeep,
    #[error("unknown operator `{name:.64}`; the nearest one allowed here is `{nearest}`")]
    UnknownOperator { name: String, nearest: &'static str },
    #[error("`{operator}` takes {expected}")]
    Operand {
        operator: String,
        expected: &'static str,
    },
    #[error("`{0:.64}` stands inside a value but is not well-formed extended JSON")]
    Literal(String),
    #[error(transparent)]
    Path(#[from] PathError),
}

/// A test of a document.
#[derive(Clone, Debug)]
enum Clause {
    And(Vec<Clause>),
    Or(Vec<Clause>),
    Nor(Vec<Clause>),
    Field(FieldPath, Condition),
    /// An operator that can read any field or run code.
    Opaque(&'static str),
}

/// What is asked of one field. Each test looks through the field's values on its own.
#[derive(Clone, Debug)]
enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    Test(Test),
    Unsupported(&'static str),
}

/// A test of one value.
#[derive(Clone, Debug)]
enum Test {
    Compare(Comparison, Value),
    Matches(Pattern),
    Exists,
    Type(TypeSet),
    Mod {
        divisor: i64,
        remainder: i64,
    },
    Size(usize),
    /// `$elemMatch` with operators, such as `{$gt: 1}`.
    ElementValue(Box<Condition>),
    /// `$elemMatch` with fields, such as `{price: 1}`.
    ElementFields(Box<Clause>),
}

impl Filter {
    pub fn parse(filter: &Value) -> Result<Self, FilterError> {
        parse::filter(filter).map(Self)
    }

    pub fn test(&self, document: &Document, reading: Reading) -> Verdict {
        self.test_typed(document, reading, Types::none())
    }

    /// The same, in a collection with declared types.
    pub fn test_typed(&self, document: &Document, reading: Reading, types: &Types) -> Verdict {
        self.0.test(Scope::Object(document), reading, types)
    }

    /// A field whose test is undecided and leaves the whole filter so.
    pub fn undecided_field(
        &self,
        document: &Document,
        reading: Reading,
        types: &Types,
    ) -> Option<FieldPath> {
        self.0.undecided_field(document, reading, types).cloned()
    }

    /// An operator in the filter that [`Filter::test`] cannot evaluate. Compiles the regexes.
    pub fn unsupported(&self) -> Option<&str> {
        self.0.unsupported()
    }

    /// Every path that the outcome depends on, or the operator that makes this impossible to say.
    pub fn fields(&self) -> Result<Vec<FieldPath>, &str> {
        let mut fields = Vec::new();
        self.0.fields(&mut fields)?;
        fields.sort_unstable();
        fields.dedup();
        Ok(fields)
    }
}

impl Clause {
    fn undecided_field(
        &self,
        document: &Document,
        reading: Reading,
        types: &Types,
    ) -> Option<&FieldPath> {
        match self {
            _ if self.test(Scope::Object(document), reading, types) != Verdict::Unknown => None,
            Self::And(clauses) | Self::Or(clauses) | Self::Nor(clauses) => {
                (clauses.iter()).find_map(|it| it.undecided_field(document, reading, types))
            }
            Self::Field(path, _) => Some(path),
            Self::Opaque(_) => None,
        }
    }

    fn unsupported(&self) -> Option<&'static str> {
        match self {
            Self::And(clauses) | Self::Or(clauses) | Self::Nor(clauses) => {
                clauses.iter().find_map(Self::unsupported)
            }
            Self::Field(_, condition) => condition.unsupported(),
            Self::Opaque(operator) => Some(operator),
        }
    }

    fn fields(&self, fields: &mut Vec<FieldPath>) -> Result<(), &'static str> {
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

impl Condition {
    fn unsupported(&self) -> Option<&'static str> {
        match self {
            Self::All(conditions) | Self::Any(conditions) => {
                conditions.iter().find_map(Self::unsupported)
            }
            Self::Not(inner) | Self::Test(Test::ElementValue(inner)) => inner.unsupported(),
            Self::Test(Test::ElementFields(clause)) => clause.unsupported(),
            Self::Test(Test::Matches(pattern)) => pattern.regex().is_none().then_some("$regex"),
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
            Self::All(conditions) | Self::Any(conditions) => conditions
                .iter()
                .try_fold(conditions.is_empty(), |whole, condition| {
                    Ok(condition.fields_below(path, fields)? || whole)
                }),
            Self::Not(inner) => inner.fields_below(path, fields),
            Self::Test(Test::ElementValue(inner)) => {
                inner.fields_below(path, &mut Vec::new()).map(|_| true)
            }
            Self::Test(Test::ElementFields(clause)) => {
                let mut inner = Vec::new();
                clause.fields(&mut inner)?;
                let joined: Result<Vec<_>, _> = inner
                    .iter()
                    .map(|field| path.join(field.as_str()))
                    .collect();
                // If an element without those fields can match, the array's shape shows through.
                let bare = clause.test(
                    Scope::Object(&Document::new()),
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
