//! Extended JSON (canonical, relaxed and legacy) seen as the BSON that it stands for.

use std::borrow::Cow;
use std::cmp::Ordering;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;
use time::format_description::well_known::{Iso8601, Rfc2822, Rfc3339};
use time::{Date, OffsetDateTime};

use super::number::{Decimal, Number};
use super::{Document, FieldPath};

/// Whether this is an object that stands for one scalar, such as `{"$oid": "…"}`.
pub fn is_typed_value(value: &Value) -> bool {
    value.as_object().and_then(Bson::typed).is_some()
}

/// Equality as MongoDB has it: numbers by value whatever their type, and keys in order.
pub fn equal(a: &Value, b: &Value) -> bool {
    compare(a, b).is_eq()
}

/// Whether a filter's comparison of one with the other can hold, as with any two numbers.
pub fn has_same_order(a: &Value, b: &Value) -> bool {
    Bson::of(a).rank() == Bson::of(b).rank()
}

/// MongoDB's sort order, without a collation.
pub fn compare(a: &Value, b: &Value) -> Ordering {
    Bson::of(a).compare(&Bson::of(b))
}

/// A string as it is, and any other value as JSON.
pub fn text_of(value: &Value) -> Cow<'_, str> {
    (value.as_str()).map_or_else(|| value.to_string().into(), Cow::from)
}

/// Whether the text is 24 hex digits.
pub fn is_object_id(text: &str) -> bool {
    text.len() == 24 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The milliseconds since 1970 of a `{"$date": …}` value.
pub fn date_millis(value: &Value) -> Option<i64> {
    match Bson::of(value) {
        Bson::Date(millis) => Some(millis),
        _ => None,
    }
}

/// The one value at a path, through objects and array indexes.
pub fn value_at<'a>(document: &'a Document, path: &FieldPath) -> Option<&'a Value> {
    let root = document.get(path.root())?;
    path.segments().skip(1).try_fold(root, child)
}

/// A member of an object, or an element of an array.
pub(super) fn child<'a>(value: &'a Value, name: &str) -> Option<&'a Value> {
    match Bson::of(value) {
        Bson::Object(object) => object.get(name),
        Bson::Array(items) => items.get(array_index(name)?),
        _ => None,
    }
}

