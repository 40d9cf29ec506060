//! The grammar of both syntaxes.

use std::str::Utf8Error;

use serde_json::map::Entry;
use serde_json::{Value, json};

use super::Packed;
use super::constructor;
use crate::document::{Document, simd};

pub(super) struct JsonParser<'a> {
    text: &'a str,
    at: usize,
    lenient: bool,
    max_depth: usize,
    values_left: usize,
    /// Those of the open objects, with their offsets. A map is built once its size is known.
    members: Vec<(usize, String, Value)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    /// RFC 8259.
    Strict,
    /// Also what the MongoDB shell takes: single quotes, unquoted keys, and `ObjectId('..')`,
    /// `ISODate('..')`, `NumberLong(..)`, `NaN` or `/pattern/i`, which become extended JSON.
    Lenient,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} at byte {offset}")]
pub struct JsonError {
    pub offset: usize,
    pub reason: String,
}

/// The parser recurses, so no configured depth may go past this.
const DEPTH_CEILING: usize = 256;

/// The memory that an object takes, counted in values. Each dot in a key may become an object.
const OBJECT_WEIGHT: usize = 4;

const TOO_MANY_VALUES: &str = "too many values";

impl<'a> JsonParser<'a> {
    pub(super) fn new(
        bytes: &'a [u8],
        syntax: Syntax,
        max_depth: usize,
        max_values: usize,
    ) -> Result<Self, JsonError> {
        let invalid = |cause: Utf8Error| error(cause.valid_up_to(), "invalid UTF-8");
        Ok(Self {
            text: str::from_utf8(bytes).map_err(invalid)?,
            at: 0,
            lenient: syntax == Syntax::Lenient,
            max_depth: max_depth.min(DEPTH_CEILING),
            values_left: max_values,
            members: Vec::new(),
        })
    }

    pub(super) fn whole(&mut self) -> Result<Value, JsonError> {
        let value = self.value(0)?;
        self.at_end(value)
    }

    pub(super) fn whole_packing(&mut self, key: &str) -> Result<(Value, Vec<Packed>), JsonError> {
        let mut items = Vec::new();
        let mut pack = |parser: &mut Self, depth: usize| {
            if parser.peek_token() != Some(b'[') {
                return parser.value(depth);
            }
            parser.list(b']', |parser| {
                items.push(Packed::of(&parser.value(depth + 1)?));
                Ok(())
            })?;
            Ok(json!([]))
        };
        let value = match self.peek_token() {
            Some(b'{') => self.object(|parser, name| match name == key {
                true => pack(parser, 1),
                false => parser.value(1),
            }),
            _ => pack(self, 0),
        }?;
        Ok((self.at_end(value)?, items))
    }

    fn at_end(&mut self, value: Value) -> Result<Value, JsonError> {
        match self.peek_token() {
            None => Ok(value),
            Some(_) => Err(error(self.at, "unexpected data after the value")),
        }
    }

    fn spend(&mut self, values: usize) -> Result<(), JsonError> {
        self.values_left = self
            .values_left
            .checked_sub(values)
            .ok_or_else(|| error(self.at, TOO_MANY_VALUES))?;
        Ok(())
    }

    fn value(&mut self, depth: usize) -> Result<Value, JsonError> {
        self.spend(1)?;
        match self.peek_token() {
            Some(b'{' | b'[') if depth >= self.max_depth => Err(error(
                self.at,
                format!("nested deeper than {} levels", self.max_depth),
            )),
            Some(b'{') => self.object(|parser, _| parser.value(depth + 1)),
            Some(b'[') => self.array(depth + 1),
            Some(b'/') if self.lenient => self.regex(),
            Some(quote) if self.is_quote(quote) => self.string(quote).map(Value::String),
            _ => self.word(),
        }
    }

