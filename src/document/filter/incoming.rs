//! Testing a written value that the backend will still cast. Whatever a cast could change is
//! unknown.

use std::cmp::Ordering;

use serde_json::Value;

use super::Casts;
use super::compare::{Comparison, unknown_if};
use crate::document::number::Number;
use crate::document::spelling::{any_number, any_uuid, fold_alike, plain_date, trim};
use crate::document::value::{Bson, rendered_millis};
use crate::document::{FieldType, Types, Verdict};

impl Comparison {
    pub(super) fn incoming(
        self,
        value: &Bson<'_>,
        operand: &Bson<'_>,
        types: &Types,
        casts: Casts,
    ) -> Verdict {
        let same = |a, b, types| Self::Eq.incoming(&Bson::of(a), &Bson::of(b), types, casts);
        match (value, operand, types.own()) {
            (Bson::Null | Bson::Undefined, ..) => self.exact(value, operand),
            (Bson::Array(a), Bson::Array(b), _) if self == Self::Eq => {
                let pairs = a.iter().zip(*b).map(|(a, b)| same(a, b, types));
                Verdict::from(a.len() == b.len()).and(Verdict::all(pairs))
            }
            (Bson::Array(_), Bson::Null, _) if types.holds_list() => Verdict::No,
            (_, Bson::Null, None) => {
                unknown_if(!types.holds_list() && may_become_null(value, casts))
            }
            // A schema casts, drops, adds and reorders what is inside.
            (Bson::Object(a), Bson::Object(b), _) if a.keys().eq(b.keys()) => {
                let pairs = a.iter().zip(b.values());
                match Verdict::all(pairs.map(|((key, a), b)| same(a, b, types.below(key)))) {
                    Verdict::Yes => self.accepts(Ordering::Equal),
                    _ => Verdict::Unknown,
                }
            }
            (Bson::Object(_), Bson::Null, Some(FieldType::Object)) => {
                unknown_if(casts == Casts::JavaScript && may_become_null(value, casts))
            }
            (Bson::Array(_) | Bson::Object(_), ..) => Verdict::Unknown,
            (_, _, Some(own)) => self.declared(value, operand, own, casts),
            (Bson::String(a), Bson::String(b), _) if a != b => self.texts(a, b),
            (Bson::Number(a), Bson::Number(b), _) => self.numbers(*a, *b, casts),
            (Bson::String(_), Bson::ObjectId(_), _) => {
                self.declared(value, operand, FieldType::ObjectId, casts)
            }
            (Bson::String(_), Bson::Date(_), _) => {
                self.declared(value, operand, FieldType::Date, casts)
            }
            (Bson::String(_), Bson::Binary(4, _), _) => {
                self.declared(value, operand, FieldType::Uuid, casts)
            }
            _ if value.rank() == operand.rank() => self.exact(value, operand),
            _ => Verdict::Unknown,
        }
    }

    fn declared(
        self,
        value: &Bson<'_>,
        operand: &Bson<'_>,
        own: FieldType,
        casts: Casts,
    ) -> Verdict {
        let Some(typed) = own.read(value) else {
            return Verdict::Unknown;
        };
        match (&typed, operand) {
            (Bson::Number(a), Bson::Number(b)) => {
                let against = |a, b| self.exact(&Bson::Number(a), &Bson::Number(b));
                // mongoose casts the operand to the field's type, and Eve does not.
                let cast = match own {
                    FieldType::Decimal => b.as_printed(),
                    _ => *b,
                };
                let is_rounded = value.number().is_some() || own != FieldType::Decimal;
                against(*a, cast).agreed(match casts {
                    Casts::Python => against(*a, *b),
                    Casts::JavaScript if is_rounded => against(a.in_javascript(), cast),
                    Casts::JavaScript => against(*a, cast),
                })
            }
            (_, Bson::Null) => Verdict::No,
            _ if typed.rank() == operand.rank() => self.exact(&typed, operand),
            _ => Verdict::Unknown,
        }
    }

    fn numbers(self, value: Number, operand: Number, casts: Casts) -> Verdict {
        let stored_as = |value| self.exact(&Bson::Number(value), &Bson::Number(operand));
        let as_sent = stored_as(value);
        let rounded = (value.integer()).map_or(value, |long| Number::Double(long as f64));
        // Eve's `integer` truncates a fraction. An exact match stays a match, as no policy compares
        // such a field with a fraction.
        let may_be_cut = casts == Casts::Python && (self, as_sent) != (Self::Eq, Verdict::Yes);
        let cut = (value.truncated().filter(|_| may_be_cut)).map_or(value, Number::Long);
        as_sent.agreed(stored_as(rounded)).agreed(stored_as(cut))
    }

