//! `for`, `until` and `reason`: how long an assignment or a revocation is to last, and why.

use serde_json::Value;

use super::error::{ApiError, ApiResult};
use crate::clock::{millis, parse_duration};
use crate::document::{Document, text_of};
use crate::policy::time_in;

pub(super) const KEYS: [&str; 3] = ["for", "until", "reason"];
const MAX_REASON_CHARS: usize = 1000;

pub(super) struct Term {
    /// In milliseconds since 1970.
    pub until: Option<i64>,
    pub reason: Option<String>,
}

impl Term {
    pub fn read(body: &Document, now: i64) -> ApiResult<Self> {
        let until = match (body.get("for"), body.get("until")) {
            (None, None) => None,
            (Some(_), Some(_)) => return Err(ApiError::invalid("give `for` or `until`, not both")),
            (Some(duration), None) => {
                let duration = parse_duration(&text_of(duration))
                    .map_err(|error| ApiError::invalid(format!("`for`: {error}")))?;
                Some(now + millis(duration))
            }
            (None, Some(time)) => Some(time_in(time).filter(|it| *it > now).ok_or_else(|| {
                ApiError::invalid(
                    "`until` must be a time to come, with its zone, such as 2030-01-31T17:00:00Z",
                )
            })?),
        };
        let reason = match body.get("reason") {
            None | Some(Value::Null) => None,
            Some(Value::String(text)) if text.chars().count() <= MAX_REASON_CHARS => {
                Some(text.clone())
            }
            Some(_) => {
                return Err(ApiError::invalid(format!(
                    "`reason` must be text of at most {MAX_REASON_CHARS} characters"
                )));
            }
        };
        Ok(Self { until, reason })
    }
}
