//! Running a filter over a document: which values a path reaches, and what each test makes of one.

use serde_json::Value;

use super::compare::unknown_if;
use super::incoming::{joined_uuid, may_reshape, test_text};
use super::long_list::{self, TestedValues};
use super::mongo_regex::MongoRegex;
use super::served::may_be_printed;
use super::tree::{FieldCondition, FilterExpr, PathRoot, ValueTest, split};
use super::{Casts, Reading};
use crate::document::spelling::uuid_text;
use crate::document::value::{Bson, array_index};
use crate::document::{FieldType, Types, Verdict};

impl FilterExpr {
    pub(super) fn test(&self, scope: PathRoot<'_>, reading: Reading, types: &Types) -> Verdict {
        let test = |clause: &Self| clause.test(scope, reading, types);
        match self {
            Self::And(clauses) => Verdict::all(clauses.iter().map(test)),
            Self::Or(clauses) => Verdict::any(clauses.iter().map(test)),
            Self::Nor(clauses) => !Verdict::any(clauses.iter().map(test)),
            Self::Field(path, condition) => {
                condition.test(TestedValues::At(scope, path.as_str()), reading, &|test| {
                    PathSearch {
                        test,
                        reading,
                        types,
                    }
                    .in_scope(scope, path.as_str())
                })
            }
            Self::Opaque(_) => Verdict::Unknown,
        }
    }
}

impl FieldCondition {
    fn test(
        &self,
        subject: TestedValues<'_>,
        reading: Reading,
        run: &dyn Fn(&ValueTest) -> Verdict,
    ) -> Verdict {
        let test = |condition: &Self| condition.test(subject, reading, run);
        match self {
            Self::All(conditions) => long_list::all(conditions, subject, test),
            Self::Any(conditions, operands) => operands.any(conditions, subject, reading, test),
            Self::Not(condition) => !test(condition),
            Self::Test(test) => run(test),
            Self::Unsupported(_) => Verdict::Unknown,
        }
    }
}

/// Looks along a path for a value that passes one test.
#[derive(Clone, Copy)]
struct PathSearch<'a> {
    test: &'a ValueTest,
    reading: Reading,
    /// What is declared at the place that the search has reached.
    types: &'a Types,
}

