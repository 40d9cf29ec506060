//! JSON, and objects in a row as JSON Lines and `mongoexport` have them.

use std::iter::{self, Peekable};
use std::ops::Range;

use serde_json::Value;

use super::outline::{MAX_DEPTH, Outline, SyntaxError};
use crate::document::{JsonError, Packed, Syntax, parse_json, parse_json_packing};

/// A text with no value in it is null. Given a `key`, the items of the whole list or of the list
/// under that key come apart.
pub(super) fn parse(text: &str, key: Option<&str>) -> Result<(Value, Vec<Packed>), SyntaxError> {
    let records = records(text);
    let (is_single, values) = (
        records.len() == 1,
        records.into_iter().map(|span| parse_at(text, span)),
    );
    Ok(match key {
        _ if text.trim().is_empty() => (Value::Null, Vec::new()),
        Some(key) if is_single => parse_json_packing(text.as_bytes(), MAX_DEPTH, key)
            .map_err(|error| explain(text, 0, error))?,
        Some(_) => {
            let items = values.map(|value| Ok(Packed::of(&value?)));
            (Value::Array(Vec::new()), items.collect::<Result<_, _>>()?)
        }
        None if is_single => (parse_at(text, 0..text.len())?, Vec::new()),
        None => (values.collect::<Result<_, _>>()?, Vec::new()),
    })
}

pub(super) fn outline(text: &str) -> Option<Outline> {
    let mut tokens = tokens(text).peekable();
    let mut records: Vec<_> = iter::from_fn(|| outline_of(text, &mut tokens)).collect();
    match records.len() {
        0 | 1 => records.pop(),
        _ => Some(Outline::new(0..0, records)),
    }
}

fn parse_at(text: &str, span: Range<usize>) -> Result<Value, SyntaxError> {
    let bytes = text.as_bytes().get(span.clone()).unwrap_or_default();
    parse_json(bytes, Syntax::Strict, MAX_DEPTH).map_err(|error| explain(text, span.start, error))
}

fn explain(text: &str, start: usize, error: JsonError) -> SyntaxError {
    let offset = start + error.offset;
    let (before, after) = text.split_at_checked(offset).unwrap_or_default();
    let cause = match after.chars().next() {
        Some('}' | ']') if before.trim_end().ends_with(',') => {
            "; JSON takes no comma before a closing bracket"
        }
        Some('/' | '#') => "; JSON has no comments, but YAML and TOML do",
        Some('\'' | '“' | '”' | '‘' | '’') => "; JSON takes only straight double quotes",
        Some('\n') if error.reason.contains("string") => {
            "; close the quote, or write the line break as \\n"
        }
        _ => "",
    };
    SyntaxError::new(offset, error.reason + cause)
}

/// Cuts the text wherever one top-level object follows another.
fn records(text: &str) -> Vec<Range<usize>> {
    let mut starts = vec![0];
    let (mut depth, mut previous) = (0_usize, b' ');
    for (first, span) in tokens(text) {
        if depth == 0 && previous == b'}' && first == b'{' {
            starts.push(span.start);
        }
        match first {
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        previous = first;
    }
    let ends = starts.iter().skip(1).copied().chain([text.len()]);
    starts
        .iter()
        .zip(ends)
        .map(|(start, end)| *start..end)
        .collect()
}

/// A token's first byte, and its place.
type JsonToken = (u8, Range<usize>);

/// Brackets, strings and words. Commas and colons add nothing to the shape, and are left out.
fn tokens(text: &str) -> impl Iterator<Item = JsonToken> {
    let is_gap = |byte: u8| byte.is_ascii_whitespace() || b",:".contains(&byte);
    let mut bytes = text.bytes().enumerate().peekable();
    iter::from_fn(move || {
        let (start, first) = bytes.find(|(_, byte)| !is_gap(*byte))?;
        match first {
            b'{' | b'}' | b'[' | b']' => {}
            b'"' => {
                while bytes.find(|(_, byte)| b"\"\\".contains(byte))?.1 == b'\\' {
                    bytes.next();
                }
            }
            _ => {
                let in_word = |(_, byte): &(usize, u8)| !is_gap(*byte) && !b"}]".contains(byte);
                while bytes.next_if(in_word).is_some() {}
            }
        }
        Some((
            first,
            start..bytes.peek().map_or(text.len(), |(end, _)| *end),
        ))
    })
}

fn outline_of(
    text: &str,
    tokens: &mut Peekable<impl Iterator<Item = JsonToken>>,
) -> Option<Outline> {
    let (first, span) = tokens.next()?;
    let mut children = Vec::new();
    if b"{[".contains(&first) {
        while tokens.next_if(|(next, _)| b"}]".contains(next)).is_none() {
            children.push(if first == b'{' {
                let (_, key_span) = tokens.next()?;
                let key = parse_at(text, key_span.clone()).ok()?;
                outline_of(text, tokens)?.under_key(key.as_str()?, key_span)
            } else {
                outline_of(text, tokens)?
            });
        }
    }
    Some(Outline::new(span, children))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn parse(text: &str) -> Result<Value, SyntaxError> {
        super::parse(text, None).map(|it| it.0)
    }

    #[test]
    fn objects_in_a_row_make_a_list() {
        let text = "{\"a\":\"}\\\"{\"}\n\n{\n  \"b\": [{}, {}]\n}\n";
        assert_eq!(
            parse(text).unwrap(),
            json!([{"a": "}\"{"}, {"b": [{}, {}]}])
        );
        assert_eq!(parse(" \n").unwrap(), Value::Null);
    }

    #[test]
    fn a_broken_record_fails_the_file_at_its_place() {
        for (text, offset, message) in [
            ("{}\n{\"a\":1,\"a\":2}", 10, "duplicate key \"a\""),
            ("{}\n{\"a\":\"b", 8, "unterminated string"),
            ("\"open", 0, "unterminated string"),
            ("{}\n[]", 3, "unexpected data after the value"),
            (",{}", 0, "expected a value"),
            (
                "[1,]",
                3,
                "expected a value; JSON takes no comma before a closing bracket",
            ),
        ] {
            let error = parse(text).unwrap_err();
            assert_eq!((error.offset, error.message.as_str()), (offset, message));
        }
    }
}
