//! Scans a query or a URL-encoded form. Some parsers also end a field at `;`.

use memchr::memchr2;

use super::field::{Field, Found, Place};

pub(super) struct Form {
    field: Field,
    escape: Escape,
}

#[derive(Clone, Copy)]
enum Escape {
    None,
    Begun,
    Half(u8),
}

impl Form {
    pub(super) fn new(field: Field) -> Self {
        Self {
            field,
            escape: Escape::None,
        }
    }

    pub(super) fn scan(&mut self, mut bytes: &[u8]) -> Result<(), Found> {
        loop {
            if self.field.place == Place::OtherValue {
                let end = memchr2(b'&', b';', bytes);
                bytes = end.and_then(|end| bytes.get(end..)).unwrap_or_default();
            }
            let Some(byte) = bytes.split_off_first() else {
                return Ok(());
            };
            self.push(*byte)?;
        }
    }

    fn push(&mut self, byte: u8) -> Result<(), Found> {
        let digit = char::from(byte).to_digit(16).map(|digit| digit as u8);
        let escape = std::mem::replace(&mut self.escape, Escape::None);
        match (escape, digit, byte) {
            (Escape::Begun, Some(high), _) => self.escape = Escape::Half(high),
            (Escape::Half(high), Some(low), _) => self.field.push(high << 4 | low)?,
            (.., b'%') => self.escape = Escape::Begun,
            (.., b'&' | b';') => self.field.clear(),
            (.., b'=') if self.field.place == Place::Name => self.field.end_name(),
            _ => self.field.push(byte)?,
        }
        Ok(())
    }
}
