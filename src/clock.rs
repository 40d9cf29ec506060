//! Time as rules and stored dates count it.

use std::time::{SystemTime, UNIX_EPOCH};

pub fn unix_millis(time: SystemTime) -> i64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    i64::try_from(since.as_millis()).unwrap_or(i64::MAX)
}
