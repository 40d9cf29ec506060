//! Deciding, token by token, what stays in the output.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::Value;

use super::held::Held;
use super::scan::{Scanner, Tokens};
use super::tape::Tape;
use super::{MaskError, Shape, View};
use crate::document::keys::is_type_key;
use crate::document::simd::Marked;
use crate::document::{FieldSet, Syntax, parse_json};

/// The longest key or link, which has to be complete before it can be judged.
const MAX_TOKEN: usize = 1024 * 1024;

/// Only a slip in the bookkeeping of positions can cause this, and it must not let data through.
pub(super) const LOST: MaskError = MaskError::Malformed("its structure could not be followed");

pub(super) struct Walker {
    tape: Tape,
    /// The innermost entered container; at first, a stand-in around the whole response.
    frame: Frame,
    outer: Vec<Frame>,
    /// What becomes of the current member or element of `frame`.
    plan: Plan,
    /// Whether that value has begun, without being entered.
    passing: bool,
    /// Where the link being passed starts.
    link: usize,
    documents: Documents,
    view: Option<Arc<dyn View>>,
    held: Held,
    max_document: usize,
}

/// How documents are masked.
enum Documents {
    Fixed(FieldSet),
    OneByOne,
}

#[derive(Clone)]
enum Plan {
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
    Elements(Plan),
    /// With whether a required member has yet to come.
    Envelope(&'static [(&'static str, Shape)], &'static Shape, bool),
    Fields(FieldSet, Seen),
    /// A document that stays on the tape until it is complete.
    Held,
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
            documents: fixed.map_or(Documents::OneByOne, Documents::Fixed),
            view: Some(view),
            max_document,
            ..Self::with_plan(Plan::of_shape(shape))
        }
    }

    /// Masks one complete document.
    pub(super) fn mask(
        document: &[u8],
        fields: &FieldSet,
        out: &mut Vec<u8>,
    ) -> Result<(), MaskError> {
        let mut walker = Self::with_plan(Plan::Shape(&Shape::Document));
        walker.documents = Documents::Fixed(fields.clone());
        walker.feed(&mut Scanner::new(), document, out)
    }

    pub(super) fn feed(
        &mut self,
        scanner: &mut Scanner,
        chunk: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), MaskError> {
        self.tape.expect(chunk);
        let walker = &mut *self;
        scanner.scan(chunk, &mut Pass { walker, chunk })?;
        let limit = if matches!(self.frame.contents, Contents::Held) {
            self.max_document
        } else {
            self.held = Held::default();
            0
        };
        self.tape.release(chunk, self.undecided(), out);
        // This bounds what is kept of a key, link or document that has yet to end, with room for the
        // two keys that can be waiting.
        if self.kept() > limit.saturating_add(3 * MAX_TOKEN) {
            return Err(MaskError::TooLarge);
        }
        Ok(())
    }

    pub(super) fn kept(&self) -> usize {
        self.tape.kept()
    }

    fn with_plan(plan: Plan) -> Self {
        Self {
            tape: Tape::default(),
            frame: Frame {
                contents: Contents::Elements(Plan::Drop),
                start: 0,
                mark: 0,
            },
            outer: Vec::new(),
            plan,
            passing: false,
            link: 0,
            documents: Documents::OneByOne,
            view: None,
            held: Held::default(),
            max_document: 0,
        }
    }

    /// The position from which the output may still be taken back.
    fn undecided(&self) -> Option<usize> {
        match self.frame.contents {
            Contents::Held | Contents::Fields(_, Seen::Nothing | Seen::OnlyTypeKeys) => {
                Some(self.outer.last().map_or(0, |parent| parent.mark))
            }
            _ if self.passing && matches!(self.plan, Plan::Keep) => None,
            _ => Some(self.frame.mark),
        }
    }

    /// Settles the plan now that the value's first byte is known. `Some` enters the value.
    fn contents(&mut self, first: u8) -> Result<Option<Contents>, MaskError> {
        let contents = match (std::mem::replace(&mut self.plan, Plan::Keep), first) {
            (Plan::Shape(shape), _) => return self.shaped(shape, first),
            (Plan::Fields(fields), b'{') if fields.holds_scalars() => {
                Contents::Fields(fields, Seen::AnObject)
            }
            (Plan::Fields(fields), b'{') => Contents::Fields(fields, Seen::Nothing),
            (Plan::Documents, b'{') => Contents::Held,
            (plan @ (Plan::Fields(_) | Plan::Documents), b'[') => Contents::Elements(plan),
            (Plan::Fields(fields), _) if fields.holds_scalars() => return Ok(None),
            (Plan::Fields(_) | Plan::Documents | Plan::Drop, _) => return Ok(self.pass(Plan::Drop)),
            (Plan::Link, b'"') => return Ok(self.pass(Plan::Link)),
            (Plan::Link, _) => return Err(MaskError::Shape("a link")),
            (Plan::Keep, _) => return Ok(None),
        };
        Ok(Some(contents))
    }

    fn shaped(&mut self, shape: &'static Shape, first: u8) -> Result<Option<Contents>, MaskError> {
        Ok(Some(match (shape, first) {
            (Shape::Document | Shape::Free, b'{') => match &self.documents {
                Documents::Fixed(fields) if fields.is_all() => return Ok(None),
                Documents::Fixed(fields) => Contents::Fields(fields.clone(), Seen::AnObject),
                Documents::OneByOne => Contents::Held,
            },
            (Shape::Free, b'[') => Contents::Elements(match &self.documents {
                Documents::Fixed(fields) => Plan::Fields(fields.clone()),
                Documents::OneByOne => Plan::Documents,
            }),
            (Shape::Free, _) => return Ok(None),
            (Shape::Object(listed, others), b'{') => {
                let has_required = listed.iter().any(|it| matches!(it.1, Shape::Required(_)));
                Contents::Envelope(listed, others, has_required)
            }
            (Shape::Required(shape), _) => return self.shaped(shape, first),
            (Shape::Array(element), b'[') => Contents::Elements(Plan::of_shape(element)),
            (Shape::ByKind { array: shape, .. }, b'[')
            | (Shape::ByKind { object: shape, .. }, b'{') => return self.shaped(shape, first),
            (Shape::Keep | Shape::Drop | Shape::Link, _) => {
                self.plan = Plan::of_shape(shape);
                return self.contents(first);
            }
            (Shape::Document, _) => return Err(MaskError::Shape("a document")),
            (Shape::Object(..), _) => return Err(MaskError::Shape("an object")),
            (Shape::Array(_), _) => return Err(MaskError::Shape("an array")),
            (Shape::ByKind { .. }, _) => return Err(MaskError::Shape("an array or an object")),
        }))
    }

    fn pass(&mut self, plan: Plan) -> Option<Contents> {
        self.plan = plan;
        None
    }

    /// Gets ready for the next member or element, after one has ended.
    #[inline(always)]
    fn advance(&mut self, end: usize) {
        self.frame.mark = self.tape.position(end);
        if let Contents::Elements(plan) = &self.frame.contents {
            self.plan = plan.clone();
        }
    }
}