    /// `member` reads the value of a key.
    fn object(
        &mut self,
        mut member: impl FnMut(&mut Self, &str) -> Result<Value, JsonError>,
    ) -> Result<Value, JsonError> {
        self.spend(OBJECT_WEIGHT - 1)?;
        let first = self.members.len();
        self.list(b'}', |parser| {
            let (offset, key) = parser.key()?;
            parser.spend(OBJECT_WEIGHT * key.bytes().filter(|byte| *byte == b'.').count())?;
            parser.expect(b':')?;
            let value = member(parser, &key)?;
            parser.members.push((offset, key, value));
            Ok(())
        })?;
        let mut object = Document::with_capacity(self.members.len() - first);
        for (offset, key, value) in self.members.drain(first..) {
            match object.entry(key) {
                Entry::Vacant(entry) => entry.insert(value),
                Entry::Occupied(entry) => {
                    let key = format!("{:.64}", entry.key());
                    return Err(error(offset, format!("duplicate key {key:?}")));
                }
            };
        }
        Ok(Value::Object(object))
    }

    fn array(&mut self, depth: usize) -> Result<Value, JsonError> {
        let mut items = Vec::new();
        self.list(b']', |parser| {
            items.push(parser.value(depth)?);
            Ok(())
        })?;
        Ok(Value::Array(items))
    }

    /// Reads from an opening bracket to `close`, calling `item` between the commas.
    fn list(
        &mut self,
        close: u8,
        mut item: impl FnMut(&mut Self) -> Result<(), JsonError>,
    ) -> Result<(), JsonError> {
        self.at += 1;
        if self.eat(close) {
            return Ok(());
        }
        loop {
            item(self)?;
            if self.eat(close) {
                return Ok(());
            }
            if !self.eat(b',') {
                return Err(self.expected(&format!("`,` or `{}`", char::from(close))));
            }
        }
    }

    #[inline(always)]
    fn key(&mut self) -> Result<(usize, String), JsonError> {
        let first = self.peek_token();
        let offset = self.at;
        let key = match first {
            Some(quote) if self.is_quote(quote) => self.string(quote)?,
            _ if !self.lenient => return Err(self.expected("a key in double quotes")),
            _ => match self.take_while(|b| b.is_ascii_alphanumeric() || b"_$.".contains(&b)) {
                "" => return Err(self.expected("a key")),
                key => key.to_owned(),
            },
        };
        Ok((offset, key))
    }

    #[inline(always)]
    fn string(&mut self, quote: u8) -> Result<String, JsonError> {
        let start = self.at;
        self.at += 1;
        let mut string = self.plain_text(quote).to_owned();
        loop {
            match self.next_byte() {
                Some(byte) if byte == quote => return Ok(string),
                Some(b'\\') => string.push(self.escape()?),
                Some(_) => return Err(error(self.at - 1, "control character in a string")),
                None => return Err(error(start, "unterminated string")),
            }
            string.push_str(self.plain_text(quote));
        }
    }

