//! YAML 1.2, one document a file, with anchors and `<<` merges.

use std::collections::HashMap;
use std::ops::Range;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, StrInput, Tag};
use serde_json::{Number, Value};

use super::outline::{MAX_DEPTH, Outline, SyntaxError};
use crate::document::{Document, Packed};

/// How much memory anchors and aliases may copy in all. A few lines can otherwise ask for gigabytes.
const COPY_BUDGET: usize = 64 << 20;
const BYTES_PER_VALUE: usize = size_of::<Value>() + size_of::<Outline>();

type YamlValue = (Value, Outline);

/// A text with no value in it is null.
pub(super) fn parse(text: &str) -> Result<YamlValue, SyntaxError> {
    parse_packing(text, None).map(|(document, _)| document)
}

/// Given a `key`, the items of the whole list or of the list under that key come apart, unless it
/// has an anchor.
pub(super) fn parse_packing(
    text: &str,
    key: Option<&str>,
) -> Result<(YamlValue, Vec<Packed>), SyntaxError> {
    let wide = (text.char_indices().enumerate()).filter(|(_, (_, c))| !c.is_ascii());
    let mut reader = YamlReader {
        events: Parser::new_from_str(text),
        offsets: (wide.map(|(index, (offset, c))| (index + 1, offset + c.len_utf8()))).collect(),
        text,
        anchors: HashMap::new(),
        budget: COPY_BUDGET,
        packed_key: key,
        packed: Vec::new(),
    };
    let mut document = (Value::Null, Outline::new(0..0, Vec::new()));
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok((document, reader.packed)),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, span) => match reader.member(key, event, span.clone(), 0)? {
                (Value::Null, _) => {}
                first if document.0.is_null() => document = first,
                _ => {
                    let message = "a second YAML document starts here; give it a file of its own";
                    return Err(SyntaxError::new(span.start, message));
                }
            },
        }
    }
}

struct YamlReader<'a> {
    events: Parser<'a, StrInput<'a>>,
    /// The parser counts characters. This has the count and the byte offset after each wide one.
    offsets: Vec<(usize, usize)>,
    text: &'a str,
    anchors: HashMap<usize, YamlValue>,
    budget: usize,
    packed_key: Option<&'a str>,
    packed: Vec<Packed>,
}

impl<'a> YamlReader<'a> {
    /// The value of a key, which is packed if it is the list that was asked for.
    fn member(
        &mut self,
        key: Option<&str>,
        event: Event,
        span: Range<usize>,
        depth: usize,
    ) -> Result<YamlValue, SyntaxError> {
        let is_wanted = depth <= 1 && key.is_some() && key == self.packed_key;
        if !(is_wanted && matches!(event, Event::SequenceStart(0, None))) {
            return self.value(event, span, depth);
        }
        loop {
            let (item, _) = match self.next()? {
                (Event::SequenceEnd, _) => {
                    return Ok((Value::Array(Vec::new()), Outline::new(span, Vec::new())));
                }
                (event, span) => self.value(event, span, depth + 1)?,
            };
            self.packed.push(Packed::of(&item));
        }
    }

    fn value(
        &mut self,
        event: Event,
        span: Range<usize>,
        depth: usize,
    ) -> Result<YamlValue, SyntaxError> {
        let start = span.start;
        if depth > MAX_DEPTH {
            return Err(SyntaxError::too_deep(start));
        }
        let (anchor, (value, children)) = match event {
            Event::Alias(anchor) => {
                let anchored = (self.anchors.get(&anchor)).ok_or_else(|| {
                    SyntaxError::new(start, "an alias cannot stand inside its own anchor")
                })?;
                charge(&mut self.budget, &anchored.0, depth, start)?;
                return Ok(anchored.clone());
            }
            Event::Scalar(text, style, anchor, tag) => {
                let is_text =
                    is_tagged(tag.as_deref(), "str", start)? || style != ScalarStyle::Plain;
                let value = if is_text {
                    Value::from(text)
                } else {
                    plain(&text, start)?
                };
                (anchor, (value, Vec::new()))
            }
            Event::SequenceStart(anchor, tag) => {
                is_tagged(tag.as_deref(), "seq", start)?;
                (anchor, self.sequence(depth + 1)?)
            }
            Event::MappingStart(anchor, tag) => {
                is_tagged(tag.as_deref(), "map", start)?;
                (anchor, self.mapping(depth + 1)?)
            }
            _ => return Err(SyntaxError::new(start, "expected a value")),
        };
        let parsed = (value, Outline::new(span, children));
        if anchor != 0 {
            charge(&mut self.budget, &parsed.0, depth, start)?;
            self.anchors.insert(anchor, parsed.clone());
        }
        Ok(parsed)
    }

