//! Deciding, token by token, what stays in the output.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::Value;

use super::buffered::{BufferedDocument, unescape, unquote};
use super::compact::Compactor;
use super::output::OutputBuffer;
use super::scan::{JsonScanner, TokenSink};
use super::view::LOST_POSITION;
use super::{MaskError, Shape, View};
use crate::document::FieldSet;
use crate::document::keys::is_type_key;
use crate::document::simd::QuoteIndex;

/// The longest key or link, which has to be complete before it can be judged.
const MAX_TOKEN: usize = 1024 * 1024;

pub(super) struct Walker {
    output: OutputBuffer,
    /// The innermost entered container; at first, a dummy around the whole response.
    frame: Frame,
    outer: Vec<Frame>,
    /// What becomes of the current member or element of `frame`.
    plan: ValueAction,
    /// Whether that value has begun, without being entered.
    passing: bool,
    /// Where the link being passed starts.
    link: usize,
    /// The visible fields of every document; `None` if documents are masked one by one.
    fixed: Option<FieldSet>,
    view: Option<Arc<dyn View>>,
    buffered: BufferedDocument,
    max_document: usize,
}

#[derive(Clone)]
enum ValueAction {
    Keep,
    Drop,
    Link,
    Shape(&'static Shape),
    /// Some fields stay and some go.
    Fields(FieldSet),
    /// Inside the arrays of a [`Shape::Free`] whose documents are masked one by one.
    Documents,
}

struct Frame {
    contents: Contents,
    /// The position just inside the opening bracket.
    start: usize,
    /// The position at which the current member or element starts, comma included.
    mark: usize,
}

enum Contents {
    Elements(ValueAction),
    /// With whether a required member has yet to come.
    Envelope(&'static [(&'static str, Shape)], &'static Shape, bool),
    Fields(FieldSet, Seen),
    /// A document that stays in the buffer until it is complete.
    Buffered,
}

/// Where a set hides scalars, an object goes too if it proves to be an extended-JSON scalar.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Seen {
    Nothing,
    OnlyTypeKeys,
    AnObject,
}

impl Walker {
    pub(super) fn new(shape: &'static Shape, view: Arc<dyn View>, max_document: usize) -> Self {
        // Entering each document clones the set, which would contend with other threads' clones.
        let fixed = view.fixed().map(match shape {
            Shape::Document => FieldSet::clone,
            _ => FieldSet::unshared,
        });
        Self {
            fixed,
            view: Some(view),
            max_document,
            ..Self::with_plan(ValueAction::of_shape(shape))
        }
    }

    /// Masks one complete document.
    pub(super) fn mask(
        document: &[u8],
        fields: &FieldSet,
        out: &mut Vec<u8>,
    ) -> Result<(), MaskError> {
        let mut walker = Self::with_plan(ValueAction::Shape(&Shape::Document));
        walker.fixed = Some(fields.clone());
        walker.feed(&mut JsonScanner::new(), document, out)
    }

    pub(super) fn feed(
        &mut self,
        scanner: &mut JsonScanner,
        chunk: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), MaskError> {
        self.output.expect(chunk);
        let (walker, compactor) = (&mut *self, Compactor::default());
        scanner.scan(
            chunk,
            &mut ChunkWalker {
                walker,
                chunk,
                compactor,
            },
        )?;
        let limit = if matches!(self.frame.contents, Contents::Buffered) {
            self.max_document
        } else {
            self.buffered = BufferedDocument::default();
            0
        };
        self.output.release(chunk, self.undecided(), out);
        // This bounds what is kept of a key, link or document that has yet to end, with room for the
        // two keys that can be waiting.
        if self.kept() > limit.saturating_add(3 * MAX_TOKEN) {
            return Err(MaskError::TooLarge);
        }
        Ok(())
    }

    pub(super) fn kept(&self) -> usize {
        self.output.kept()
    }