    /// Up to the next quote, backslash or control character.
    #[inline(always)]
    fn plain_text(&mut self, quote: u8) -> &'a str {
        let start = self.at;
        let stop = simd::find_string_stop(self.rest(), quote);
        self.at += stop.unwrap_or(self.rest().len());
        self.text.get(start..self.at).unwrap_or_default()
    }

    fn escape(&mut self) -> Result<char, JsonError> {
        let start = self.at - 1;
        let invalid = || error(start, "invalid escape");
        Ok(match self.next_byte().ok_or_else(invalid)? {
            byte @ (b'"' | b'\\' | b'/') => char::from(byte),
            b'\'' if self.lenient => '\'',
            b'b' => '\u{8}',
            b'f' => '\u{c}',
            b'n' => '\n',
            b'r' => '\r',
            b't' => '\t',
            b'u' => {
                let first = self.code_unit().ok_or_else(invalid)?;
                let mut second = None;
                if (0xD800..0xDC00).contains(&first) && self.rest().starts_with(b"\\u") {
                    self.at += 2;
                    second = Some(self.code_unit().ok_or_else(invalid)?);
                }
                char::decode_utf16([first].into_iter().chain(second))
                    .next()
                    .and_then(Result::ok)
                    .ok_or_else(|| error(start, "lone surrogate"))?
            }
            _ => return Err(invalid()),
        })
    }

    fn code_unit(&mut self) -> Option<u16> {
        (0..4).try_fold(0, |unit: u16, _| {
            let digit = char::from(self.next_byte()?).to_digit(16)?;
            Some(unit << 4 | digit as u16)
        })
    }

    /// A number, a literal or a constructor.
    fn word(&mut self) -> Result<Value, JsonError> {
        let start = self.at;
        match self.take_while(is_word_byte) {
            "true" => Ok(Value::Bool(true)),
            "false" => Ok(Value::Bool(false)),
            "null" => Ok(Value::Null),
            word @ ("NaN" | "Infinity" | "-Infinity") if self.lenient => {
                Ok(json!({ "$numberDouble": word }))
            }
            word if word.starts_with(|c: char| c == '-' || c.is_ascii_digit()) => word
                .parse()
                .map(Value::Number)
                .map_err(|_| error(start, "invalid number")),
            "new" if self.lenient => {
                self.peek_token();
                let name = self.take_while(is_word_byte);
                self.expect(b'(')?;
                self.constructor(start, name)
            }
            // Without `new`, it is the time as text.
            "Date" if self.lenient => Err(error(start, "write `new Date(…)`")),
            name if self.lenient && !name.is_empty() && self.eat(b'(') => {
                self.constructor(start, name)
            }
            _ => {
                self.at = start;
                Err(self.expected("a value"))
            }
        }
    }

    fn constructor(&mut self, start: usize, name: &str) -> Result<Value, JsonError> {
        const MAX_ARGUMENTS: usize = 8;
        let mut arguments = Vec::new();
        while !self.eat(b')') {
            if !arguments.is_empty() && (arguments.len() == MAX_ARGUMENTS || !self.eat(b',')) {
                return Err(self.expected("`)`"));
            }
            arguments.push(match self.peek_token() {
                Some(quote) if self.is_quote(quote) => self.string(quote)?,
                _ => self.take_while(is_word_byte).to_owned(),
            });
        }
        constructor::value(name, &arguments)
            .map_err(|fault| error(start, format!("{fault} `{name:.64}`")))
    }

    fn regex(&mut self) -> Result<Value, JsonError> {
        let start = self.at;
        self.at += 1;
        let mut escaped = false;
        let pattern = self.take_while(|byte| {
            let inside = escaped || byte != b'/';
            escaped = !escaped && byte == b'\\';
            inside
        });
        if self.next_byte().is_none() {
            return Err(error(start, "unterminated regular expression"));
        }
        let options = self.take_while(|byte| b"imsxu".contains(&byte));
        Ok(json!({ "$regularExpression": { "pattern": pattern, "options": options } }))
    }

    fn is_quote(&self, byte: u8) -> bool {
        byte == b'"' || (self.lenient && byte == b'\'')
    }

    #[inline(always)]
    fn expect(&mut self, byte: u8) -> Result<(), JsonError> {
        if self.eat(byte) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{}`", char::from(byte))))
        }
    }

    #[cold]
    fn expected(&self, what: &str) -> JsonError {
        match self.rest() {
            [] => error(self.at, format!("expected {what} but the text ends")),
            _ => error(self.at, format!("expected {what}")),
        }
    }

    #[inline(always)]
    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek_token() == Some(byte);
        self.at += usize::from(found);
        found
    }

    /// Skips whitespace and gives the byte after it.
    #[inline(always)]
    fn peek_token(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b' ' | b'\t' | b'\n' | b'\r' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    fn next_byte(&mut self) -> Option<u8> {
        let byte = *self.rest().first()?;
        self.at += 1;
        Some(byte)
    }

    /// `keep` must treat all non-ASCII bytes alike, so that the run ends on a character boundary.
    fn take_while(&mut self, mut keep: impl FnMut(u8) -> bool) -> &'a str {
        let start = self.at;
        self.at += self.rest().iter().take_while(|byte| keep(**byte)).count();
        self.text.get(start..self.at).unwrap_or_default()
    }

    fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.')
}

impl JsonError {
    pub fn is_too_many_values(&self) -> bool {
        self.reason == TOO_MANY_VALUES
    }
}

#[cold]
pub(super) fn error(offset: usize, reason: impl Into<String>) -> JsonError {
    JsonError {
        offset,
        reason: reason.into(),
    }
}
