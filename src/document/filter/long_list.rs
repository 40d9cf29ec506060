//! `$in`, `$nin` and `$all` with many operands, without comparing each with every value.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use serde_json::Value;

use super::Reading;
use super::compare::Comparison;
use super::tree::{FieldCondition, PathRoot, ValueTest, split};
use crate::document::list_index::ValueKind;
use crate::document::value::{Bson, array_index};
use crate::document::{ListIndex, MAX_COMPARISONS, SHORT_LIST, Verdict};

/// Built when it is first needed, as most filters are only passed on.
#[derive(Clone, Debug, Default)]
pub(super) struct Operands(OnceLock<Box<Indexed>>);

#[derive(Clone, Debug)]
struct Indexed {
    index: ListIndex,
    by_kind: BTreeMap<Option<ValueKind>, Vec<usize>>,
}

/// Where the values under test lie.
#[derive(Clone, Copy)]
pub(super) enum TestedValues<'a> {
    At(PathRoot<'a>, &'a str),
    Element(&'a Value),
}

impl Operands {
    /// Whether any of the conditions holds. They must be the same in every call.
    pub(super) fn any(
        &self,
        conditions: &[FieldCondition],
        subject: TestedValues<'_>,
        reading: Reading,
        test: impl Fn(&FieldCondition) -> Verdict,
    ) -> Verdict {
        if conditions.len() <= SHORT_LIST {
            return Verdict::any(conditions.iter().map(test));
        }
        let Indexed { index, by_kind } = &**self.0.get_or_init(|| Indexed::new(conditions).into());
        let values = subject.values();
        let allowed = allowed_tests(&values);
        let candidates: BTreeSet<_> = index.candidates(values).collect();

        let others = by_kind.iter().flat_map(|(kind, positions)| {
            // Operands of one kind that are no candidates get the same verdict, so one is tested.
            let count = if kind.is_none() || reading.is_served() {
                usize::MAX
            } else {
                1
            };
            let others = positions.iter().filter(|at| !candidates.contains(at));
            others.take(count)
        });
        let selected = (candidates.iter().chain(others)).filter_map(|at| conditions.get(*at));
        Verdict::any(within(allowed, selected, test))
    }
}

/// Whether all of the conditions hold.
pub(super) fn all(
    conditions: &[FieldCondition],
    subject: TestedValues<'_>,
    test: impl Fn(&FieldCondition) -> Verdict,
) -> Verdict {
    let allowed = match conditions.len() {
        ..=SHORT_LIST => SHORT_LIST,
        _ => allowed_tests(&subject.values()),
    };
    Verdict::all(within(allowed, conditions.iter(), test))
}

/// Each test looks at all the values.
fn allowed_tests(values: &[&Value]) -> usize {
    SHORT_LIST.max(MAX_COMPARISONS / values.len().max(1))
}

/// The verdicts of the first `allowed` conditions, and one unknown for any that are left.
fn within<'a>(
    allowed: usize,
    conditions: impl Iterator<Item = &'a FieldCondition>,
    test: impl Fn(&FieldCondition) -> Verdict,
) -> impl Iterator<Item = Verdict> {
    (conditions.take(allowed + 1).enumerate()).map(move |(count, condition)| {
        match count < allowed {
            true => test(condition),
            false => Verdict::Unknown,
        }
    })
}

impl Indexed {
    fn new(conditions: &[FieldCondition]) -> Self {
        let mut by_kind = BTreeMap::<_, Vec<_>>::new();
        let operands = conditions.iter().enumerate().filter_map(|(at, condition)| {
            let operand = match condition {
                FieldCondition::Test(ValueTest::Compare(Comparison::Eq, operand)) => Some(operand),
                _ => None,
            };
            let kind = operand.and_then(ValueKind::of);
            by_kind.entry(kind).or_default().push(at);
            Some((at, operand?))
        });
        let index = ListIndex::new(operands);
        Self { index, by_kind }
    }
}

impl<'a> TestedValues<'a> {
    /// At least all that a test could look at.
    fn values(self) -> Vec<&'a Value> {
        let mut values = Vec::new();
        let (value, path) = match self {
            Self::At(scope, path) => (scope.get(split(path).0), split(path).1),
            Self::Element(value) => (Some(value), None),
        };
        (value.into_iter()).for_each(|value| collect(value, path, &mut values));
        values
    }
}

fn collect<'a>(value: &'a Value, path: Option<&str>, values: &mut Vec<&'a Value>) {
    let step = path.map(split);
    match (Bson::of(value), step) {
        (Bson::Array(items), _) => {
            for (position, item) in items.iter().enumerate() {
                collect(item, path, values);
                if let Some((key, rest)) = step
                    && array_index(key) == Some(position)
                {
                    collect(item, rest, values);
                }
            }
        }
        (Bson::Object(object), Some((key, rest))) if object.contains_key(key) => {
            (object.get(key).into_iter()).for_each(|member| collect(member, rest, values));
        }
        _ => values.push(value),
    }
}
