//! Masking a complete document, whose visible fields may depend on what it holds.
//!
//! The scan that found its end noted where its members are. So only the values that the view needs
//! are parsed, and a mask that takes whole members needs no further scan.

use std::borrow::Cow;
use std::ops::Range;

use serde_json::Value;

use super::compact::Compactor;
use super::scan::MAX_DEPTH;
use super::skip::members_end;
use super::view::LOST_POSITION;
use super::{MaskError, View};
use crate::document::simd::QuoteIndex;
use crate::document::{Document, FieldSet, Syntax, parse_json};

/// Its buffers are reused by the documents of one chunk.
#[derive(Default)]
pub(super) struct BufferedDocument {
    keys: Vec<KeySpan>,
    needed: Document,
    replacements: Option<Document>,
}

struct KeySpan {
    /// Within the document, quotes included.
    place: Range<usize>,
    escaped: bool,
}

const TYPICAL_KEYS: usize = 16;
const MANY_KEYS: usize = 1024;

impl BufferedDocument {
    /// Forgets the last document.
    pub(super) fn begin(&mut self) {
        self.needed.clear();
        self.keys.clear();
        self.keys.shrink_to(MANY_KEYS);
        self.keys.reserve(TYPICAL_KEYS);
    }

    #[inline]
    pub(super) fn note_key(&mut self, place: Range<usize>, escaped: bool) {
        self.keys.push(KeySpan { place, escaped });
    }

    /// The document that starts at `at`, made compact, and its end, if the chunk holds all of it.
    /// Its keys are noted.
    pub(super) fn outline<'a>(
        &mut self,
        chunk: &QuoteIndex<'a>,
        at: usize,
        depth: usize,
        compactor: &'a mut Compactor,
    ) -> Option<(&'a [u8], usize)> {
        self.begin();
        compactor.begin(at);
        let end = members_end(chunk, at + 1, depth, compactor, |compact, key, escaped| {
            self.note_key(
                compact.position(key.start)..compact.position(key.end),
                escaped,
            );
        })?;
        Some((compactor.finish(chunk.bytes, end)?, end))
    }

    /// What the view shows of the document.
    pub(super) fn fields<'v>(
        &mut self,
        document: &[u8],
        view: &'v dyn View,
    ) -> Result<Cow<'v, FieldSet>, MaskError> {
        self.parse_needed(document, view)?;
        let fields = view.fields(&mut self.needed)?;
        self.replacements = view.replacements();
        Ok(fields)
    }

    /// Whether the document passes as it is.
    #[inline]
    pub(super) fn is_unchanged_by(&self, fields: &FieldSet) -> bool {
        fields.is_all() && self.replacements.is_none()
    }

    /// The other members keep their bytes, or their spelling would show that something was replaced.
    fn replace(
        &self,
        document: &[u8],
        values: &Document,
        text: &mut Vec<u8>,
    ) -> Result<(), MaskError> {
        let mut copied = 0;
        for (key, end) in members(&self.keys, document) {
            if let Some(value) = values.get(&*String::from_utf8_lossy(&key.text(document)?)) {
                text.extend_from_slice(document.get(copied..=key.place.end).ok_or(LOST_POSITION)?);
                serde_json::to_writer(&mut *text, value).map_err(|_| LOST_POSITION)?;
                copied = end;
            }
        }
        text.extend_from_slice(document.get(copied..).ok_or(LOST_POSITION)?);
        Ok(())
    }

    /// Appends these fields of the document, which has no whitespace between tokens. `mask_nested`
    /// takes over if only a part of some member stays.
    pub(super) fn mask(
        &self,
        document: &[u8],
        fields: &FieldSet,
        out: &mut Vec<u8>,
        mask_nested: impl Fn(&[u8], &FieldSet, &mut Vec<u8>) -> Result<(), MaskError>,
    ) -> Result<(), MaskError> {
        if let Some(values) = &self.replacements {
            if fields.is_all() {
                return self.replace(document, values, out);
            }
            let mut replaced = Vec::new();
            self.replace(document, values, &mut replaced)?;
            return mask_nested(&replaced, fields, out);
        }
        let start = out.len();
        // Adjacent members that stay are copied together, each with the comma or brace after it.
        let mut run = 0..1;
        for (key, end) in members(&self.keys, document) {
            let below = fields.member(&key.text(document)?);
            if below.is_none() {
                continue;
            }
            if !below.is_all() {
                out.truncate(start);
                return mask_nested(document, fields, out);
            }
            if run.end != key.place.start {
                out.extend_from_slice(document.get(run).ok_or(LOST_POSITION)?);
                run = key.place.clone();
            }
            run.end = end + 1;
        }
        let last = run.start..(run.end - 1).max(1);
        out.extend_from_slice(document.get(last).ok_or(LOST_POSITION)?);
        out.push(b'}');
        Ok(())
    }

    fn parse_needed(&mut self, document: &[u8], view: &dyn View) -> Result<(), MaskError> {
        const UNREADABLE: MaskError =
            MaskError::Malformed("a field that a rule tests is ambiguous");
        let needs = view.needs();
        // Lenient for the sake of NaN and Infinity. The scan has checked the structure.
        let parse = |text| parse_json(text, Syntax::Lenient, MAX_DEPTH).map_err(|_| UNREADABLE);
        if needs.is_all()
            && let Value::Object(whole) = parse(document)?
        {
            self.needed = whole;
            return Ok(());
        }
        for (key, end) in members(&self.keys, document) {
            let name = key.text(document)?;
            if needs.member(&name).is_none() {
                continue;
            }
            let name = String::from_utf8(name.into_owned()).map_err(|_| UNREADABLE)?;
            let value = document.get(key.place.end + 1..end).ok_or(LOST_POSITION)?;
            if self.needed.insert(name, parse(value)?).is_some() {
                return Err(UNREADABLE);
            }
        }
        Ok(())
    }
}

impl KeySpan {
    #[inline(always)]
    fn text<'a>(&self, document: &'a [u8]) -> Result<Cow<'a, [u8]>, MaskError> {
        unquote(
            document.get(self.place.clone()).ok_or(LOST_POSITION)?,
            self.escaped,
        )
    }
}

/// Each key, with the offset of the comma or brace after its value.
fn members<'a>(keys: &'a [KeySpan], document: &[u8]) -> impl Iterator<Item = (&'a KeySpan, usize)> {
    let next_starts = keys.iter().skip(1).map(|key| key.place.start);
    let ends = next_starts.chain([document.len()]).map(|next| next - 1);
    keys.iter().zip(ends)
}

/// The text of a key, given with its quotes.
#[inline(always)]
pub(super) fn unquote(quoted: &[u8], escaped: bool) -> Result<Cow<'_, [u8]>, MaskError> {
    match quoted {
        [b'"', key @ .., b'"'] if !escaped => Ok(Cow::Borrowed(key)),
        _ => unescape(quoted).map(|key| Cow::Owned(key.into_bytes())),
    }
}

pub(super) fn unescape(quoted: &[u8]) -> Result<String, MaskError> {
    match parse_json(quoted, Syntax::Strict, 0) {
        Ok(Value::String(text)) => Ok(text),
        _ => Err(MaskError::Malformed("a key or link is not a valid string")),
    }
}