    fn with_plan(plan: ValueAction) -> Self {
        Self {
            output: OutputBuffer::default(),
            frame: Frame {
                contents: Contents::Elements(ValueAction::Drop),
                start: 0,
                mark: 0,
            },
            outer: Vec::new(),
            plan,
            passing: false,
            link: 0,
            fixed: None,
            view: None,
            buffered: BufferedDocument::default(),
            max_document: 0,
        }
    }

    /// The position from which the output may still be taken back.
    fn undecided(&self) -> Option<usize> {
        match self.frame.contents {
            Contents::Buffered | Contents::Fields(_, Seen::Nothing | Seen::OnlyTypeKeys) => {
                Some(self.outer.last().map_or(0, |parent| parent.mark))
            }
            _ if self.passing && matches!(self.plan, ValueAction::Keep) => None,
            _ => Some(self.frame.mark),
        }
    }

    /// Settles the plan now that the value's first byte is known. `Some` enters the value.
    fn contents(&mut self, first: u8) -> Result<Option<Contents>, MaskError> {
        let contents = match (std::mem::replace(&mut self.plan, ValueAction::Keep), first) {
            (ValueAction::Shape(shape), _) => return self.shaped(shape, first),
            (ValueAction::Fields(fields), b'{') if fields.holds_scalars() => {
                Contents::Fields(fields, Seen::AnObject)
            }
            (ValueAction::Fields(fields), b'{') => Contents::Fields(fields, Seen::Nothing),
            (ValueAction::Documents, b'{') => Contents::Buffered,
            (plan @ (ValueAction::Fields(_) | ValueAction::Documents), b'[') => {
                Contents::Elements(plan)
            }
            (ValueAction::Fields(fields), _) if fields.holds_scalars() => return Ok(None),
            (ValueAction::Fields(_) | ValueAction::Documents | ValueAction::Drop, _) => {
                return Ok(self.pass(ValueAction::Drop));
            }
            (ValueAction::Link, b'"') => return Ok(self.pass(ValueAction::Link)),
            (ValueAction::Link, _) => return Err(MaskError::Shape("a link")),
            (ValueAction::Keep, _) => return Ok(None),
        };
        Ok(Some(contents))
    }

    fn shaped(&mut self, shape: &'static Shape, first: u8) -> Result<Option<Contents>, MaskError> {
        Ok(Some(match (shape, first) {
            (Shape::Document | Shape::Free, b'{') => match &self.fixed {
                Some(fields) if fields.is_all() => return Ok(None),
                Some(fields) => Contents::Fields(fields.clone(), Seen::AnObject),
                None => Contents::Buffered,
            },
            (Shape::Free, b'[') => Contents::Elements(match &self.fixed {
                Some(fields) => ValueAction::Fields(fields.clone()),
                None => ValueAction::Documents,
            }),
            (Shape::Free, _) => return Ok(None),
            (Shape::Object(listed, others), b'{') => {
                let has_required = listed.iter().any(|it| matches!(it.1, Shape::Required(_)));
                Contents::Envelope(listed, others, has_required)
            }
            (Shape::Required(shape), _) => return self.shaped(shape, first),
            (Shape::Array(element), b'[') => Contents::Elements(ValueAction::of_shape(element)),
            (Shape::ByKind { array: shape, .. }, b'[')
            | (Shape::ByKind { object: shape, .. }, b'{') => return self.shaped(shape, first),
            (Shape::Keep | Shape::Drop | Shape::Link, _) => {
                self.plan = ValueAction::of_shape(shape);
                return self.contents(first);
            }
            (Shape::Document, _) => return Err(MaskError::Shape("a document")),
            (Shape::Object(..), _) => return Err(MaskError::Shape("an object")),
            (Shape::Array(_), _) => return Err(MaskError::Shape("an array")),
            (Shape::ByKind { .. }, _) => return Err(MaskError::Shape("an array or an object")),
        }))
    }

    fn pass(&mut self, plan: ValueAction) -> Option<Contents> {
        self.plan = plan;
        None
    }

