//! `$eq`, `$lt`, `$lte`, `$gt` and `$gte` on one value, under each [`Reading`].

use std::cmp::Ordering;

use super::Reading;
use crate::document::value::{Bson, rendered_millis};
use crate::document::{Types, Verdict};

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
    pub(super) fn test(
        self,
        value: &Bson<'_>,
        operand: &Bson<'_>,
        reading: Reading,
        types: &Types,
    ) -> Verdict {
        match reading {
            Reading::Exact => self.exact(value, operand),
            Reading::Rendered => match as_declared(value, operand, types) {
                Some(value) => self.exact(&value, operand),
                None => self.rendered(value, operand),
            },
            Reading::Served => self.served(value, operand, types, false),
            Reading::Collated => self.served(value, operand, types, true),
            Reading::Incoming(casts) => self.incoming(value, operand, types, casts),
        }
    }

    pub(super) fn exact(self, value: &Bson<'_>, operand: &Bson<'_>) -> Verdict {
        match (value, operand) {
            (Bson::Undefined, Bson::Null) => self.accepts(Ordering::Equal),
            (Bson::Number(a), Bson::Number(b)) if a.is_nan() != b.is_nan() => Verdict::No,
            (_, Bson::MinKey | Bson::MaxKey) => self.accepts(value.compare(operand)),
            _ if value.rank() == operand.rank() => self.accepts(value.compare(operand)),
            _ => Verdict::No,
        }
    }

    pub(super) fn rendered(self, value: &Bson<'_>, operand: &Bson<'_>) -> Verdict {
        match (value, operand) {
            (Bson::Array(_), Bson::Array(_)) | (Bson::Object(_), Bson::Object(_)) => {
                self.accepts(value.compare_as(operand, parse_like))
            }
            // Both may stand for ObjectIds or dates, which the backend would compare as such.
            (Bson::String(a), Bson::String(b)) if a != b => {
                let as_text = self.accepts(a.cmp(b));
                match printed(b).and_then(|b| Some((printed(a)?, b))) {
                    Some((a, b)) if a.rank() == b.rank() => as_text.agreed(self.exact(&a, &b)),
                    _ => as_text,
                }
            }
            _ => self.exact(&parse_like(value.clone(), operand), operand),
        }
    }

    pub(super) fn accepts(self, order: Ordering) -> Verdict {
        Verdict::from(match self {
            Self::Eq => order.is_eq(),
            Self::Lt => order.is_lt(),
            Self::Lte => order.is_le(),
            Self::Gt => order.is_gt(),
            Self::Gte => order.is_ge(),
        })
    }
}

/// The value as its declared type, if it fits and the operand is of that kind too.
pub(super) fn as_declared<'a>(
    value: &Bson<'a>,
    operand: &Bson<'_>,
    types: &Types,
) -> Option<Bson<'a>> {
    let is_scalar = !matches!(value, Bson::Object(_));
    (types.own()?.read(value)).filter(|typed| is_scalar && typed.rank() == operand.rank())
}

/// Reads a string as the ObjectId or date that it is compared with.
fn parse_like<'a>(value: Bson<'a>, operand: &Bson<'_>) -> Bson<'a> {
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

pub(super) fn unknown_if(in_doubt: bool) -> Verdict {
    if in_doubt {
        Verdict::Unknown
    } else {
        Verdict::No
    }
}