#[derive(Clone, Debug)]
pub(super) enum Bson<'a> {
    MinKey,
    Undefined,
    Null,
    Number(Number),
    String(&'a str),
    Symbol(&'a str),
    Object(&'a Document),
    Array(&'a [Value]),
    /// The subtype and the bytes.
    Binary(u8, Vec<u8>),
    ObjectId(u128),
    Bool(bool),
    Date(i64),
    Timestamp(u32, u32),
    /// The pattern and its options.
    Regex(&'a str, &'a str),
    Code(&'a str),
    MaxKey,
}

/// Every key that [`Bson::typed`] reads.
pub(super) const TYPE_KEYS: [&str; 18] = [
    "$oid",
    "$date",
    "$numberInt",
    "$numberLong",
    "$numberDouble",
    "$numberDecimal",
    "$binary",
    "$uuid",
    "$timestamp",
    "$regularExpression",
    "$symbol",
    "$code",
    "$minKey",
    "$maxKey",
    "$undefined",
    "$type",
    "$regex",
    "$options",
];

impl<'a> Bson<'a> {
    pub(super) fn of(value: &'a Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(bool) => Self::Bool(*bool),
            Value::Number(number) => Self::Number(Number::from_json(number)),
            Value::String(text) => Self::String(text),
            Value::Array(items) => Self::Array(items),
            Value::Object(object) => Self::typed(object).unwrap_or(Self::Object(object)),
        }
    }

    pub(super) fn typed(object: &'a Document) -> Option<Self> {
        let (key, value) = object.iter().next()?;
        match object.len() {
            _ if !key.starts_with('$') => None,
            1 => Self::wrapped(key, value),
            2 => Self::binary(object, "$binary", "$type")
                .or_else(|| Self::regex(object, "$regex", "$options")),
            _ => None,
        }
    }

    fn wrapped(key: &str, value: &'a Value) -> Option<Self> {
        let pair = || value.as_object().filter(|object| object.len() == 2);
        Some(match key {
            "$oid" => Self::object_id(value.as_str()?)?,
            "$date" => Self::Date(match value {
                Value::String(text) => iso_millis(text)?,
                Value::Object(long) if long.len() == 1 => {
                    long.get("$numberLong")?.as_str()?.parse().ok()?
                }
                _ => value.as_i64()?,
            }),
            "$numberInt" => Self::Number(Number::Int(value.as_str()?.parse().ok()?)),
            "$numberLong" => Self::Number(Number::Long(value.as_str()?.parse().ok()?)),
            "$numberDouble" => Self::Number(Number::parse_double(value.as_str()?)?),
            "$numberDecimal" => Self::Number(Number::Decimal(Decimal::parse(value.as_str()?)?)),
            "$binary" => Self::binary(pair()?, "base64", "subType")?,
            "$uuid" => Self::uuid(value.as_str()?)?,
            "$timestamp" => {
                let part = |key| u32::try_from(pair()?.get(key)?.as_u64()?).ok();
                Self::Timestamp(part("t")?, part("i")?)
            }
            "$regularExpression" => Self::regex(pair()?, "pattern", "options")?,
            "$symbol" => Self::Symbol(value.as_str()?),
            "$code" => Self::Code(value.as_str()?),
            "$minKey" if *value == 1 => Self::MinKey,
            "$maxKey" if *value == 1 => Self::MaxKey,
            "$undefined" if *value == true => Self::Undefined,
            _ => return None,
        })
    }

    pub(super) fn object_id(text: &str) -> Option<Self> {
        hex(text).filter(|_| text.len() == 24).map(Self::ObjectId)
    }

    fn binary(object: &Document, data: &str, subtype: &str) -> Option<Self> {
        let subtype = u8::try_from(hex(object.get(subtype)?.as_str()?)?).ok()?;
        let bytes = STANDARD.decode(object.get(data)?.as_str()?).ok()?;
        Some(Self::Binary(subtype, bytes))
    }

    pub(super) fn uuid(text: &str) -> Option<Self> {
        let grouped = text.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
        let bits = grouped.then(|| hex(&text.replace('-', "")))??;
        Some(Self::Binary(4, bits.to_be_bytes().to_vec()))
    }

    pub(super) fn uuid_bits(&self) -> Option<u128> {
        match self {
            Self::Binary(4, bytes) => Some(u128::from_be_bytes(bytes.as_slice().try_into().ok()?)),
            _ => None,
        }
    }

    fn regex(object: &'a Document, pattern: &str, options: &str) -> Option<Self> {
        let text = |key| object.get(key)?.as_str();
        Some(Self::Regex(text(pattern)?, text(options)?))
    }

    pub(super) fn number(&self) -> Option<Number> {
        match self {
            Self::Number(number) => Some(*number),
            _ => None,
        }
    }

    /// As `$type` names it.
    pub(super) fn type_name(&self) -> &'static str {
        match self {
            Self::MinKey => "minKey",
            Self::Undefined => "undefined",
            Self::Null => "null",
            Self::Number(Number::Int(_)) => "int",
            Self::Number(Number::Long(_)) => "long",
            Self::Number(Number::Double(_)) => "double",
            Self::Number(Number::Decimal(_)) => "decimal",
            Self::String(_) => "string",
            Self::Symbol(_) => "symbol",
            Self::Object(_) => "object",
            Self::Array(_) => "array",
            Self::Binary { .. } => "binData",
            Self::ObjectId(_) => "objectId",
            Self::Bool(_) => "bool",
            Self::Date(_) => "date",
            Self::Timestamp(..) => "timestamp",
            Self::Regex { .. } => "regex",
            Self::Code(_) => "javascript",
            Self::MaxKey => "maxKey",
        }
    }

    /// The type's place in MongoDB's sort order. Types that compare with each other share one.
    pub(super) fn rank(&self) -> u8 {
        match self {
            Self::MinKey => 0,
            Self::Undefined => 1,
            Self::Null => 2,
            Self::Number(_) => 3,
            Self::String(_) | Self::Symbol(_) => 4,
            Self::Object(_) => 5,
            Self::Array(_) => 6,
            Self::Binary { .. } => 7,
            Self::ObjectId(_) => 8,
            Self::Bool(_) => 9,
            Self::Date(_) => 10,
            Self::Timestamp(..) => 11,
            Self::Regex { .. } => 12,
            Self::Code(_) => 13,
            Self::MaxKey => 14,
        }
    }

    /// MongoDB's sort order, without a collation.
    pub(super) fn compare(&self, other: &Self) -> Ordering {
        self.compare_as(other, |value, _| value)
    }

    /// The same, but each value nested in `self` is first converted to suit its counterpart in
    /// `other`.
    pub(super) fn compare_as(&self, other: &Self, read: fn(Self, &Self) -> Self) -> Ordering {
        let pair = |a, b| {
            let b = Self::of(b);
            (read(Self::of(a), &b), b)
        };
        match (self, other) {
            (Self::Number(a), Self::Number(b)) => a.compare(*b),
            (Self::String(a) | Self::Symbol(a), Self::String(b) | Self::Symbol(b))
            | (Self::Code(a), Self::Code(b)) => a.cmp(b),
            (Self::Object(a), Self::Object(b)) => a
                .iter()
                .zip(*b)
                .map(|((a_key, a), (b_key, b))| {
                    let (a, b) = pair(a, b);
                    (a.rank(), a_key)
                        .cmp(&(b.rank(), b_key))
                        .then_with(|| a.compare_as(&b, read))
                })
                .find(|order| order.is_ne())
                .unwrap_or(a.len().cmp(&b.len())),
            (Self::Array(a), Self::Array(b)) => a
                .iter()
                .zip(*b)
                .map(|(a, b)| pair(a, b))
                .map(|(a, b)| a.compare_as(&b, read))
                .find(|order| order.is_ne())
                .unwrap_or(a.len().cmp(&b.len())),
            (Self::Binary(subtype, bytes), Self::Binary(other_subtype, other)) => {
                (bytes.len(), subtype, bytes).cmp(&(other.len(), other_subtype, other))
            }
            (Self::ObjectId(a), Self::ObjectId(b)) => a.cmp(b),
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Date(a), Self::Date(b)) => a.cmp(b),
            (Self::Timestamp(a, i), Self::Timestamp(b, j)) => (a, i).cmp(&(b, j)),
            (Self::Regex(pattern, options), Self::Regex(other, other_options)) => {
                (pattern, sorted(options)).cmp(&(other, sorted(other_options)))
            }
            _ => self.rank().cmp(&other.rank()),
        }
    }
}

/// A segment as an array index. MongoDB takes no sign and no leading zero.
pub(super) fn array_index(segment: &str) -> Option<usize> {
    let canonical = segment == "0" || !segment.starts_with(['0', '+']);
    segment.parse().ok().filter(|_| canonical)
}

/// An ISO 8601 time with its offset, or a date alone, which is midnight UTC.
pub(super) fn iso_millis(text: &str) -> Option<i64> {
    let time = OffsetDateTime::parse(text, &Rfc3339)
        .or_else(|_| OffsetDateTime::parse(text, &Iso8601::DEFAULT))
        .ok()
        .or_else(|| {
            let date = Date::parse(text, &Iso8601::DATE).ok();
            date.filter(|_| text.len() == "2000-01-01".len())
                .map(|date| date.midnight().assume_utc())
        })?;
    millis(time)
}

const MAX_DATE_LENGTH: usize = 64;

/// A date as a backend prints it: ISO 8601 or RFC 1123.
pub(super) fn rendered_millis(text: &str) -> Option<i64> {
    if text.len() > MAX_DATE_LENGTH {
        return None;
    }
    iso_millis(text).or_else(|| millis(OffsetDateTime::parse(text, &Rfc2822).ok()?))
}

fn millis(time: OffsetDateTime) -> Option<i64> {
    i64::try_from(time.unix_timestamp_nanos().div_euclid(1_000_000)).ok()
}

fn hex(text: &str) -> Option<u128> {
    u128::from_str_radix(text, 16)
        .ok()
        .filter(|_| !text.starts_with('+'))
}

fn sorted(options: &str) -> Vec<u8> {
    let mut letters = options.as_bytes().to_vec();
    letters.sort_unstable();
    letters
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::testing::{document, path, shell};

    #[test]
    fn spellings_of_one_value_are_equal() {
        for spellings in [
            "[1, 1.0, 10e-1, NumberLong(1), NumberDecimal('1.00'), {$numberDouble:'1'}]",
            "[{$date:1000}, {$date:{$numberLong:'1000'}}, {$date:'1970-01-01T01:00:01+0100'}]",
            "[{$oid:'ABCDEF000000000000000000'}, {$oid:'abcdef000000000000000000'}]",
            "[{$binary:'AA==',$type:'0'}, {$binary:{subType:'00',base64:'AA=='}}]",
            "[/a/im, {$options:'mi',$regex:'a'}]",
            "[NaN, NumberDecimal('NaN')]",
        ] {
            let spellings = shell(spellings);
            for other in spellings.as_array().unwrap() {
                assert!(equal(&spellings[0], other), "{other}");
            }
        }
    }

    #[test]
    fn near_values_differ() {
        for pair in [
            "[9007199254740993, 9007199254740992]",
            "[9007199254740993, 9007199254740992.0]",
            "[0.1, NumberDecimal('0.1')]",
            "[{a:1,b:2}, {b:2,a:1}]",
            "[1, '1']",
            "[1, true]",
            "[{$oid:'abcdef000000000000000000'}, 'abcdef000000000000000000']",
        ] {
            let pair = shell(pair);
            assert!(!equal(&pair[0], &pair[1]), "{pair}");
        }
    }

    #[test]
    fn a_malformed_wrapper_is_not_a_typed_value() {
        assert!(is_typed_value(&shell("{$minKey:1}")));
        for text in [
            "{$oid:'abc'}",
            "{$oid:'+bcdef000000000000000000'}",
            "{$oid:'abcdef000000000000000000',$ne:1}",
            "{$date:'yesterday'}",
            "{$date:{$numberLong:'1',$gt:1}}",
            "{$numberInt:'2147483648'}",
            "{$numberDouble:'inf'}",
            "{$numberDecimal:'1e'}",
            "{$timestamp:{t:1,i:-1}}",
            "{$regex:'a'}",
            "{}",
            "1",
        ] {
            assert!(!is_typed_value(&shell(text)), "{text}");
        }
    }

    #[test]
    fn dates_are_read_to_the_millisecond() {
        assert_eq!(
            date_millis(&shell("{$date:'1969-12-31T23:59:59.999Z'}")),
            Some(-1)
        );
        assert_eq!(date_millis(&shell("'1970-01-01T00:00:00Z'")), None);
        assert_eq!(rendered_millis("Thu, 01 Jan 1970 00:00:02 GMT"), Some(2000));
    }

    #[test]
    fn value_at_follows_keys_and_indexes_only() {
        let document = document("{a:[{b:1},{b:2}], when:{$date:0}}");
        assert_eq!(value_at(&document, &path("a.1.b")), Some(&shell("2")));
        for missing in ["a.b", "a.01.b", "a.+1.b", "a.2", "when.$date"] {
            assert_eq!(value_at(&document, &path(missing)), None, "{missing}");
        }
    }
}
