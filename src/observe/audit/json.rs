//! Reads JSON in pieces and in bounded memory, and reports its keys and scalars. It takes bare keys
//! and single quotes, as some backends do, and stops at any other fault, so that no value is taken
//! for a key.

use std::borrow::Cow;

use memchr::memchr2;
use smol_str::SmolStr;

use super::seen::MAX_NAME_BYTES;
use super::tap::Unreadable;

#[derive(Default)]
pub(super) struct KeyScanner {
    /// The byte that ends each list or object that is open.
    closers: Vec<u8>,
    /// The keys that lead here. Lists add none.
    keys: Vec<SmolStr>,
    expected: Expected,
    within: Within,
    /// The start of the current key or scalar.
    token: Vec<u8>,
}

/// Each comes with the keys that lead to it. A key is the last of them.
pub(super) enum Item<'a> {
    List,
    Object,
    Key,
    /// Any but null.
    Scalar(RawScalar<'a>),
}

pub(super) struct RawScalar<'a>(&'a [u8]);

type Visitor<'a> = &'a mut dyn FnMut(&[SmolStr], Item<'_>);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Expected {
    #[default]
    Start,
    Key,
    Colon,
    Value,
    Comma,
    End,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Within {
    #[default]
    Nothing,
    Bare,
    Quotes(u8),
    Escape(u8),
}

const MAX_DEPTH: usize = 256;
/// Nothing of interest lies deeper, so deeper keys are not kept.
const MAX_KEYS: usize = 8;

impl KeyScanner {
    pub fn has_ended(&self) -> bool {
        self.expected == Expected::End
    }

    pub fn scan(&mut self, mut bytes: &[u8], visit: Visitor<'_>) -> Result<(), Unreadable> {
        loop {
            if let Within::Quotes(quote) = self.within {
                let end = memchr2(quote, b'\\', bytes).unwrap_or(bytes.len());
                self.keep(bytes.split_off(..end).unwrap_or_default());
            }
            let Some(&byte) = bytes.split_off_first() else {
                return Ok(());
            };
            match self.within {
                Within::Quotes(quote) if byte == quote => self.end_token(visit),
                Within::Quotes(quote) => {
                    self.keep(&[byte]);
                    self.within = Within::Escape(quote);
                }
                Within::Escape(quote) => {
                    self.keep(&[byte]);
                    self.within = Within::Quotes(quote);
                }
                Within::Bare if is_bare(byte) => self.keep(&[byte]),
                Within::Bare => {
                    self.end_token(visit);
                    self.between_tokens(byte, visit)?;
                }
                Within::Nothing => self.between_tokens(byte, visit)?,
            }
        }
    }

    fn between_tokens(&mut self, byte: u8, visit: Visitor<'_>) -> Result<(), Unreadable> {
        use Expected::{Colon, Comma, End, Key, Start, Value};
        let closer = self.closers.last().copied();
        match (self.expected, byte) {
            (_, b' ' | b'\t' | b'\r' | b'\n') | (Start, 0xEF | 0xBB | 0xBF) => {}
            (Start | Value, b'{') if self.closers.len() < MAX_DEPTH => {
                self.report(visit, Item::Object);
                self.closers.push(b'}');
                self.keys.push(SmolStr::default());
                self.expected = Key;
            }
            (Start | Value, b'[') if self.closers.len() < MAX_DEPTH => {
                self.report(visit, Item::List);
                self.closers.push(b']');
                self.expected = Value;
            }
            (Key | Comma, b'}') | (Value | Comma, b']') if closer == Some(byte) => {
                self.closers.pop();
                self.keys.pop_if(|_| byte == b'}');
                self.expected = if self.closers.is_empty() { End } else { Comma };
            }
            (Comma, b',') => self.expected = if closer == Some(b'}') { Key } else { Value },
            (Colon, b':') => {
                self.report(visit, Item::Key);
                self.expected = Value;
            }
            (Key | Value, b'"' | b'\'') => self.within = Within::Quotes(byte),
            (Key | Value, _) if is_bare(byte) => {
                self.keep(&[byte]);
                self.within = Within::Bare;
            }
            _ => return Err(Unreadable),
        }
        Ok(())
    }

    fn end_token(&mut self, visit: Visitor<'_>) {
        let token = RawScalar(&self.token);
        if self.expected == Expected::Key {
            let is_kept = self.keys.len() <= MAX_KEYS;
            if let Some(key) = self.keys.last_mut().filter(|_| is_kept) {
                *key = token.text().into();
            }
            self.expected = Expected::Colon;
        } else {
            if self.within != Within::Bare || self.token != b"null" {
                self.report(visit, Item::Scalar(token));
            }
            self.expected = Expected::Comma;
        }
        self.within = Within::Nothing;
        self.token.clear();
    }

    fn report(&self, visit: Visitor<'_>, item: Item<'_>) {
        if self.keys.len() <= MAX_KEYS {
            visit(&self.keys, item);
        }
    }

    /// Keeps one byte more than a name may have, so that a longer one is noticed.
    fn keep(&mut self, bytes: &[u8]) {
        let room = (MAX_NAME_BYTES + 1).saturating_sub(self.token.len());
        self.token
            .extend_from_slice(bytes.get(..room).unwrap_or(bytes));
    }
}

impl RawScalar<'_> {
    pub fn text(&self) -> Cow<'_, str> {
        let raw = String::from_utf8_lossy(self.0);
        match raw.contains('\\') && raw.len() <= MAX_NAME_BYTES {
            true => serde_json::from_str(&format!("\"{raw}\"")).map_or(raw, Cow::Owned),
            false => raw,
        }
    }
}

fn is_bare(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_$.+-".contains(&byte)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn items(text: &str, piece: usize) -> (Vec<String>, bool) {
        let (mut scanner, mut found) = (KeyScanner::default(), Vec::new());
        let mut visit = |keys: &[SmolStr], item: Item<'_>| match item {
            Item::Key => found.push(keys.join("/")),
            Item::Scalar(token) => found.push(format!("{}={}", keys.join("/"), token.text())),
            Item::List | Item::Object => {}
        };
        let mut pieces = text.as_bytes().chunks(piece);
        let is_read = pieces.all(|piece| scanner.scan(piece, &mut visit).is_ok());
        (found, is_read && scanner.has_ended())
    }

    #[test]
    fn the_same_items_are_found_however_the_text_is_cut() {
        let text = r#"[{"a\u0062": "x\"}:", c: [1, {'d': null}], "e": {}}, {"f": -1.5e+3}]"#;
        let expected = ["ab", "ab=x\"}:", "c", "c=1", "c/d", "e", "f", "f=-1.5e+3"];
        for piece in 1..=text.len() {
            assert_eq!(items(text, piece), (expected.map(Into::into).into(), true));
        }
    }

    #[test]
    fn nothing_after_a_fault_is_taken_for_a_key() {
        let deep = format!(r#"{{"a": {}"#, "[".repeat(MAX_DEPTH));
        for text in [
            r#"{"a": null "secret": 1}"#,
            r#"{"a": null, "secret"}"#,
            &deep,
        ] {
            assert_eq!(items(text, 3), (vec!["a".to_owned()], false), "{text}");
        }
        assert_eq!(items("secret: 1", 3), (Vec::new(), false));
    }
}