    /// Two different texts, which a schema may cast to any one type, or pass through setters.
    fn texts(self, value: &str, operand: &str) -> Verdict {
        let as_sent = self.rendered(&Bson::String(value), &Bson::String(operand));
        // JavaScript reads dates in too many forms to list, so any text may be one.
        if rendered_millis(operand).is_some() && plain_date(value).is_none() {
            return Verdict::Unknown;
        }
        let as_numbers = any_number(operand)
            .and_then(|operand| any_number(value)?.double().partial_cmp(&operand.double()));
        let as_uuids = any_uuid(operand).and_then(|operand| Some(any_uuid(value)?.cmp(&operand)));
        let after_setters = match self {
            Self::Eq => [
                fold_alike(value, operand).then_some(Ordering::Equal),
                None,
                None,
            ],
            _ => [str::to_owned, str::to_lowercase, str::to_uppercase]
                .map(|set| Some(set(trim(value)).cmp(&set(trim(operand))))),
        };
        let orders = [as_numbers, as_uuids].into_iter().chain(after_setters);
        (orders.flatten().map(|order| self.accepts(order))).fold(as_sent, Verdict::agreed)
    }
}

/// Whether a cast may store null or nothing for the value.
fn may_become_null(value: &Bson<'_>, casts: Casts) -> bool {
    match (casts, value) {
        (_, Bson::String("")) => true,
        (_, Bson::Object(object)) if object.is_empty() => true,
        (Casts::JavaScript, Bson::Object(object)) => object.get("_id").is_some_and(Value::is_null),
        // Eve stores null for all that Python takes for false, in an id or a date.
        (Casts::Python, Bson::Bool(false) | Bson::Array([])) => true,
        (Casts::Python, Bson::Number(number)) => number.whole() == Some(0),
        (Casts::Python, Bson::String(text)) => trim(text) == "null",
        _ => false,
    }
}

/// Whether the backend may store other elements than these, or no list at all.
pub(super) fn may_reshape(items: &[Value], types: &Types, casts: Casts) -> bool {
    match (types.holds_list(), types.own()) {
        (false, Some(_)) => return true,
        (true, Some(own)) if own != FieldType::ObjectId => return false,
        _ if casts == Casts::Python || (types.holds_list() && types.has_members()) => return false,
        _ => {}
    }
    let is_decimal = |item: &Value| item.get("$numberDecimal").is_some();
    // mongoose reads pairs as the entries of a Map.
    let is_pair = |item: &Value| item.is_array() || item.get("0").is_some();
    // In a list of ids that holds an object, restify keeps only the `_id` of each object.
    let is_object = |item: &Value| item.is_object() && !is_decimal(item);
    let is_lost = |item: &Value| !matches!(Bson::of(item), Bson::Object(_) | Bson::Null);
    items.iter().any(is_pair) || (items.iter().any(is_object) && items.iter().any(is_lost))
}

/// The UUID that mongoose stores if the field is no list: it joins the elements and reads the start.
pub(super) fn joined_uuid(items: &[Value], types: &Types, casts: Casts) -> Option<u128> {
    let [first, _, ..] = items else { return None };
    let has_dash = |item: &Value| item.as_str().is_some_and(|text| text.contains('-'));
    let may_be_one = casts == Casts::JavaScript && !types.holds_list();
    let bits = any_uuid(first.as_str().filter(|_| may_be_one)?)?;
    items.iter().any(has_dash).then_some(bits)
}

/// A test of text, such as a pattern. It holds if it does with and without padding, and fails if it
/// does for all that setters and casts could store.
pub(super) fn test_text(text: &str, types: &Types, holds: &dyn Fn(&str) -> bool) -> Verdict {
    let trimmed = trim(text);
    match types.own() {
        Some(FieldType::String) => holds(text).into(),
        _ if holds(text) => Verdict::Yes.agreed((trimmed == text || holds(trimmed)).into()),
        _ => {
            unknown_if([text, trimmed].into_iter().any(|text| {
                holds(text) || holds(&text.to_lowercase()) || holds(&text.to_uppercase())
            }))
        }
    }
}
