//! Scans a query or a URL-encoded form. Some parsers also end a field at `;`.

use memchr::memchr2;

use super::field::{Field, FieldState, OverrideFound};

pub(super) struct UrlEncoded {
    field: Field,
    escape: PercentEscape,
}

#[derive(Clone, Copy)]
enum PercentEscape {
    None,
    Begun,
    Half(u8),
}

impl UrlEncoded {
    pub(super) fn new(field: Field) -> Self {
        Self {
            field,
            escape: PercentEscape::None,
        }
    }

    pub(super) fn scan(&mut self, mut bytes: &[u8]) -> Result<(), OverrideFound> {
        loop {
            if self.field.place == FieldState::OtherValue {
                let end = memchr2(b'&', b';', bytes);
                bytes = end.and_then(|end| bytes.get(end..)).unwrap_or_default();
            }
            let Some(byte) = bytes.split_off_first() else {
                return Ok(());
            };
            self.push(*byte)?;
        }
    }

    fn push(&mut self, byte: u8) -> Result<(), OverrideFound> {
        let digit = char::from(byte).to_digit(16).map(|digit| digit as u8);
        let escape = std::mem::replace(&mut self.escape, PercentEscape::None);
        match (escape, digit, byte) {
            (PercentEscape::Begun, Some(high), _) => self.escape = PercentEscape::Half(high),
            (PercentEscape::Half(high), Some(low), _) => self.field.push(high << 4 | low)?,
            (.., b'%') => self.escape = PercentEscape::Begun,
            (.., b'&' | b';') => self.field.clear(),
            (.., b'=') if self.field.place == FieldState::Name => self.field.end_name(),
            _ => self.field.push(byte)?,
        }
        Ok(())
    }
}
