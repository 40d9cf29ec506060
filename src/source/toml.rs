//! TOML. A date with a time and an offset becomes `{"$date": …}`.

use std::ops::Range;

use serde_json::{Number, Value, json};
use toml::de::{DeTable, DeValue};

use super::outline::{MAX_DEPTH, Outline, SyntaxError};
use crate::document::{Document, date_millis};

pub(super) fn parse(text: &str) -> Result<(Value, Outline), SyntaxError> {
    let root = DeTable::parse(text).map_err(|error| {
        SyntaxError::new(error.span().map_or(0, |span| span.start), error.message())
    })?;
    convert(&DeValue::Table(root.into_inner()), 0..0, 0)
}

fn convert(
    value: &DeValue,
    span: Range<usize>,
    depth: usize,
) -> Result<(Value, Outline), SyntaxError> {
    if depth > MAX_DEPTH {
        return Err(SyntaxError::too_deep(span.start));
    }
    let error = |message| SyntaxError::new(span.start, message);
    let mut children = Vec::new();
    let value = match value {
        DeValue::String(text) => Value::from(text.as_ref()),
        DeValue::Boolean(flag) => Value::from(*flag),
        DeValue::Integer(integer) => i64::from_str_radix(integer.as_str(), integer.radix())
            .map_err(|_| error("the number does not fit in 64 bits"))?
            .into(),
        DeValue::Float(float) => (float.as_str().parse().ok())
            .and_then(Number::from_f64)
            .ok_or_else(|| error("the number is not finite"))?
            .into(),
        DeValue::Datetime(date) => date_millis(&json!({ "$date": date.to_string() }))
            .filter(|_| date.offset.is_some())
            .map(|millis| json!({ "$date": millis }))
            .ok_or_else(|| {
                error("a date needs a time and an offset, as in 2024-01-31T00:00:00Z; quote it to mean text")
            })?,
        DeValue::Array(array) => {
            let mut items = Vec::new();
            for item in array.iter() {
                let (value, outline) = convert(item.get_ref(), item.span(), depth + 1)?;
                items.push(value);
                children.push(outline);
            }
            Value::Array(items)
        }
        DeValue::Table(table) => {
            let mut object = Document::new();
            for (key, member) in table {
                let (value, outline) = convert(member.get_ref(), member.span(), depth + 1)?;
                object.insert(key.get_ref().to_string(), value);
                children.push(outline.under_key(key.get_ref(), key.span()));
            }
            Value::Object(object)
        }
    };
    Ok((value, Outline::new(span, children)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_keep_their_type_and_order() {
        let (value, _) =
            parse("z = 1_000\nh = 0xff\na.b = [-1.5, true]\nd = 1970-01-01T01:00:01+01:00")
                .unwrap();
        assert_eq!(
            value.to_string(),
            r#"{"z":1000,"h":255,"a":{"b":[-1.5,true]},"d":{"$date":1000}}"#
        );
    }

    #[test]
    fn what_json_cannot_say_is_refused() {
        let message = |text| parse(text).unwrap_err().message;
        assert_eq!(message("a = nan"), "the number is not finite");
        assert_eq!(message("a = 1\na = 2"), "duplicate key");
        assert!(message("a = 2024-01-31").starts_with("a date needs a time and an offset"));
    }
}
