//! Running a filter over a document: which values a path reaches, and what each test makes of one.

use serde_json::Value;

use super::{Clause, Condition, Reading, Test};
use crate::document::value::{Bson, array_index};
use crate::document::{Document, Verdict};

/// What a path starts from. `$elemMatch` reads a nested array as an object keyed by position.
#[derive(Clone, Copy)]
pub(super) enum Scope<'a> {
    Object(&'a Document),
    Array(&'a [Value]),
}

impl Clause {
    pub(super) fn test(&self, scope: Scope<'_>, reading: Reading) -> Verdict {
        let test = |clause: &Self| clause.test(scope, reading);
        match self {
            Self::And(clauses) => Verdict::all(clauses.iter().map(test)),
            Self::Or(clauses) => Verdict::any(clauses.iter().map(test)),
            Self::Nor(clauses) => !Verdict::any(clauses.iter().map(test)),
            Self::Field(path, condition) => {
                condition.test(&|test| Search { test, reading }.in_scope(scope, path.as_str()))
            }
            Self::Opaque(_) => Verdict::Unknown,
        }
    }
}

impl Condition {
    fn test(&self, run: &dyn Fn(&Test) -> Verdict) -> Verdict {
        match self {
            Self::All(conditions) => Verdict::all(conditions.iter().map(|each| each.test(run))),
            Self::Any(conditions) => Verdict::any(conditions.iter().map(|each| each.test(run))),
            Self::Not(condition) => !condition.test(run),
            Self::Test(test) => run(test),
            Self::Unsupported(_) => Verdict::Unknown,
        }
    }
}

/// Looks along a path for a value that passes one test.
#[derive(Clone, Copy)]
struct Search<'a> {
    test: &'a Test,
    reading: Reading,
}

impl Search<'_> {
    fn in_scope(self, scope: Scope<'_>, path: &str) -> Verdict {
        let (key, rest) = split(path);
        let value = match scope {
            Scope::Object(object) => object.get(key),
            Scope::Array(items) => array_index(key).and_then(|index| items.get(index)),
        };
        match (value.map(Bson::of), rest) {
            (None, _) | (Some(Bson::Null), Some(_)) => self.missing(),
            (Some(Bson::Array(items)), None) => self.array(items),
            (Some(value), None) => self.value(&value),
            (Some(Bson::Array(items)), Some(rest)) => self.through_array(items, rest),
            // A cast can wrap an object in an array, which gives an index something to find.
            (Some(Bson::Object(object)), Some(rest))
                if !self.is_cast() || array_index(split(rest).0).is_none() =>
            {
                self.in_scope(Scope::Object(object), rest)
            }
            (Some(_), Some(_)) if self.is_cast() => Verdict::Unknown,
            (Some(_), Some(_)) => self.missing(),
        }
    }

    /// The next segment is both a key of every object in the array and, if it can be, an index.
    fn through_array(self, items: &[Value], path: &str) -> Verdict {
        let (key, rest) = split(path);
        let indexed = array_index(key).and_then(|index| items.get(index));
        let by_index = match (indexed.map(Bson::of), rest) {
            (Some(item), None) => self.value(&item),
            (Some(Bson::Object(object)), Some(rest)) => self.in_scope(Scope::Object(object), rest),
            (Some(Bson::Array(items)), Some(rest)) => self.through_array(items, rest),
            _ => Verdict::No,
        };
        let by_key = items.iter().map(|item| match Bson::of(item) {
            Bson::Object(object) => self.in_scope(Scope::Object(object), path),
            Bson::Array(_) => self.no_unless_cast(),
            _ => Verdict::No,
        });
        by_index.or(Verdict::any(by_key))
    }

    /// An array at the end of the path: most tests try its elements as well as the whole.
    fn array(self, items: &[Value]) -> Verdict {
        let whole = || self.value(&Bson::Array(items));
        let elements = || Verdict::any(items.iter().map(|item| self.value(&Bson::of(item))));
        match self.test {
            Test::Size(_) | Test::ElementValue(_) | Test::ElementFields(_) => whole(),
            Test::Matches(_) | Test::Mod { .. } => elements(),
            // No cast turns an array into a scalar that none of its elements would become.
            Test::Compare(_, operand) if self.is_cast() && !operand.is_array() => elements(),
            Test::Compare(..) | Test::Exists | Test::Type(_) => whole().or(elements()),
        }
    }

    fn missing(self) -> Verdict {
        match self.test {
            Test::Compare(comparison, operand) => {
                comparison.test(&Bson::Undefined, &Bson::of(operand), self.reading)
            }
            _ => Verdict::No,
        }
    }

    fn value(self, value: &Bson<'_>) -> Verdict {
        let reading = self.reading;
        match (self.test, value) {
            (Test::Exists, _) => Verdict::Yes,
            (Test::Type(types), _) => types.test(value, reading),
            (Test::Compare(comparison, operand), _) => {
                comparison.test(value, &Bson::of(operand), reading)
            }
            (Test::Matches(pattern), Bson::String(text) | Bson::Symbol(text)) => pattern
                .regex()
                .map_or(Verdict::Unknown, |regex| regex.is_match(text).into()),
            (Test::Matches(pattern), Bson::Regex { .. }) => {
                pattern.as_bson().compare(value).is_eq().into()
            }
            (Test::Mod { divisor, remainder }, Bson::Number(number)) => (number.truncated())
                .is_some_and(|whole| whole.checked_rem(*divisor).unwrap_or(0) == *remainder)
                .into(),
            (Test::Size(size), Bson::Array(items)) => (items.len() == *size).into(),
            (Test::ElementValue(condition), Bson::Array(items)) => {
                Verdict::any(items.iter().map(|item| {
                    condition.test(&|test| Search { test, reading }.value(&Bson::of(item)))
                }))
            }
            (Test::ElementFields(clause), Bson::Array(items)) => {
                Verdict::any(items.iter().map(|item| match Bson::of(item) {
                    Bson::Object(object) => clause.test(Scope::Object(object), reading),
                    Bson::Array(_) if self.is_cast() => Verdict::Unknown,
                    Bson::Array(items) => clause.test(Scope::Array(items), reading),
                    _ => Verdict::No,
                }))
            }
            (_, Bson::Null) => Verdict::No,
            _ => self.no_unless_cast(),
        }
    }

    fn is_cast(self) -> bool {
        self.reading.casts().is_some()
    }

    fn no_unless_cast(self) -> Verdict {
        if self.is_cast() {
            Verdict::Unknown
        } else {
            Verdict::No
        }
    }
}

fn split(path: &str) -> (&str, Option<&str>) {
    path.split_once('.')
        .map_or((path, None), |(key, rest)| (key, Some(rest)))
}
