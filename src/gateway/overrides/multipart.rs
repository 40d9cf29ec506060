//! Scans the names of a multipart form's parts.
//!
//! Parsers disagree about boundaries, so none is looked for: a part's head is whatever lies between
//! a header that names it and the next empty line.

use memchr::memchr2;

use super::field::{Field, Found};

/// Rack names a part by its `Content-ID` if nothing else does.
const HEADERS: [(&[u8], PartState); 2] = [
    (b"content-disposition:", PartState::Parameter(0)),
    (b"content-id:", PartState::Name),
];
const NAME: &[u8] = b"name";

pub(super) struct Multipart {
    field: Field,
    place: PartState,
    /// How much of each of the [`HEADERS`] has just passed.
    matched: [usize; 2],
    /// The latest bytes of a head.
    tail: [u8; 4],
    is_override: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PartState {
    Content,
    /// With how much of [`NAME`] the parameter has begun with.
    Parameter(usize),
    OtherParameter,
    Name,
    /// With how much of the request's own method it has repeated.
    Override(usize),
}

impl Multipart {
    pub(super) fn new(field: Field) -> Self {
        Self {
            field,
            place: PartState::Content,
            matched: [0; 2],
            tail: [0; 4],
            is_override: false,
        }
    }

    pub(super) fn scan(&mut self, mut bytes: &[u8]) -> Result<(), Found> {
        loop {
            if self.place == PartState::Content && self.matched == [0; 2] {
                let start = memchr2(b'c', b'C', bytes);
                bytes = start
                    .and_then(|start| bytes.get(start..))
                    .unwrap_or_default();
            }
            let Some(byte) = bytes.split_off_first().map(u8::to_ascii_lowercase) else {
                return Ok(());
            };
            self.place = match self.place {
                PartState::Content => PartState::Content,
                PartState::Override(seen) => self.push_value(seen, byte)?,
                _ => self.push_head(byte)?,
            };
            self.look_for_header(byte);
        }
    }

    fn look_for_header(&mut self, byte: u8) {
        for (matched, (header, place)) in self.matched.iter_mut().zip(HEADERS) {
            *matched = match header.get(*matched) == Some(&byte) {
                true => *matched + 1,
                false => usize::from(byte == b'c'),
            };
            if *matched == header.len() {
                (self.place, self.tail) = (place, [0; 4]);
                self.field.clear();
            }
        }
    }

    fn push_head(&mut self, byte: u8) -> Result<PartState, Found> {
        let may_end_name = !byte.is_ascii_alphanumeric() && !matches!(byte, b'_' | b'-' | b'.');
        self.is_override |=
            self.place == PartState::Name && may_end_name && self.field.is_override();
        let [_, first, second, third] = self.tail;
        self.tail = [first, second, third, byte];
        match &self.tail {
            b"\r\n\r\n" if std::mem::take(&mut self.is_override) => {
                return Ok(PartState::Override(0));
            }
            b"\r\n\r\n" => return Ok(PartState::Content),
            // Only some parsers end the head here, so the value cannot be told.
            [.., b'\n', b'\n'] | [_, b'\n', b'\r', b'\n'] if self.is_override => return Err(Found),
            _ => {}
        }
        Ok(match (self.place, byte) {
            (_, b';') => PartState::Parameter(0),
            // PHP joins a folded line to the one before, even within a name.
            (place, _) if byte.is_ascii_whitespace() => place,
            (PartState::Name, _) => {
                self.field.push_name(byte);
                PartState::Name
            }
            (PartState::Parameter(seen), _) if NAME.get(seen) == Some(&byte) => {
                PartState::Parameter(seen + 1)
            }
            (PartState::Parameter(seen), b'=') if seen == NAME.len() => {
                self.field.clear();
                PartState::Name
            }
            // `name*=` can spell any name in any charset. No browser sends it.
            (PartState::Parameter(seen), b'*') if seen == NAME.len() => {
                self.is_override = true;
                PartState::OtherParameter
            }
            _ => PartState::OtherParameter,
        })
    }

    /// A part can be encoded in many ways, so any value but the request's own method counts.
    fn push_value(&self, seen: usize, byte: u8) -> Result<PartState, Found> {
        match self.field.own_method().get(seen) {
            Some(wanted) if wanted.eq_ignore_ascii_case(&byte) => Ok(PartState::Override(seen + 1)),
            None if byte == b'\r' => Ok(PartState::Content),
            _ => Err(Found),
        }
    }
}