impl Plan {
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

/// A walker at work on one chunk.
struct Pass<'a> {
    walker: &'a mut Walker,
    chunk: &'a [u8],
}

impl Tokens for Pass<'_> {
    #[inline]
    fn space(&mut self, from: usize, to: usize) {
        self.walker.tape.skip(self.chunk, from, to);
    }

    #[inline(always)]
    fn comma(&mut self, at: usize) {
        let Walker { frame, tape, .. } = self.walker;
        if frame.mark == frame.start {
            tape.skip(self.chunk, at, at + 1);
        }
    }

    #[inline(always)]
    fn key(&mut self, end: usize, escaped: bool) -> Result<(), MaskError> {
        let Walker { frame, tape, .. } = self.walker;
        let start = frame.mark + usize::from(frame.mark != frame.start);
        let key_end = tape.position(end);
        if key_end - start > MAX_TOKEN {
            return Err(MaskError::TooLarge);
        }
        self.walker.plan = match &mut frame.contents {
            Contents::Fields(fields, seen) => {
                let key = unquote(tape.since(self.chunk, start, end).ok_or(LOST)?, escaped)?;
                let below = fields.member(&key);
                if *seen != Seen::AnObject {
                    let scalar = below.is_none() && is_type_key(&key);
                    *seen = if scalar {
                        Seen::OnlyTypeKeys
                    } else {
                        Seen::AnObject
                    };
                }
                Plan::of_fields(below)
            }
            Contents::Envelope(listed, others, is_lacking) => {
                let key = unquote(tape.since(self.chunk, start, end).ok_or(LOST)?, escaped)?;
                let found = listed.iter().find(|(name, _)| name.as_bytes() == &*key);
                *is_lacking &= !matches!(found, Some((_, Shape::Required(_))));
                Plan::of_shape(found.map_or(others, |(_, shape)| shape))
            }
            Contents::Held => {
                let brace = frame.start - 1;
                self.walker
                    .held
                    .note_key(start - brace..key_end - brace, escaped);
                Plan::Keep
            }
            Contents::Elements(_) => return Err(LOST),
        };
        Ok(())
    }

    /// Most documents are compact and lie within one chunk, and most masks take whole members.
    #[inline(never)]
    fn whole(
        &mut self,
        chunk: &Marked<'_>,
        at: usize,
        depth: usize,
    ) -> Result<Option<usize>, MaskError> {
        let walker = &mut *self.walker;
        let fixed = match (&walker.plan, &walker.documents) {
            (Plan::Shape(Shape::Document | Shape::Free), Documents::OneByOne) => None,
            (Plan::Shape(Shape::Document | Shape::Free), Documents::Fixed(fields))
                if fields.is_flat() =>
            {
                Some(fields)
            }
            _ => return Ok(None),
        };
        let Some(document) = walker.held.outline(chunk, at, depth) else {
            return Ok(None);
        };
        let fields = match fixed {
            Some(fields) => Cow::Borrowed(fields),
            None if document.len() > walker.max_document => return Err(MaskError::TooLarge),
            None => (walker.held).fields(document, walker.view.as_deref().ok_or(LOST)?)?,
        };
        let end = at + document.len();
        if !fields.is_all() {
            walker.tape.skip(self.chunk, at, end);
            walker.held.mask(document, &fields, walker.tape.end())?;
        }
        drop(fields);
        walker.advance(end);
        Ok(Some(end))
    }

    #[inline(always)]
    fn value(&mut self, at: usize, first: u8) -> Result<bool, MaskError> {
        let walker = &mut *self.walker;
        if !matches!(walker.plan, Plan::Keep | Plan::Drop) && self.enter(at, first)? {
            return Ok(true);
        }
        let walker = &mut *self.walker;
        if matches!(walker.plan, Plan::Drop) {
            walker.tape.rewind(self.chunk, walker.frame.mark, at);
            walker.tape.mute();
        }
        walker.passing = true;
        Ok(false)
    }

    #[inline(always)]
    fn passed(&mut self, end: usize) -> Result<(), MaskError> {
        match self.walker.plan {
            Plan::Drop => self.walker.tape.unmute(end),
            Plan::Link => self.replace_link(end)?,
            _ => {}
        }
        self.walker.passing = false;
        self.walker.advance(end);
        Ok(())
    }

    fn close(&mut self, end: usize) -> Result<(), MaskError> {
        let walker = &mut *self.walker;
        let closed = std::mem::replace(&mut walker.frame, walker.outer.pop().ok_or(LOST)?);
        match closed.contents {
            Contents::Fields(_, Seen::OnlyTypeKeys) => {
                walker.tape.rewind(self.chunk, walker.frame.mark, end);
            }
            Contents::Envelope(.., true) => return Err(MaskError::Shape("another envelope")),
            Contents::Held => {
                let brace = closed.start - 1;
                let document = walker.tape.since(self.chunk, brace, end).ok_or(LOST)?;
                if document.len() > walker.max_document {
                    return Err(MaskError::TooLarge);
                }
                let view = walker.view.as_deref().ok_or(LOST)?;
                let fields = walker.held.fields(document, view)?;
                if !fields.is_all() {
                    let mut masked = Vec::with_capacity(document.len());
                    walker.held.mask(document, &fields, &mut masked)?;
                    walker.tape.rewind(self.chunk, brace, end);
                    walker.tape.end().append(&mut masked);
                }
            }
            _ => {}
        }
        walker.advance(end);
        Ok(())
    }
}

