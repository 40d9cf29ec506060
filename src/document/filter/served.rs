//! Comparing a value that a backend printed. The verdict is definite only if MongoDB, behind that
//! backend's casts, must give the same.

use std::cmp::Ordering;

use super::compare::{Comparison, as_declared, unknown_if};
use crate::document::number::Number;
use crate::document::spelling::{
    any_number, any_uuid, base64_bytes, has_digit, looks_like_date, may_collate_alike, plain_date,
    plain_number,
};
use crate::document::value::{Bson, is_object_id};
use crate::document::{FieldType, Types, Verdict};

/// Eve prints dates to the second, and is sent them to the second.
const SECOND: u64 = 1000;

impl Comparison {
    pub(super) fn served(
        self,
        value: &Bson<'_>,
        operand: &Bson<'_>,
        types: &Types,
        collated: bool,
    ) -> Verdict {
        let is_equality = self == Self::Eq;
        // A date that is printed without its time could be any moment of that day.
        let lacks_time =
            matches!((value, operand), (Bson::String(text), Bson::Date(_)) if !text.contains(':'));
        let declared = as_declared(value, operand, types).filter(|_| !lacks_time);
        match (declared.as_ref().unwrap_or(value), operand) {
            (Bson::Array(a), Bson::Array(b)) if is_equality => {
                let same = |(a, b)| self.served(&Bson::of(a), &Bson::of(b), types, collated);
                Verdict::from(a.len() == b.len()).and(Verdict::all(a.iter().zip(*b).map(same)))
            }
            // mongoose takes a list for any one of its elements.
            (_, Bson::Array(_) | Bson::MinKey | Bson::MaxKey) => Verdict::Unknown,
            (Bson::Array(_), _) | (Bson::Object(_), Bson::Null) => Verdict::No,
            // It may lack members, or stand for an id or for bytes.
            (Bson::Object(_), _) => Verdict::Unknown,
            (Bson::Null, _) if null_may_mislead(operand, types, is_equality) => Verdict::Unknown,
            (Bson::Null, _) | (_, Bson::Null) => self.exact(value, operand),
            (Bson::Number(a), Bson::Number(b)) if a.may_round_to(*b) => Verdict::Unknown,
            (Bson::Date(a), Bson::Date(b)) if a.abs_diff(*b) < SECOND => Verdict::Unknown,
            // Text is ordered by the collection's collation.
            (Bson::String(_), Bson::String(_)) if !is_equality => Verdict::Unknown,
            (Bson::String(a), Bson::String(b)) if a == b => {
                let is_decimal =
                    || plain_number(a).is_some() || matches!(*a, "NaN" | "Infinity" | "-Infinity");
                match declared.is_none() && (is_decimal() || looks_like_date(a)) {
                    true => Verdict::Unknown,
                    false => Verdict::Yes,
                }
            }
            (Bson::String(a), Bson::String(b)) => unknown_if(
                (collated && may_collate_alike(a, b))
                    || (declared.is_none() && may_be_same(value, operand, collated)),
            ),
            (value, _) if value.rank() == operand.rank() => self.exact(value, operand),
            _ if is_equality => unknown_if(may_be_same(value, operand, collated)),
            (Bson::String(text), Bson::Date(millis)) => self.date_or_text(text, *millis),
            _ => Verdict::Unknown,
        }
    }

    /// If the field holds text, Eve finds nothing and mongoose compares with the date in ISO 8601.
    fn date_or_text(self, text: &str, operand: i64) -> Verdict {
        let order = instant(text).filter(|millis| millis.abs_diff(operand) >= SECOND);
        let Some(order) = order.map(|millis| millis.cmp(&operand)) else {
            return Verdict::Unknown;
        };
        let as_text = match text.ends_with('Z') {
            true => Some(order),
            false => text.ends_with("GMT").then_some(Ordering::Greater),
        };
        let fails = |order| self.accepts(order) == Verdict::No;
        unknown_if(!(fails(order) && as_text.is_some_and(fails)))
    }
}

/// Whether a served text may be stored as something else than text.
pub fn may_be_printed(text: &str, types: &Types) -> bool {
    types.own() != Some(FieldType::String)
        && (is_object_id(text)
            || uuid(&Bson::String(text)).is_some()
            || plain_number(text).is_some()
            || looks_like_date(text))
}