impl PathSearch<'_> {
    fn in_scope(self, scope: PathRoot<'_>, path: &str) -> Verdict {
        let (key, rest) = split(path);
        let value = scope.get(key);
        // Members where a scalar is declared are those of a joined document, or will be cast away.
        let is_scalar = self.types.own().is_some_and(|own| own != FieldType::Object);
        if is_scalar && (self.is_cast() || self.reading.is_served()) {
            return Verdict::Unknown;
        }
        let types = self.types.below(key);
        Self { types, ..self }.along(value, rest)
    }

    /// `rest` is the path below the value.
    fn along(self, value: Option<&Value>, rest: Option<&str>) -> Verdict {
        match (value.map(Bson::of), rest) {
            (None, _) | (Some(Bson::Null), Some(_)) => self.missing(),
            (Some(Bson::Array(items)), _) if self.may_reshape(items) => match (self.test, rest) {
                (ValueTest::Exists, None) => Verdict::Yes,
                _ => Verdict::Unknown,
            },
            (Some(Bson::Array(items)), None) => self.array(items),
            (Some(value), None) => self.value(&value),
            // mongoose makes an empty Map of it.
            (Some(Bson::Array([])), Some(_)) if self.may_unwrap_list() => {
                Verdict::No.agreed(self.missing())
            }
            (Some(Bson::Array(items)), Some(rest)) => self.through_array(items, rest),
            // A cast can wrap an object in an array, which gives an index something to find.
            (Some(Bson::Object(object)), Some(rest))
                if !self.is_cast() || array_index(split(rest).0).is_none() =>
            {
                self.in_scope(PathRoot::Object(object), rest)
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
            (Some(Bson::Object(object)), Some(rest)) => {
                self.in_scope(PathRoot::Object(object), rest)
            }
            (Some(Bson::Array(items)), Some(rest)) => self.through_array(items, rest),
            _ => Verdict::No,
        };
        let by_key = items.iter().map(|item| match Bson::of(item) {
            Bson::Object(object) => self.in_scope(PathRoot::Object(object), path),
            Bson::Array(_) => unknown_if(self.is_cast()),
            _ => Verdict::No,
        });
        by_index.or(Verdict::any(by_key))
    }

    /// An array at the end of the path: most tests try its elements as well as the whole.
    fn array(self, items: &[Value]) -> Verdict {
        let whole = || self.value(&Bson::Array(items));
        match self.test {
            ValueTest::Size(_) | ValueTest::ElementValue(_) | ValueTest::ElementFields(_) => {
                whole()
            }
            ValueTest::Matches(_) | ValueTest::Mod { .. } => self.elements(items),
            // No cast turns an array into a scalar that none of its elements would become.
            ValueTest::Compare(_, operand)
                if self.is_cast() && !operand.is_array() && !operand.is_null() =>
            {
                self.elements(items)
            }
            ValueTest::Compare(..) | ValueTest::Exists | ValueTest::Type(_) => {
                whole().or(self.elements(items))
            }
        }
    }

    fn elements(self, items: &[Value]) -> Verdict {
        let mut each = items.iter().map(|item| self.value(&Bson::of(item)));
        let any = Verdict::any(each.clone());
        // Where the field is one UUID or date, mongoose casts the elements joined into one text.
        let ValueTest::Compare(_, operand) = self.test else {
            return any;
        };
        if any != Verdict::Yes || !self.may_unwrap_list() {
            return any;
        }
        match (
            joined_uuid(items, self.types, Casts::JavaScript),
            Bson::of(operand),
        ) {
            (Some(bits), _) if items.first() != Some(operand) => {
                any.agreed(self.value(&Bson::String(&uuid_text(bits))))
            }
            (_, Bson::Date(_)) if each.any(|it| it == Verdict::Unknown) => Verdict::Unknown,
            _ => any,
        }
    }

    fn missing(self) -> Verdict {
        match self.test {
            // The backend may have left the field out of its response.
            _ if self.reading.is_served() => Verdict::Unknown,
            ValueTest::Compare(comparison, operand) => {
                comparison.exact(&Bson::Undefined, &Bson::of(operand))
            }
            _ => Verdict::No,
        }
    }

    fn value(self, value: &Bson<'_>) -> Verdict {
        let Self { reading, types, .. } = self;
        match (self.test, value) {
            // mongoose does not store an empty object.
            (ValueTest::Exists, Bson::Object(object))
                if object.is_empty() && reading.casts() == Some(Casts::JavaScript) =>
            {
                Verdict::Unknown
            }
            (ValueTest::Exists, _) => Verdict::Yes,
            (ValueTest::Type(set), _) => set.test(value, reading, types),
            (ValueTest::Compare(comparison, operand), _) => {
                comparison.test(value, &Bson::of(operand), reading, types)
            }
            (ValueTest::Matches(pattern), Bson::String(text) | Bson::Symbol(text)) => {
                self.matches(pattern, text)
            }
            (ValueTest::Matches(pattern), Bson::Regex { .. }) => {
                pattern.as_bson().compare(value).is_eq().into()
            }
            (ValueTest::Mod { divisor, remainder }, _) => self.modulo(value, *divisor, *remainder),
            (ValueTest::Size(size), Bson::Array(items)) => (items.len() == *size).into(),
            (ValueTest::ElementValue(condition), Bson::Array(items)) => {
                Verdict::any(items.iter().map(|item| {
                    condition.test(TestedValues::Element(item), reading, &|test| {
                        PathSearch {
                            test,
                            reading,
                            types,
                        }
                        .value(&Bson::of(item))
                    })
                }))
            }
            (ValueTest::ElementFields(clause), Bson::Array(items)) => {
                Verdict::any(items.iter().map(|item| match Bson::of(item) {
                    Bson::Object(object) => clause.test(PathRoot::Object(object), reading, types),
                    Bson::Array(_) if self.is_cast() => Verdict::Unknown,
                    Bson::Array(items) => clause.test(PathRoot::Array(items), reading, types),
                    _ => Verdict::No,
                }))
            }
            (ValueTest::Matches(_), Bson::Object(_)) if self.reading.is_served() => {
                Verdict::Unknown
            }
            (_, Bson::Null) => Verdict::No,
            _ => unknown_if(self.is_cast()),
        }
    }

    fn matches(self, pattern: &MongoRegex, text: &str) -> Verdict {
        let Some(regex) = pattern.regex() else {
            return Verdict::Unknown;
        };
        let is_other_type = self.types.own().is_some_and(|own| own != FieldType::String);
        match self.reading {
            Reading::Incoming(_) if is_other_type => Verdict::Unknown,
            Reading::Incoming(_) => test_text(text, self.types, &|text| regex.is_match(text)),
            // A pattern matches nothing but text.
            _ if self.reading.is_served() && may_be_printed(text, self.types) => {
                unknown_if(regex.is_match(text))
            }
            _ => regex.is_match(text).into(),
        }
    }

    fn modulo(self, value: &Bson<'_>, divisor: i64, remainder: i64) -> Verdict {
        let is_exact = self.reading == Reading::Exact;
        let declared = (self.types.own().filter(|_| !is_exact)).map(|own| own.read(value));
        let number = match (&declared, value) {
            (_, Bson::Null) => return Verdict::No,
            (Some(None), _) if self.is_cast() => return Verdict::Unknown,
            (Some(Some(typed)), _) => typed.number(),
            _ => value.number(),
        };
        let is_inexact = self.is_cast() || self.reading.is_served();
        match number {
            Some(number)
                if is_inexact && number.may_round_to(number) && number.whole().is_some() =>
            {
                Verdict::Unknown
            }
            Some(number) => (number.truncated())
                .is_some_and(|whole| whole.checked_rem(divisor).unwrap_or(0) == remainder)
                .into(),
            None => unknown_if(is_inexact),
        }
    }

    fn is_cast(self) -> bool {
        self.reading.casts().is_some()
    }

    fn may_reshape(self, items: &[Value]) -> bool {
        (self.reading.casts()).is_some_and(|casts| may_reshape(items, self.types, casts))
    }

    /// Whether mongoose may store something that is no list for a list written here.
    fn may_unwrap_list(self) -> bool {
        self.reading.casts() == Some(Casts::JavaScript) && !self.types.holds_list()
    }
}
