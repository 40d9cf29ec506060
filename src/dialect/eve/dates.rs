//! Eve's `DATE_FORMAT`, in which it both serves dates and finds them in a filter.

use regex::Regex;
use time::OffsetDateTime;
use time::format_description::parse_strftime_borrowed;

use crate::dialect::plain_json;

#[derive(Debug, Default)]
pub(super) struct DateFormat(Option<(String, Regex)>);

const MICROSECONDS: &str = "%f";

impl DateFormat {
    pub(super) const USUAL: Self = Self(None);

    /// `None` if it has a directive that the gateway does not know.
    pub(super) fn parse(format: &str) -> Option<Self> {
        let mut parts = format.split('%');
        let mut pattern = regex::escape(parts.next()?);
        for part in parts {
            let (directive, text) = part.split_at_checked(1)?;
            // Python reads at least what it writes, and takes shorter numbers and any letter case.
            pattern += match directive {
                "Y" => r"\d{4}",
                "y" | "m" | "d" | "H" | "M" | "S" => r" ?\d{1,2}",
                "f" => r"\d{1,6}",
                "a" | "A" | "b" | "B" => r"\p{L}+",
                "z" => r"(Z|[+-][\d:]+)",
                _ => return None,
            };
            pattern += &regex::escape(text);
        }
        Some(Self(Some((
            format.to_owned(),
            Regex::new(&format!("(?i)^{pattern}$")).ok()?,
        ))))
    }

    pub(super) fn write(&self, millis: i64) -> Option<String> {
        let Some((format, _)) = &self.0 else {
            return plain_json::rfc_1123(millis);
        };
        let date =
            OffsetDateTime::from_unix_timestamp_nanos(i128::from(millis) * 1_000_000).ok()?;
        let format = format.replace(MICROSECONDS, &format!("{:06}", date.microsecond()));
        date.format(&parse_strftime_borrowed(&format).ok()?).ok()
    }

    /// Whether Eve may take this text for a date.
    pub(super) fn may_read(&self, text: &str) -> bool {
        (self.0.as_ref()).map_or_else(
            || httpdate::parse_http_date(text).is_ok(),
            |it| it.1.is_match(text),
        )
    }

    pub(super) fn is_rounded(&self, text: &str) -> bool {
        (self.0.as_ref()).map_or(text.ends_with(" GMT"), |it| {
            !it.0.contains(MICROSECONDS) && it.1.is_match(text)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_written_and_recognised_in_pythons_format() {
        let format = DateFormat::parse("%Y-%m-%dT%H:%M:%S.%f%z").unwrap();
        let written = format.write(86_401_500).unwrap();
        assert_eq!(written, "1970-01-02T00:00:01.500000+0000");
        assert!(
            format.may_read(&written)
                && !format.may_read("1970-01-02")
                && !format.is_rounded(&written)
        );
        assert!(
            DateFormat::parse("%d %b %Y")
                .unwrap()
                .is_rounded("02 Jan 1970")
        );
        assert!(DateFormat::parse("%s").is_none());
    }
}