/// JavaScript prints null for an infinite number, and a join for a reference to nothing. mongoose
/// casts empty text to null.
fn null_may_mislead(operand: &Bson<'_>, types: &Types, is_equality: bool) -> bool {
    use FieldType::{Double, Number, ObjectId};
    let may_hold_more = matches!(types.own(), None | Some(Double | Number | ObjectId));
    match operand {
        Bson::String("") => types.own() != Some(FieldType::String),
        Bson::String(text) if is_equality => may_hold_more && is_object_id(text),
        Bson::Null | Bson::ObjectId(_) => may_hold_more,
        _ => may_hold_more && !is_equality,
    }
}

/// Whether two scalars that differ in JSON may be one value in the database.
fn may_be_same(value: &Bson<'_>, operand: &Bson<'_>, collated: bool) -> bool {
    let same =
        |key: fn(&Bson<'_>) -> Option<u128>| key(operand).is_some_and(|it| key(value) == Some(it));
    let is_other_text = matches!(value, Bson::String(text) if collated && !text.is_ascii());
    is_other_text
        || same(object_id)
        || same(uuid)
        || may_be_same_number(value, operand, collated)
        || may_be_same_date(value, operand)
        || may_be_same_bytes(value, operand)
}

fn object_id(value: &Bson<'_>) -> Option<u128> {
    match value {
        Bson::ObjectId(id) => Some(*id),
        Bson::String(text) if is_object_id(text) => u128::from_str_radix(text, 16).ok(),
        _ => None,
    }
}

fn uuid(value: &Bson<'_>) -> Option<u128> {
    match value {
        Bson::String(text) if text.ends_with("==") => {
            Some(u128::from_be_bytes(base64_bytes(text)?.try_into().ok()?))
        }
        Bson::String(text) => any_uuid(text),
        _ => value.uuid_bits(),
    }
}

fn may_be_same_number(value: &Bson<'_>, operand: &Bson<'_>, collated: bool) -> bool {
    let number = |value: &Bson<'_>, other: &Bson<'_>| match (value, other) {
        (Bson::String(text), Bson::Bool(_)) => any_number(text),
        (Bson::String(text), _) if collated => any_number(text),
        (Bson::String(text), _) => plain_number(text),
        (Bson::Bool(bool), _) => Some(Number::Int((*bool).into())),
        _ => value.number(),
    };
    let pair = number(operand, value).and_then(|b| Some((number(value, operand)?, b)));
    pair.is_some_and(|(a, b)| match (value, operand) {
        (Bson::String(_), Bson::String(_)) => a.compare(b).is_eq(),
        _ => a.double() == b.double(),
    })
}

fn may_be_same_date(value: &Bson<'_>, operand: &Bson<'_>) -> bool {
    let near =
        |a: Option<i64>, b: Option<i64>| a.zip(b).is_none_or(|(a, b)| a.abs_diff(b) < SECOND);
    match (value, operand) {
        (Bson::String(text), Bson::Date(millis)) => {
            has_digit(text) && near(instant(text), Some(*millis))
        }
        (Bson::String(a), Bson::String(b)) => {
            has_digit(b) && looks_like_date(a) && near(plain_date(a), plain_date(b))
        }
        (Bson::String(text), Bson::Number(number)) => {
            looks_like_date(text) && near(instant(text), number.truncated())
        }
        (Bson::Date(_), _) | (Bson::Number(_), Bson::Date(_)) => true,
        _ => false,
    }
}

/// mongoose casts text to a Buffer, which is printed in base64.
fn may_be_same_bytes(value: &Bson<'_>, operand: &Bson<'_>) -> bool {
    let (Bson::String(text), bytes) = (value, operand) else {
        return matches!(value, Bson::Binary { .. });
    };
    let bytes = match bytes {
        Bson::String(text) => text.as_bytes(),
        Bson::Binary(_, bytes) => bytes,
        _ => return false,
    };
    text.len() == bytes.len().div_ceil(3) * 4 && base64_bytes(text).is_some_and(|it| it == bytes)
}

fn instant(text: &str) -> Option<i64> {
    plain_date(text).filter(|_| text.contains(':'))
}
