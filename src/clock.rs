//! Time as rules and stored dates count it, and as operators write it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

/// Keeps every time within the years that RFC 3339 can write.
const LONGEST: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

pub fn unix_millis(time: SystemTime) -> i64 {
    millis(time.duration_since(UNIX_EPOCH).unwrap_or_default())
}

pub fn now_millis() -> i64 {
    unix_millis(SystemTime::now())
}

pub fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

/// In UTC and always to the millisecond, so that times sort as text.
pub fn format_time(unix_millis: i64) -> String {
    let time = OffsetDateTime::UNIX_EPOCH.saturating_add(time::Duration::milliseconds(unix_millis));
    let (hour, minute, second, milli) = time.to_hms_milli();
    format!(
        "{}T{hour:02}:{minute:02}:{second:02}.{milli:03}Z",
        time.date()
    )
}

/// RFC 3339, as milliseconds since 1970.
pub fn parse_time(text: &str) -> Option<i64> {
    Some(unix_millis(
        OffsetDateTime::parse(text, &Rfc3339).ok()?.into(),
    ))
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let fault = match humantime::parse_duration(text) {
        Err(_) => "is not a duration",
        Ok(duration) if duration < Duration::from_secs(1) => "is less than a second",
        Ok(duration) if duration > LONGEST => "is more than 100 years",
        Ok(duration) => return Ok(duration),
    };
    Err(format!(
        "{text:?} {fault}; write a number and a unit, such as 90s, 15m, 2h or 7d"
    ))
}
