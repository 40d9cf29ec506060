//! Scans the top-level members of a JSON object. It checks no syntax, and also follows the bare
//! keys and single quotes of the bodies that the gateway rewrites as strict JSON.

use memchr::memchr2;

use super::field::{Field, FieldState, OverrideFound};

pub(super) struct Json {
    field: Field,
    progress: Progress,
    /// Of brackets within the object.
    depth: usize,
    /// The quote that will end the current string.
    quote: Option<u8>,
    escape: BackslashEscape,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Before,
    Within,
    /// The object has ended, or the body is none.
    After,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum BackslashEscape {
    None,
    Begun,
    Unicode { digits: u8, code: u32 },
}

/// White space, or a part of a byte order mark.
pub(super) fn is_padding(byte: u8) -> bool {
    byte.is_ascii_whitespace() || matches!(byte, 0xBB | 0xBF | 0xEF | 0xFE | 0xFF)
}

impl Json {
    pub(super) fn new(field: Field) -> Self {
        Self {
            field,
            progress: Progress::Before,
            depth: 0,
            quote: None,
            escape: BackslashEscape::None,
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.progress == Progress::After
    }

    pub(super) fn scan(&mut self, mut bytes: &[u8]) -> Result<(), OverrideFound> {
        while !self.has_ended() {
            if let (FieldState::OtherValue, Some(quote), BackslashEscape::None) =
                (self.field.place, self.quote, self.escape)
            {
                let end = memchr2(quote, b'\\', bytes);
                bytes = end.and_then(|end| bytes.get(end..)).unwrap_or_default();
            }
            match (bytes.split_off_first(), self.quote) {
                (Some(byte), Some(quote)) => self.push_quoted(*byte, quote)?,
                (Some(byte), None) => self.push_bare(*byte)?,
                (None, _) => break,
            }
        }
        Ok(())
    }

    fn push_bare(&mut self, byte: u8) -> Result<(), OverrideFound> {
        match (self.progress, byte) {
            (Progress::Before, b'{') => self.progress = Progress::Within,
            (Progress::Before, _) if is_padding(byte) => {}
            (Progress::Before, _) => self.progress = Progress::After,
            (_, b'"' | b'\'') => self.quote = Some(byte),
            (_, b'{' | b'[') => self.depth += 1,
            (_, b'}' | b']') if self.depth == 0 => self.progress = Progress::After,
            (_, b'}' | b']') => self.depth -= 1,
            (_, b',') if self.depth == 0 => self.field.clear(),
            (_, b':') if self.field.place == FieldState::Name => self.field.end_name(),
            _ => self.field.push(byte)?,
        }
        Ok(())
    }

    fn push_quoted(&mut self, byte: u8, quote: u8) -> Result<(), OverrideFound> {
        match (
            std::mem::replace(&mut self.escape, BackslashEscape::None),
            byte,
        ) {
            (BackslashEscape::None, b'\\') => self.escape = BackslashEscape::Begun,
            (BackslashEscape::None, _) if byte == quote => self.quote = None,
            (BackslashEscape::None, _) => self.field.push(byte)?,
            (BackslashEscape::Begun, b'u') => {
                self.escape = BackslashEscape::Unicode { digits: 0, code: 0 }
            }
            // No other escape stands for a letter.
            (BackslashEscape::Begun, _) => self.field.push(b' ')?,
            (BackslashEscape::Unicode { digits, code }, _) => {
                let code = code << 4 | char::from(byte).to_digit(16).unwrap_or_default();
                match digits + 1 {
                    4 => self.field.push(code.try_into().unwrap_or(u8::MAX))?,
                    digits => self.escape = BackslashEscape::Unicode { digits, code },
                }
            }
        }
        Ok(())
    }
}
