//! Eve's `DATE_FORMAT`, as the `_updated` of a document shows it.

use serde_json::json;

use super::quote::setting;
use crate::dialect::Dialect;
use crate::document::Document;

/// Only the formats that start with the year, as no text tells a day from a month.
const DAYS: [&str; 2] = ["%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S"];
const FRACTIONS: [&str; 2] = ["", ".%f"];
const ZONES: [&str; 4] = ["", "Z", "%z", "+00:00"];

/// A date of the document, if the dialect would write it in another form.
pub fn misfit<'a>(dialect: &dyn Dialect, document: &'a Document) -> Option<&'a str> {
    let served = document.get("_updated")?.as_str()?;
    let written = dialect.encode_value(json!({"$date": 0}));
    (written.as_str().map(form) != Some(form(served))).then_some(served)
}

/// The line for `[upstream.api]`, if the date has one of the usual formats.
pub fn line_for(served: &str) -> Option<String> {
    let with_fraction = DAYS.map(|day| FRACTIONS.map(|fraction| [day, fraction].concat()));
    let mut formats = (with_fraction.into_iter().flatten())
        .flat_map(|start| ZONES.map(|zone| [&start, zone].concat()));
    let format = formats.find(|it| form(&example(it)) == form(served))?;
    Some(format!("date_format = {}", setting(&format)))
}

fn example(format: &str) -> String {
    let directives = [("%Y", "1970"), ("%f", "000000"), ("%z", "+0000")];
    let long = (directives.iter()).fold(format.to_owned(), |text, it| text.replace(it.0, it.1));
    ["%m", "%d", "%H", "%M", "%S"]
        .iter()
        .fold(long, |text, it| text.replace(it, "01"))
}

/// The text with one sign for any digit, and one for any word.
fn form(date: &str) -> Vec<char> {
    let mut form = Vec::from_iter(date.chars().map(|it| match it {
        _ if it.is_ascii_digit() => '0',
        _ if it.is_alphabetic() => 'a',
        other => other,
    }));
    form.dedup_by(|next, last| (*next, *last) == ('a', 'a'));
    form
}
