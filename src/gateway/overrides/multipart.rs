//! Scans the names of a multipart form's parts.
//!
//! Parsers disagree about boundaries, so none is looked for: a part's head is whatever lies between
//! a header that names it and the next empty line.

use memchr::memchr2;

use super::field::{Field, OverrideFound};

/// Rack names a part by its `Content-ID` if nothing else does.
const HEADERS: [(&[u8], ScanPosition); 2] = [
    (b"content-disposition:", ScanPosition::Parameter(0)),
    (b"content-id:", ScanPosition::Name),
];
const NAME: &[u8] = b"name";

pub(super) struct Multipart {
    field: Field,
    place: ScanPosition,
    /// How much of each of the [`HEADERS`] has just passed.
    matched: [usize; 2],
    /// The latest bytes of a head.
    tail: [u8; 4],
    is_override: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ScanPosition {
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
            place: ScanPosition::Content,
            matched: [0; 2],
            tail: [0; 4],
            is_override: false,
        }
    }

    pub(super) fn scan(&mut self, mut bytes: &[u8]) -> Result<(), OverrideFound> {
        loop {
            if self.place == ScanPosition::Content && self.matched == [0; 2] {
                let start = memchr2(b'c', b'C', bytes);
                bytes = start
                    .and_then(|start| bytes.get(start..))
                    .unwrap_or_default();
            }
            let Some(byte) = bytes.split_off_first().map(u8::to_ascii_lowercase) else {
                return Ok(());
            };
            self.place = match self.place {
                ScanPosition::Content => ScanPosition::Content,
                ScanPosition::Override(seen) => self.push_value(seen, byte)?,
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

    fn push_head(&mut self, byte: u8) -> Result<ScanPosition, OverrideFound> {
        let may_end_name = !byte.is_ascii_alphanumeric() && !matches!(byte, b'_' | b'-' | b'.');
        self.is_override |=
            self.place == ScanPosition::Name && may_end_name && self.field.is_override();
        let [_, first, second, third] = self.tail;
        self.tail = [first, second, third, byte];
        match &self.tail {
            b"\r\n\r\n" if std::mem::take(&mut self.is_override) => {
                return Ok(ScanPosition::Override(0));
            }
            b"\r\n\r\n" => return Ok(ScanPosition::Content),
            // Only some parsers end the head here, so the value cannot be told.
            [.., b'\n', b'\n'] | [_, b'\n', b'\r', b'\n'] if self.is_override => {
                return Err(OverrideFound);
            }
            _ => {}
        }
        Ok(match (self.place, byte) {
            (_, b';') => ScanPosition::Parameter(0),
            // PHP joins a folded line to the one before, even within a name.
            (place, _) if byte.is_ascii_whitespace() => place,
            (ScanPosition::Name, _) => {
                self.field.push_name(byte);
                ScanPosition::Name
            }
            (ScanPosition::Parameter(seen), _) if NAME.get(seen) == Some(&byte) => {
                ScanPosition::Parameter(seen + 1)
            }
            (ScanPosition::Parameter(seen), b'=') if seen == NAME.len() => {
                self.field.clear();
                ScanPosition::Name
            }
            // `name*=` can spell any name in any charset. No browser sends it.
            (ScanPosition::Parameter(seen), b'*') if seen == NAME.len() => {
                self.is_override = true;
                ScanPosition::OtherParameter
            }
            _ => ScanPosition::OtherParameter,
        })
    }

    /// A part can be encoded in many ways, so any value but the request's own method counts.
    fn push_value(&self, seen: usize, byte: u8) -> Result<ScanPosition, OverrideFound> {
        match self.field.own_method().get(seen) {
            Some(wanted) if wanted.eq_ignore_ascii_case(&byte) => {
                Ok(ScanPosition::Override(seen + 1))
            }
            None if byte == b'\r' => Ok(ScanPosition::Content),
            _ => Err(OverrideFound),
        }
    }
}
