//! Extended JSON for backends that take only plain JSON and cast it by their schema.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::document::date_millis;

/// Replaces each typed value by its plain form. One that has none is left for the backend to reject.
pub(super) fn plain(value: Value, date: impl Fn(i64) -> Option<String> + Copy) -> Value {
    if let Some(text) = date_millis(&value).and_then(date) {
        return text.into();
    }
    match value {
        Value::Array(items) => items.into_iter().map(|item| plain(item, date)).collect(),
        Value::Object(object) => {
            let only = object.iter().next().filter(|_| object.len() == 1);
            let scalar = only.and_then(|(key, value)| match (key.as_str(), value.as_str()?) {
                ("$oid" | "$uuid", text) => Some(text.into()),
                ("$numberInt" | "$numberLong" | "$numberDouble" | "$numberDecimal", digits) => {
                    digits.parse().ok().map(Value::Number)
                }
                _ => None,
            });
            scalar.unwrap_or_else(|| {
                object
                    .into_iter()
                    .map(|(key, value)| (key, plain(value, date)))
                    .collect()
            })
        }
        scalar => scalar,
    }
}

pub(super) fn iso_8601(millis: i64) -> Option<String> {
    OffsetDateTime::from_unix_timestamp_nanos(i128::from(millis) * 1_000_000)
        .ok()?
        .format(&Rfc3339)
        .ok()
}

pub(super) fn rfc_1123(millis: i64) -> Option<String> {
    // The formatter panics outside the years 1970 to 9999.
    const YEAR_10000: u64 = 253_402_300_800_000;
    let millis = u64::try_from(millis)
        .ok()
        .filter(|millis| *millis < YEAR_10000)?;
    Some(httpdate::fmt_http_date(
        UNIX_EPOCH + Duration::from_millis(millis),
    ))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn typed_values_become_what_a_schema_casts_back() {
        let typed = json!({"a": {"$in": [{"$oid": "5485bd62fbad8791660d2658"}, {"$numberLong": "7"}]}, "b": {"$date": 1500}});
        assert_eq!(
            plain(typed.clone(), iso_8601),
            json!({"a": {"$in": ["5485bd62fbad8791660d2658", 7]}, "b": "1970-01-01T00:00:01.5Z"})
        );
        assert_eq!(plain(typed, rfc_1123)["b"], "Thu, 01 Jan 1970 00:00:01 GMT");
    }
}
