//! Tests on what a body writes, however it spells it: nested or dotted, plainly or through an update
//! operator, in one document or in many.

mod key;
mod lists;
mod writes;

use serde_json::Value;

use super::value::OperandValue;
use super::{BodyView, RequestView};
use crate::document::{Variables, Verdict, Written, equal};
pub(super) use key::BodyField;
use key::Relation;
use lists::{Comparisons, OperandList};
use writes::{BodyWrite, any_leaf, documents, outcomes};

#[derive(Clone, Copy, Debug)]
pub(super) enum KeyTest {
    Contains,
    Blacklist,
    Whitelist,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum BodyValueTest {
    Equals,
    ArrayContains,
    ArrayIsSubset,
}

impl KeyTest {
    pub fn run(self, keys: &[BodyField], request: &RequestView<'_>) -> Verdict {
        let Some(documents) = documents(request) else {
            return Verdict::Unknown;
        };
        let documents = documents.iter();
        match self {
            Self::Contains => unanimous(
                documents.map(|writes| Verdict::all(keys.iter().map(|key| touches(writes, key)))),
            ),
            Self::Blacklist => {
                Verdict::all(documents.map(|writes| {
                    (keys.iter().all(|key| touches(writes, key) == Verdict::No)).into()
                }))
            }
            Self::Whitelist => Verdict::all(documents.map(|writes| {
                // Nothing below a field that is listed whole needs a look.
                let is_listed =
                    |(written, _): &&BodyWrite<'_>| keys.iter().any(|key| key.is(written));
                let others = writes.iter().filter(|write| !is_listed(write));
                !any_leaf(others, &|path, _| {
                    let covers = |key: &BodyField| key.relate(path) == Relation::Within;
                    (!keys.iter().any(covers)).into()
                })
            })),
        }
    }
}

impl BodyValueTest {
    pub fn run(
        self,
        key: &BodyField,
        expected: &[OperandValue<'_>],
        request: &RequestView<'_>,
        variables: &dyn Variables,
    ) -> Verdict {
        let (listed, comparisons) = (OperandList::new(expected), Comparisons::new());
        let holds = |value: &Value| {
            let written = written(key, value, variables);
            let field = OperandValue::Written(written);
            comparisons.allow_for(value.as_array().map_or(0, Vec::len));
            let sent = || OperandList::new(std::slice::from_ref(&field));
            match self {
                Self::Equals => Verdict::all(expected.iter().map(|each| each.equals(&field))),
                // A backend with a schema may wrap it in an array.
                _ if !value.is_array() || written.may_be_reshaped() => Verdict::Unknown,
                Self::ArrayContains => listed.is_within(&sent(), &comparisons),
                Self::ArrayIsSubset => sent().is_within(&listed, &comparisons),
            }
        };
        outcomes(key, request, variables).map_or(Verdict::Unknown, |outcomes| {
            unanimous(
                outcomes
                    .iter()
                    .map(|value| value.map_or(Verdict::No, holds)),
            )
        })
    }
}

/// The value of `@request.body` or of a field in it.
pub(super) fn read<'a>(
    key: &BodyField,
    request: &RequestView<'a>,
    variables: &'a dyn Variables,
) -> OperandValue<'a> {
    let outcomes = match request.body {
        BodyView::Json(body) if key.segments().is_empty() => Some(vec![Some(body)]),
        _ => outcomes(key, request, variables),
    };
    match outcomes.as_deref() {
        Some(values) if values.iter().all(Option::is_none) => OperandValue::Absent,
        Some([Some(first), others @ ..])
            if (others.iter()).all(|other| other.is_some_and(|other| equal(first, other))) =>
        {
            OperandValue::Written(written(key, first, variables))
        }
        _ => OperandValue::Unsettled,
    }
}

fn written<'a>(key: &BodyField, value: &'a Value, variables: &'a dyn Variables) -> Written<'a> {
    Written {
        value,
        types: (key.segments().iter()).fold(variables.types(), |types, name| types.below(name)),
        casts: variables.casts(),
    }
}

/// If the documents of a body disagree, neither the test nor its negation holds for the whole body.
fn unanimous(mut verdicts: impl Iterator<Item = Verdict>) -> Verdict {
    match verdicts.next() {
        None => Verdict::No,
        Some(first) if verdicts.all(|verdict| verdict == first) => first,
        Some(_) => Verdict::Unknown,
    }
}

/// `Yes` if the writes name the key or something below it, `Unknown` if they may change it anyway.
fn touches(writes: &[BodyWrite<'_>], key: &BodyField) -> Verdict {
    any_leaf(writes, &|path, is_object| match key.relate(path) {
        Relation::Within => Verdict::Yes,
        Relation::Apart => Verdict::No,
        Relation::Above if is_object => Verdict::No,
        Relation::Above | Relation::MaybeWithin => Verdict::Unknown,
    })
}