    fn sequence(&mut self, depth: usize) -> Result<(Value, Vec<Outline>), SyntaxError> {
        let (mut items, mut outlines) = (Vec::new(), Vec::new());
        loop {
            let (value, outline) = match self.next()? {
                (Event::SequenceEnd, _) => return Ok((Value::Array(items), outlines)),
                (event, span) => self.value(event, span, depth)?,
            };
            items.push(value);
            outlines.push(outline);
        }
    }

    fn mapping(&mut self, depth: usize) -> Result<(Value, Vec<Outline>), SyntaxError> {
        let (mut object, mut outlines, mut merged) = (Document::new(), Vec::new(), None);
        loop {
            let (key, style, key_span) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(key, style, 0, None), span) => (key, style, span),
                (_, span) => {
                    let message = "a key must be plain text; quote a value that starts with `{`";
                    return Err(SyntaxError::new(span.start, message));
                }
            };
            let (event, span) = self.next()?;
            let (value, outline) = self.member(Some(&key), event, span, depth)?;
            // YAML reads `{owner:ann}` as a key with a null value, a filter that matches everything.
            let after_key = self.text.get(key_span.end..).unwrap_or_default();
            if value.is_null() && !after_key.trim_start().starts_with(':') {
                let message = "the key has no value; put a colon and a space after it";
                return Err(SyntaxError::new(key_span.start, message));
            }
            let repeated = if key == "<<" && style == ScalarStyle::Plain {
                merged.replace((value, outline)).is_some()
            } else {
                outlines.push(outline.under_key(&key, key_span.clone()));
                object.insert(key.to_string(), value).is_some()
            };
            if repeated {
                return Err(SyntaxError::new(
                    key_span.start,
                    format!("duplicate key {key:?}"),
                ));
            }
        }
        let bases = match merged {
            None => Vec::new(),
            Some((Value::Array(bases), outline)) => {
                bases.into_iter().zip(outline.children).collect()
            }
            Some(base) => vec![base],
        };
        for (base, outline) in bases {
            let Value::Object(base) = base else {
                return Err(SyntaxError::new(
                    outline.span.start,
                    "`<<` merges only mappings",
                ));
            };
            for ((key, value), outline) in base.into_iter().zip(outline.children) {
                if !object.contains_key(&key) {
                    object.insert(key, value);
                    outlines.push(outline);
                }
            }
        }
        Ok((Value::Object(object), outlines))
    }

    fn next(&mut self) -> Result<(Event<'a>, Range<usize>), SyntaxError> {
        let next = self.events.next_event();
        let offset = |marker: &Marker| {
            let before = self.offsets.partition_point(|it| it.0 <= marker.index());
            let last = before.checked_sub(1).and_then(|at| self.offsets.get(at));
            let (count, offset) = last.copied().unwrap_or_default();
            self.text.len().min(offset + (marker.index() - count))
        };
        match next {
            Some(Ok((event, span))) => Ok((event, offset(&span.start)..offset(&span.end))),
            Some(Err(error)) => Err(SyntaxError::new(
                offset(error.marker()),
                explain(error.info()),
            )),
            None => Ok((Event::StreamEnd, self.text.len()..self.text.len())),
        }
    }
}

/// Policies are full of values that start with the characters YAML reserves.
fn explain(message: &str) -> String {
    if message.contains("unexpected character") || message.contains("anchor") {
        format!("{message}; put a value that starts with `@`, `%` or `*` in quotes")
    } else {
        message.to_owned()
    }
}

/// Whether the tag is `!!name`. Any other tag would be ignored, so it is refused.
fn is_tagged(tag: Option<&Tag>, name: &str, offset: usize) -> Result<bool, SyntaxError> {
    match tag {
        None => Ok(false),
        Some(tag) if tag.is_yaml_core_schema() && tag.suffix == name => Ok(true),
        Some(_) => Err(SyntaxError::new(
            offset,
            "YAML tags are not supported; quote a value that starts with `!`",
        )),
    }
}

