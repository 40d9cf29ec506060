//! `$eq`, `$lt`, `$lte`, `$gt` and `$gte` on one value, under each [`Reading`].

use std::cmp::Ordering;

use super::Reading;
use crate::document::Verdict;
use crate::document::number::Number;
use crate::document::value::{Bson, rendered_millis};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Comparison {
    Eq,
    Lt,
    Lte,
    Gt,
    Gte,
}

impl Comparison {
    /// A missing field is passed as `Undefined`, which MongoDB compares in the same way.
    pub(super) fn test(self, value: &Bson<'_>, operand: &Bson<'_>, reading: Reading) -> Verdict {
        match reading {
            Reading::Exact => self.exact(value, operand),
            Reading::Rendered | Reading::Served | Reading::Collated => {
                self.rendered(value, operand)
            }
            Reading::Incoming(_) => self.incoming(value, operand),
        }
    }

    fn exact(self, value: &Bson<'_>, operand: &Bson<'_>) -> Verdict {
        match (value, operand) {
            (Bson::Undefined, Bson::Null) => self.accepts(Ordering::Equal),
            (Bson::Number(a), Bson::Number(b)) if a.is_nan() != b.is_nan() => Verdict::No,
            (_, Bson::MinKey | Bson::MaxKey) => self.accepts(value.compare(operand)),
            _ if value.rank() == operand.rank() => self.accepts(value.compare(operand)),
            _ => Verdict::No,
        }
    }

    fn rendered(self, value: &Bson<'_>, operand: &Bson<'_>) -> Verdict {
        match (value, operand) {
            (Bson::Array(_), Bson::Array(_)) | (Bson::Object(_), Bson::Object(_)) => {
                self.accepts(value.compare_as(operand, revive))
            }
            // Both may stand for ObjectIds or dates, which the backend would compare as such.
            (Bson::String(a), Bson::String(b)) if a != b => {
                let as_text = self.accepts(a.cmp(b));
                match printed(b).and_then(|b| Some((printed(a)?, b))) {
                    Some((a, b)) if a.rank() == b.rank() => as_text.agreed(self.exact(&a, &b)),
                    _ => as_text,
                }
            }
            _ => self.exact(&revive(value.clone(), operand), operand),
        }
    }

    fn incoming(self, value: &Bson<'_>, operand: &Bson<'_>) -> Verdict {
        match (value, operand) {
            // mongoose stores an empty string as null in a number or date field.
            (Bson::String(""), Bson::Null) => Verdict::Unknown,
            (Bson::Null | Bson::Undefined, _) | (_, Bson::Null) => self.exact(value, operand),
            (Bson::String(a), Bson::String(b)) if a != b => {
                let as_text = self.rendered(value, operand);
                match cast_order(a, b) {
                    // JavaScript reads dates in too many forms to list, so any string may be one.
                    _ if rendered_millis(b).is_some() => Verdict::Unknown,
                    Some(order) => as_text.agreed(self.accepts(order)),
                    None => as_text,
                }
            }
            // JavaScript rounds every number to a double.
            (Bson::Number(a), Bson::Number(_)) => {
                let rounded = (a.integer()).map_or(*a, |long| Number::Double(long as f64));
                self.exact(value, operand)
                    .agreed(self.exact(&Bson::Number(rounded), operand))
            }
            (Bson::Array(a), Bson::Array(b)) if self == Self::Eq => {
                let same = |(a, b)| self.incoming(&Bson::of(a), &Bson::of(b));
                Verdict::from(a.len() == b.len()).and(Verdict::all(a.iter().zip(*b).map(same)))
            }
            // A schema casts, drops, adds and reorders what is inside.
            (Bson::Array(_) | Bson::Object(_), _) => match value.compare_as(operand, revive) {
                Ordering::Equal => self.accepts(Ordering::Equal),
                _ => Verdict::Unknown,
            },
            _ if revive(value.clone(), operand).rank() == operand.rank() => {
                self.rendered(value, operand)
            }
            _ => Verdict::Unknown,
        }
    }

    fn accepts(self, order: Ordering) -> Verdict {
        Verdict::from(match self {
            Self::Eq => order.is_eq(),
            Self::Lt => order.is_lt(),
            Self::Lte => order.is_le(),
            Self::Gt => order.is_gt(),
            Self::Gte => order.is_ge(),
        })
    }
}

/// Reads a string as the ObjectId or date that it is compared with.
fn revive<'a>(value: Bson<'a>, operand: &Bson<'_>) -> Bson<'a> {
    let revived = match (&value, operand) {
        (Bson::String(text), Bson::ObjectId(_)) => Bson::object_id(text),
        (Bson::String(text), Bson::Date(_)) => rendered_millis(text).map(Bson::Date),
        _ => None,
    };
    revived.unwrap_or(value)
}

fn printed(text: &str) -> Option<Bson<'static>> {
    Bson::object_id(text).or_else(|| rendered_millis(text).map(Bson::Date))
}

/// The order of two strings that a schema could cast to numbers or booleans.
fn cast_order(value: &str, operand: &str) -> Option<Ordering> {
    let cast = |text| match text {
        "true" | "yes" => Some(1.0),
        "false" | "no" => Some(0.0),
        _ => js_number(text),
    };
    cast(value)?.partial_cmp(&cast(operand)?)
}

fn js_number(text: &str) -> Option<f64> {
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let (radix, digits) = match text.split_at_checked(2) {
        _ if text.is_empty() => return Some(0.0),
        Some(("0x" | "0X", digits)) => (16, digits),
        Some(("0o" | "0O", digits)) => (8, digits),
        Some(("0b" | "0B", digits)) => (2, digits),
        _ => return text.parse().ok(),
    };
    u128::from_str_radix(digits, radix).ok().map(|n| n as f64)
}
