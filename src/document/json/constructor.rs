//! The extended JSON that the MongoDB shell's constructors stand for.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use time::{Date, Month};

use crate::document::value::{is_object_id, is_typed_value, iso_millis};

/// An error is the start of a message, which the constructor's name follows.
pub(super) fn value(name: &str, arguments: &[String]) -> Result<Value, &'static str> {
    let binary = |kind: &str, base64: &str| {
        let kind = format!("{:02x}", kind.parse::<u8>().ok()?);
        Some(json!({"$binary": {"base64": base64, "subType": kind}}))
    };
    let value = match (name, arguments) {
        ("ObjectId", [hex]) => is_object_id(hex).then(|| json!({"$oid": hex})),
        ("ISODate", [text]) => iso_millis(text).map(|millis| json!({"$date": millis})),
        ("Date", _) => date_millis(arguments).map(|millis| json!({"$date": millis})),
        ("NumberInt", [digits]) => Some(json!({"$numberInt": digits})),
        ("NumberLong", [digits]) => Some(json!({"$numberLong": digits})),
        ("NumberDecimal", [digits]) => Some(json!({"$numberDecimal": digits})),
        ("UUID", [text]) => from_hex(&text.replace(['-', '{', '}'], ""))
            .filter(|bytes| bytes.len() == 16)
            .and_then(|bytes| binary("4", &STANDARD.encode(bytes))),
        ("BinData", [kind, base64]) => binary(kind, base64),
        ("HexData", [kind, hex]) => from_hex(hex).and_then(|it| binary(kind, &STANDARD.encode(it))),
        ("Timestamp", [time, count]) => (time.parse::<u32>().ok().zip(count.parse::<u32>().ok()))
            .map(|(t, i)| json!({"$timestamp": {"t": t, "i": i}})),
        ("RegExp", [pattern, options @ ..]) if options.len() <= 1 => {
            Some(json!({"$regularExpression": {"pattern": pattern, "options": options.concat()}}))
        }
        ("MinKey", []) => Some(json!({"$minKey": 1})),
        ("MaxKey", []) => Some(json!({"$maxKey": 1})),
        (
            "ObjectId" | "ISODate" | "NumberInt" | "NumberLong" | "NumberDecimal" | "UUID"
            | "BinData" | "HexData" | "Timestamp" | "RegExp" | "MinKey" | "MaxKey",
            _,
        ) => None,
        _ => return Err("unknown constructor"),
    };
    value.filter(is_typed_value).ok_or("invalid argument to")
}

/// Milliseconds, a date as text, or a year, a month from 0, a day and so on, in UTC.
fn date_millis(arguments: &[String]) -> Option<i64> {
    if let [only] = arguments {
        return only.parse().ok().or_else(|| iso_millis(only));
    }
    let parts: Vec<u16> = (arguments.iter().map(|it| it.parse().ok())).collect::<Option<_>>()?;
    let small = |position| u8::try_from(parts.get(position).copied().unwrap_or(0)).ok();
    let month = Month::try_from(small(1)?.checked_add(1)?).ok()?;
    let date = Date::from_calendar_date((*parts.first()?).into(), month, small(2)?).ok()?;
    let millis = parts.get(6).copied().unwrap_or(0);
    let time = date
        .with_hms_milli(small(3)?, small(4)?, small(5)?, millis)
        .ok()?;
    (parts.len() <= 7).then(|| time.assume_utc().unix_timestamp() * 1000 + i64::from(millis))
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: &u8| u8::try_from(char::from(*byte).to_digit(16)?).ok();
    let bytes = text.as_bytes().chunks(2).map(|pair| match pair {
        [high, low] => Some(digit(high)? << 4 | digit(low)?),
        _ => None,
    });
    bytes.collect()
}