/// The core schema, except that digits with a leading zero stay text: YAML versions disagree on
/// their base, and they are more often an id than a number.
fn plain(text: &str, offset: usize) -> Result<Value, SyntaxError> {
    Ok(match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => Value::Bool(true),
        "false" | "False" | "FALSE" => Value::Bool(false),
        _ if [".inf", ".nan"].iter().any(|word| {
            text.trim_start_matches(['+', '-'])
                .eq_ignore_ascii_case(word)
        }) =>
        {
            return Err(SyntaxError::new(offset, "the number is not finite"));
        }
        _ => number(text).map_or_else(|| Value::from(text), Value::Number),
    })
}

fn number(text: &str) -> Option<Number> {
    let in_radix = |prefix, radix| u64::from_str_radix(text.strip_prefix(prefix)?, radix).ok();
    (text.strip_prefix('+').unwrap_or(text).parse().ok())
        .or_else(|| in_radix("0x", 16).or(in_radix("0o", 8)).map(Number::from))
        .or_else(|| Number::from_f64(text.parse().ok().filter(|_| text.contains('.'))?))
}

/// Deducts one copy of `value`, placed at `depth`, from the budget.
fn charge(
    budget: &mut usize,
    value: &Value,
    depth: usize,
    offset: usize,
) -> Result<(), SyntaxError> {
    if depth > MAX_DEPTH {
        return Err(SyntaxError::too_deep(offset));
    }
    let text = match value {
        Value::String(text) => text.len(),
        Value::Number(number) => number.as_str().len(),
        Value::Object(object) => object.keys().map(String::len).sum(),
        _ => 0,
    };
    *budget = budget.checked_sub(BYTES_PER_VALUE + text).ok_or_else(|| {
        SyntaxError::new(
            offset,
            format!("aliases expand to more than {} MiB", COPY_BUDGET >> 20),
        )
    })?;
    let items = value.as_array().into_iter().flatten();
    let members = value.as_object().into_iter().flat_map(Document::values);
    items
        .chain(members)
        .try_for_each(|child| charge(budget, child, depth + 1, offset))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn message(text: &str) -> String {
        parse(text).unwrap_err().message
    }

    #[test]
    fn scalars_follow_the_core_schema() {
        let (value, _) = parse("[1, +2, .5, 0x10, '1', !!str 2, 007, no, True, ~, 1.2.3]").unwrap();
        assert_eq!(
            value,
            json!([1, 2, 0.5, 16, "1", "2", "007", "no", true, null, "1.2.3"])
        );
    }

    #[test]
    fn a_merge_fills_only_the_keys_that_are_missing() {
        let (value, _) = parse("---\na: &a {x: 1, y: 2}\nb: {<<: *a, x: 3}\nc: *a\n---\n").unwrap();
        assert_eq!(
            value,
            json!({"a": {"x": 1, "y": 2}, "b": {"x": 3, "y": 2}, "c": {"x": 1, "y": 2}})
        );
    }

    #[test]
    fn nothing_is_dropped_in_silence() {
        assert_eq!(message("a: 1\n'a': 2"), "duplicate key \"a\"");
        assert_eq!(
            message("a: 1\n---\nb: 2"),
            "a second YAML document starts here; give it a file of its own"
        );
        assert_eq!(
            message("a: !env B"),
            "YAML tags are not supported; quote a value that starts with `!`"
        );
        assert_eq!(message("<<: 1"), "`<<` merges only mappings");
    }

    #[test]
    fn a_missing_space_or_colon_does_not_make_a_null() {
        for text in ["{a:b}", "{a:'b'}", "{a:\u{a0}b}", "{a 'b', c: 1}", "{a}"] {
            assert_eq!(
                message(text),
                "the key has no value; put a colon and a space after it",
                "{text}"
            );
        }
        let (value, _) = parse("é:\n'b' : {c: , \"d\":null}").unwrap();
        assert_eq!(value, json!({"é": null, "b": {"c": null, "d": null}}));
    }

    #[test]
    fn aliases_cannot_exhaust_memory_or_the_stack() {
        let chain = |links: usize, body: fn(usize) -> String| {
            (1..links).fold("a0: &a0 x\n".to_owned(), |text, n| {
                format!("{text}a{n}: &a{n} [{}]\n", body(n - 1))
            })
        };
        assert_eq!(
            message(&chain(12, |n| format!("*a{n},").repeat(9))),
            "aliases expand to more than 64 MiB"
        );
        assert_eq!(
            message(&chain(200, |n| format!("*a{n}"))),
            "nested deeper than 100 levels"
        );
        assert_eq!(message(&"- ".repeat(5000)), "nested deeper than 100 levels");
        assert_eq!(
            message("&a [*a]"),
            "an alias cannot stand inside its own anchor"
        );
    }
}
