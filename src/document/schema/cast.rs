//! Which values fit a declared type, and what they are as that type.

use serde_json::{Value, json};

use super::{FieldType, Types};
use crate::document::number::Number;
use crate::document::spelling::{plain_date, plain_number, uuid_text};
use crate::document::value::{Bson, iso_millis};

impl FieldType {
    /// A value in a document, as this type. Text fits only in a spelling that no backend misreads.
    pub(in crate::document) fn read<'a>(self, value: &Bson<'a>) -> Option<Bson<'a>> {
        let number = || match value {
            Bson::String(text) => plain_number(text),
            _ => value.number(),
        };
        let whole = || match value {
            // Only one spelling, so that the callers `7` and `007` do not become the same.
            Bson::String(text) => (text.parse().ok()).filter(|n: &i64| n.to_string() == *text),
            _ => value.number()?.whole(),
        };
        Some(match (self, value) {
            (Self::ObjectId, Bson::String(text)) => Bson::object_id(text)?,
            (Self::Uuid, Bson::String(text)) => Bson::uuid(text)?,
            (Self::Date, Bson::String(text)) => Bson::Date(plain_date(text)?),
            (Self::Bool, Bson::String(text)) => Bson::Bool(text.parse().ok()?),
            (Self::Int, _) => Bson::Number(Number::Int(whole()?.try_into().ok()?)),
            (Self::Long, _) => Bson::Number(Number::Long(whole()?)),
            (Self::Double, _) => Bson::Number(Number::Double(number()?.double())),
            (Self::Decimal, _) => Bson::Number(number()?.as_printed()),
            (Self::Number, Bson::String(_)) => {
                let double = || Some(Number::Double(number()?.double()));
                Bson::Number(whole().map(Number::Long).or_else(double)?)
            }
            (Self::Uuid, _) => value.uuid_bits().map(|_| value.clone())?,
            _ if self.names().contains(&value.type_name()) => value.clone(),
            _ => return None,
        })
    }

    /// The `$type` names that a stored value may have. Backends mix ints, longs and doubles.
    pub(in crate::document) fn names(&self) -> &[&'static str] {
        match self {
            Self::String => &["string"],
            Self::ObjectId => &["objectId"],
            Self::Uuid => &["binData"],
            Self::Bool => &["bool"],
            Self::Date => &["date"],
            Self::Int | Self::Long | Self::Double => &["int", "long", "double"],
            Self::Decimal => &["decimal"],
            Self::Number => &["int", "long", "double", "decimal"],
            Self::Object => &["object"],
            Self::Array => &["array"],
            Self::Other(name) => std::slice::from_ref(name),
        }
    }

    /// A policy's value as this type, in extended JSON.
    pub fn cast(self, written: &Value) -> Option<Value> {
        let value = Bson::of(written);
        let typed = match (self, &value) {
            (Self::String, Bson::ObjectId(id)) => return Some(format!("{id:024x}").into()),
            (Self::String, Bson::Number(number)) => {
                return Some(number.whole()?.to_string().into());
            }
            (Self::Date, Bson::Number(number)) => Bson::Date(number.whole()?),
            (Self::Date, Bson::String(text)) => {
                Bson::Date(iso_millis(text).or_else(|| plain_date(text))?)
            }
            (Self::Number, Bson::Number(_)) => return Some(written.clone()),
            _ => self.read(&value)?,
        };
        Some(match typed {
            Bson::ObjectId(id) => json!({"$oid": format!("{id:024x}")}),
            Bson::Date(millis) => json!({"$date": millis}),
            Bson::Bool(bool) => bool.into(),
            Bson::Binary { .. } if self == Self::Uuid => {
                json!({"$uuid": uuid_text(typed.uuid_bits()?)})
            }
            Bson::Number(Number::Int(int)) => int.into(),
            Bson::Number(Number::Long(long)) if self == Self::Number => long.into(),
            Bson::Number(Number::Long(long)) => json!({"$numberLong": long.to_string()}),
            Bson::Number(Number::Double(double)) => serde_json::Number::from_f64(double)?.into(),
            Bson::Number(Number::Decimal(_)) => match (written, value.number()) {
                (Value::String(text), _) => json!({"$numberDecimal": text}),
                (_, Some(Number::Decimal(_))) => written.clone(),
                (_, number) => json!({"$numberDecimal": number?.text()}),
            },
            _ => written.clone(),
        })
    }
}

impl Types {
    /// A variable's value as declared here, element by element and member by member. `None` if
    /// some part does not fit.
    pub fn cast(&self, value: &Value) -> Option<Value> {
        match (Bson::of(value), self.own()) {
            _ if self.is_empty() => Some(value.clone()),
            (Bson::Array(items), _) => items.iter().map(|item| self.cast(item)).collect(),
            (Bson::Object(members), None | Some(FieldType::Object)) => (members.iter())
                .map(|(key, member)| Some((key.clone(), self.below(key).cast(member)?)))
                .collect(),
            (Bson::Null, _) | (_, None) => Some(value.clone()),
            (_, Some(own)) => own.cast(value),
        }
    }

    /// A scalar that a policy spells out. It stays as written unless it is plain JSON that fits.
    pub(in crate::document) fn cast_literal(&self, value: &Value) -> Value {
        let cast = match (self.own(), value) {
            // Eve's filters cannot hold a decimal, and MongoDB compares numbers of all types.
            (Some(FieldType::Decimal), Value::Number(_)) | (_, Value::Object(_)) => None,
            (own, _) => own.and_then(|own| own.cast(value)),
        };
        cast.unwrap_or_else(|| value.clone())
    }
}