impl Pass<'_> {
    fn enter(&mut self, at: usize, first: u8) -> Result<bool, MaskError> {
        let walker = &mut *self.walker;
        let position = walker.tape.position(at);
        let Some(contents) = walker.contents(first)? else {
            walker.link = position;
            return Ok(false);
        };
        if matches!(contents, Contents::Held) {
            walker.held.begin();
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
            tape, link, view, ..
        } = self.walker;
        let quoted = tape.since(self.chunk, *link, end).ok_or(LOST)?;
        if quoted.len() > MAX_TOKEN {
            return Err(MaskError::TooLarge);
        }
        let replaced = view.as_ref().ok_or(LOST)?.link(&unescape(quoted)?);
        tape.rewind(self.chunk, *link, end);
        tape.end()
            .extend(Value::String(replaced).to_string().bytes());
        Ok(())
    }
}

/// The text of a key, given with its quotes.
#[inline(always)]
pub(super) fn unquote(quoted: &[u8], escaped: bool) -> Result<Cow<'_, [u8]>, MaskError> {
    match quoted {
        [b'"', key @ .., b'"'] if !escaped => Ok(Cow::Borrowed(key)),
        _ => unescape(quoted).map(|key| Cow::Owned(key.into_bytes())),
    }
}

fn unescape(quoted: &[u8]) -> Result<String, MaskError> {
    match parse_json(quoted, Syntax::Strict, 0) {
        Ok(Value::String(text)) => Ok(text),
        _ => Err(MaskError::Malformed("a key or link is not a valid string")),
    }
}
