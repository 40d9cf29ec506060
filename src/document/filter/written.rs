//! One value of a request's body, for predicates: what can be said of it as it will be stored.

use serde_json::Value;

use super::Casts;
use super::compare::{Comparison, unknown_if};
use super::incoming::{joined_uuid, may_reshape, test_text};
use crate::document::number::Number;
use crate::document::spelling::{any_number, any_uuid, uuid_text};
use crate::document::value::Bson;
use crate::document::{FieldType, Types, Verdict};

#[derive(Clone, Copy)]
pub struct Written<'a> {
    pub value: &'a Value,
    /// What is declared for its field.
    pub types: &'a Types,
    /// `None` if the backend stores what it is sent.
    pub casts: Option<Casts>,
}

impl Written<'_> {
    /// Equality with both sides as the declared type; `None` if that does not settle it.
    pub fn equals_as_declared(self, operand: &Value) -> Option<Verdict> {
        if self.types.is_empty() {
            return None;
        }
        let cast = self.types.cast(operand);
        let (value, operand) = (
            Bson::of(self.value),
            Bson::of(cast.as_ref().unwrap_or(operand)),
        );
        match self.casts {
            Some(_) if self.may_be_reshaped() => Some(Verdict::Unknown),
            Some(casts) => Some(Comparison::Eq.incoming(&value, &operand, self.types, casts)),
            None => {
                (value.rank() == operand.rank()).then(|| Comparison::Eq.exact(&value, &operand))
            }
        }
    }

    /// Whether a cast could make it equal to an operand that it differs from.
    pub fn may_become(self, operand: &Value) -> bool {
        self.may_equal(&Bson::of(self.value), &Bson::of(operand))
    }

    /// The same for an operand with no type. `text` is this value's own text.
    pub fn may_become_text(self, text: &str, operand: &str) -> bool {
        let as_number =
            (Bson::of(self.value).number()).and_then(|own| Some((own, any_number(operand)?)));
        self.may_equal(&Bson::String(text), &Bson::String(operand))
            || as_number.is_some_and(|(a, b)| self.may_equal(&Bson::Number(a), &Bson::Number(b)))
    }

    fn may_equal(self, value: &Bson<'_>, operand: &Bson<'_>) -> bool {
        (self.casts).is_some_and(|casts| {
            Comparison::Eq.incoming(value, operand, self.types, casts) != Verdict::No
        })
    }

    /// Whether it is a list of which the backend may store other elements, or no list at all.
    pub fn may_be_reshaped(self) -> bool {
        let list = self.value.as_array().zip(self.casts);
        list.is_some_and(|(items, casts)| may_reshape(items, self.types, casts))
    }

    /// Whether it is a list of which the backend may store the first element alone.
    pub fn may_be_cut_to_first(self) -> bool {
        let list = self.value.as_array().zip(self.casts);
        list.is_some_and(|(items, casts)| joined_uuid(items, self.types, casts).is_some())
    }

    /// A test of its text, which is `text` as sent.
    pub fn test_text(self, text: &str, holds: &dyn Fn(&str) -> bool) -> Verdict {
        let Some(casts) = self.casts else {
            return holds(text).into();
        };
        let value = Bson::of(self.value);
        if let Some(own) = self.types.own() {
            return match own.read(&value) {
                None => Verdict::Unknown,
                Some(_) if own == FieldType::String => holds(text).into(),
                Some(typed) => Verdict::from(holds(text))
                    .agreed(holds(usual_text(&typed).as_deref().unwrap_or(text)).into()),
            };
        }
        let as_sent = test_text(text, self.types, holds);
        if let Some(number) = value.number() {
            let cut = number.truncated().filter(|_| casts == Casts::Python);
            return cut.map_or(as_sent, |cut| {
                as_sent.agreed(holds(&cut.to_string()).into())
            });
        }
        let number = any_number(text).filter(|_| !text.is_empty());
        let truth = number
            .and_then(Number::whole)
            .filter(|it| matches!(it, 0 | 1));
        let others = [
            number.map(Number::text),
            truth.map(|it| (it == 1).to_string()),
            any_uuid(text).map(uuid_text),
        ];
        as_sent.or(unknown_if(others.iter().flatten().any(|text| holds(text))))
    }
}

fn usual_text(value: &Bson<'_>) -> Option<String> {
    match value {
        Bson::ObjectId(id) => Some(format!("{id:024x}")),
        Bson::Number(number) => Some(number.text()),
        _ => value.uuid_bits().map(uuid_text),
    }
}