    /// Gets ready for the next member or element, after one has ended.
    #[inline(always)]
    fn advance(&mut self, end: usize) {
        self.frame.mark = self.output.position(end);
        if let Contents::Elements(plan) = &self.frame.contents {
            self.plan = plan.clone();
        }
    }
}

impl ValueAction {
    fn of_shape(shape: &'static Shape) -> Self {
        match shape {
            Shape::Keep => Self::Keep,
            Shape::Drop => Self::Drop,
            Shape::Link => Self::Link,
            _ => Self::Shape(shape),
        }
    }

    #[inline(always)]
    fn of_fields(fields: &FieldSet) -> Self {
        if fields.is_all() {
            Self::Keep
        } else if fields.is_none() {
            Self::Drop
        } else {
            Self::Fields(fields.clone())
        }
    }
}

/// A walker and the chunk that it is reading.
struct ChunkWalker<'a> {
    walker: &'a mut Walker,
    chunk: &'a [u8],
    compactor: Compactor,
}

impl TokenSink for ChunkWalker<'_> {
    #[inline]
    fn space(&mut self, from: usize, to: usize) {
        self.walker.output.skip(self.chunk, from, to);
    }

    #[inline(always)]
    fn comma(&mut self, at: usize) {
        let Walker { frame, output, .. } = self.walker;
        if frame.mark == frame.start {
            output.skip(self.chunk, at, at + 1);
        }
    }

    #[inline(always)]
    fn key(&mut self, end: usize, escaped: bool) -> Result<(), MaskError> {
        let Walker { frame, output, .. } = self.walker;
        let start = frame.mark + usize::from(frame.mark != frame.start);
        let key_end = output.position(end);
        if key_end - start > MAX_TOKEN {
            return Err(MaskError::TooLarge);
        }
        self.walker.plan = match &mut frame.contents {
            Contents::Fields(fields, seen) => {
                let key = unquote(
                    output.since(self.chunk, start, end).ok_or(LOST_POSITION)?,
                    escaped,
                )?;
                let below = fields.member(&key);
                if *seen != Seen::AnObject {
                    let scalar = below.is_none() && is_type_key(&key);
                    *seen = if scalar {
                        Seen::OnlyTypeKeys
                    } else {
                        Seen::AnObject
                    };
                }
                ValueAction::of_fields(below)
            }
            Contents::Envelope(listed, others, is_lacking) => {
                let key = unquote(
                    output.since(self.chunk, start, end).ok_or(LOST_POSITION)?,
                    escaped,
                )?;
                let found = listed.iter().find(|(name, _)| name.as_bytes() == &*key);
                *is_lacking &= !matches!(found, Some((_, Shape::Required(_))));
                ValueAction::of_shape(found.map_or(others, |(_, shape)| shape))
            }
            Contents::Buffered => {
                let brace = frame.start - 1;
                self.walker
                    .buffered
                    .note_key(start - brace..key_end - brace, escaped);
                ValueAction::Keep
            }
            Contents::Elements(_) => return Err(LOST_POSITION),
        };
        Ok(())
    }

    /// Most documents lie within one chunk, and most masks take whole members.
    #[inline(never)]
    fn whole(
        &mut self,
        chunk: &QuoteIndex<'_>,
        at: usize,
        depth: usize,
    ) -> Result<Option<usize>, MaskError> {
        let walker = &mut *self.walker;
        let fixed = walker.fixed.as_ref();
        let is_document = matches!(
            walker.plan,
            ValueAction::Shape(Shape::Document | Shape::Free)
        );
        if !is_document || fixed.is_some_and(|fields| !fields.is_flat()) {
            return Ok(None);
        }
        let Some((document, end)) = walker
            .buffered
            .outline(chunk, at, depth, &mut self.compactor)
        else {
            return Ok(None);
        };
        let fields = match fixed {
            Some(fields) => Cow::Borrowed(fields),
            None if document.len() > walker.max_document => return Err(MaskError::TooLarge),
            None => {
                (walker.buffered).fields(document, walker.view.as_deref().ok_or(LOST_POSITION)?)?
            }
        };
        let is_unchanged = walker.buffered.is_unchanged_by(&fields);
        if is_unchanged && document.len() < end - at {
            walker.output.skip(self.chunk, at, end);
            walker.output.end().extend_from_slice(document);
        } else if !is_unchanged {
            walker.output.skip(self.chunk, at, end);
            walker
                .buffered
                .mask(document, &fields, walker.output.end(), Walker::mask)?;
        }
        drop(fields);
        walker.advance(end);
        Ok(Some(end))
    }

    #[inline(always)]
    fn value(&mut self, at: usize, first: u8) -> Result<bool, MaskError> {
        let walker = &mut *self.walker;
        if !matches!(walker.plan, ValueAction::Keep | ValueAction::Drop) && self.enter(at, first)? {
            return Ok(true);
        }
        let walker = &mut *self.walker;
        if matches!(walker.plan, ValueAction::Drop) {
            walker.output.rewind(self.chunk, walker.frame.mark, at);
            walker.output.mute();
        }
        walker.passing = true;
        Ok(false)
    }

    #[inline(always)]
    fn passed(&mut self, end: usize) -> Result<(), MaskError> {
        match self.walker.plan {
            ValueAction::Drop => self.walker.output.unmute(end),
            ValueAction::Link => self.replace_link(end)?,
            _ => {}
        }
        self.walker.passing = false;
        self.walker.advance(end);
        Ok(())
    }

    fn close(&mut self, end: usize) -> Result<(), MaskError> {
        let walker = &mut *self.walker;
        let closed = std::mem::replace(&mut walker.frame, walker.outer.pop().ok_or(LOST_POSITION)?);
        match closed.contents {
            Contents::Fields(_, Seen::OnlyTypeKeys) => {
                walker.output.rewind(self.chunk, walker.frame.mark, end);
            }
            Contents::Envelope(.., true) => return Err(MaskError::Shape("another envelope")),
            Contents::Buffered => {
                let brace = closed.start - 1;
                let document = walker
                    .output
                    .since(self.chunk, brace, end)
                    .ok_or(LOST_POSITION)?;
                if document.len() > walker.max_document {
                    return Err(MaskError::TooLarge);
                }
                let view = walker.view.as_deref().ok_or(LOST_POSITION)?;
                let fields = walker.buffered.fields(document, view)?;
                if !walker.buffered.is_unchanged_by(&fields) {
                    let mut masked = Vec::with_capacity(document.len());
                    walker
                        .buffered
                        .mask(document, &fields, &mut masked, Walker::mask)?;
                    walker.output.rewind(self.chunk, brace, end);
                    walker.output.end().append(&mut masked);
                }
            }
            _ => {}
        }
        walker.advance(end);
        Ok(())
    }
}

impl ChunkWalker<'_> {
    fn enter(&mut self, at: usize, first: u8) -> Result<bool, MaskError> {
        let walker = &mut *self.walker;
        let position = walker.output.position(at);
        let Some(contents) = walker.contents(first)? else {
            walker.link = position;
            return Ok(false);
        };
        if matches!(contents, Contents::Buffered) {
            walker.buffered.begin();
        }
        let frame = Frame {
            contents,
            start: position + 1,
            mark: position + 1,
        };
        let parent = std::mem::replace(&mut walker.frame, frame);
        walker.outer.push(parent);
        walker.advance(at + 1);
        Ok(true)
    }

    fn replace_link(&mut self, end: usize) -> Result<(), MaskError> {
        let Walker {
            output, link, view, ..
        } = self.walker;
        let quoted = output.since(self.chunk, *link, end).ok_or(LOST_POSITION)?;
        if quoted.len() > MAX_TOKEN {
            return Err(MaskError::TooLarge);
        }
        let replaced = view.as_ref().ok_or(LOST_POSITION)?.link(&unescape(quoted)?);
        output.rewind(self.chunk, *link, end);
        output
            .end()
            .extend(Value::String(replaced).to_string().bytes());
        Ok(())
    }
}
