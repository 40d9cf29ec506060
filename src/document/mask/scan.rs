//! A JSON tokenizer that can stop at any byte and go on with the next chunk.
//!
//! It checks all that decides the structure. It does not look inside strings, or at the order of
//! the characters in a number.

use super::MaskError;
use super::skip::{NoSpaces, is_in_number, value_end};
use crate::document::simd::QuoteIndex;

/// More than MongoDB's 200 levels inside any envelope.
pub(super) const MAX_DEPTH: usize = 256;

/// Receives the tokens of the top-level value and of every container that it enters. Positions
/// are offsets in the current chunk.
pub(super) trait TokenSink {
    /// Whitespace, which is reported at any depth.
    fn space(&mut self, from: usize, to: usize);
    fn comma(&mut self, at: usize);
    /// A key has ended; `escaped` says whether it holds a backslash.
    fn key(&mut self, end: usize, escaped: bool) -> Result<(), MaskError>;
    /// An object starts, with room for `depth` containers inside it. Returns its end if it was
    /// dealt with at once, and then none of its tokens is reported.
    fn whole(
        &mut self,
        chunk: &QuoteIndex<'_>,
        at: usize,
        depth: usize,
    ) -> Result<Option<usize>, MaskError>;
    /// A value starts. Returns whether to enter it, which only a container can be.
    fn value(&mut self, at: usize, first: u8) -> Result<bool, MaskError>;
    /// A value that was not entered has ended.
    fn passed(&mut self, end: usize) -> Result<(), MaskError>;
    /// An entered container has ended.
    fn close(&mut self, end: usize) -> Result<(), MaskError>;
}

pub(super) struct JsonScanner {
    state: ScanState,
    /// For each open container, whether it is an object.
    open: Vec<bool>,
    /// How many of the open containers were not entered.
    passing: usize,
    /// What the literal in progress still lacks.
    literal: &'static [u8],
    /// The string in progress has had a backslash.
    escaped: bool,
    /// The last chunk ended on a backslash.
    mid_escape: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ScanState {
    Start,
    ByteOrderMark,
    KeyOrClose,
    Key,
    InKey,
    Colon,
    ValueOrClose,
    Value,
    InString,
    AfterMinus,
    InNumber,
    InLiteral,
    CommaOrClose,
}

const UNEXPECTED: MaskError = MaskError::Malformed("unexpected character");

impl JsonScanner {
    pub(super) fn new() -> Self {
        Self {
            state: ScanState::Start,
            open: Vec::new(),
            passing: 0,
            literal: b"",
            escaped: false,
            mid_escape: false,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.open.is_empty() && self.state == ScanState::CommaOrClose
    }

    pub(super) fn is_in_lone_number(&self) -> bool {
        self.open.is_empty() && self.state == ScanState::InNumber
    }

    pub(super) fn scan(
        &mut self,
        chunk: &[u8],
        tokens: &mut impl TokenSink,
    ) -> Result<(), MaskError> {
        let mut cursor = Cursor {
            chunk: QuoteIndex::new(chunk),
            at: 0,
        };
        while cursor.at < chunk.len() {
            let cursor = &mut cursor;
            self.state = match self.state {
                ScanState::Start | ScanState::ByteOrderMark => self.start(cursor, tokens)?,
                ScanState::KeyOrClose | ScanState::ValueOrClose => self.first(cursor, tokens)?,
                ScanState::Key => self.key(cursor, tokens)?,
                ScanState::InKey => self.in_key(cursor, tokens)?,
                ScanState::Colon => self.colon(cursor, tokens)?,
                ScanState::Value => self.value(cursor, tokens)?,
                ScanState::InString => self.in_string(cursor, tokens)?,
                ScanState::AfterMinus => self.after_minus(cursor)?,
                ScanState::InNumber => self.in_number(cursor, tokens)?,
                ScanState::InLiteral => self.in_literal(cursor, tokens)?,
                ScanState::CommaOrClose => self.comma_or_close(cursor, tokens)?,
            };
        }
        Ok(())
    }

    // Each step below runs straight into the next and returns the state in which it stopped, so a
    // whole member usually costs one turn of the loop above.

    #[inline(always)]
    fn key(&mut self, cursor: &mut Cursor<'_>, tokens: &mut impl TokenSink) -> ScanStep {
        match cursor.token(tokens) {
            None => Ok(ScanState::Key),
            Some(b'"') => {
                cursor.at += 1;
                self.escaped = false;
                self.in_key(cursor, tokens)
            }
            Some(_) => Err(UNEXPECTED),
        }
    }

    #[inline(always)]
    fn in_key(&mut self, cursor: &mut Cursor<'_>, tokens: &mut impl TokenSink) -> ScanStep {
        if !self.end_string(cursor) {
            return Ok(ScanState::InKey);
        }
        if self.passing == 0 {
            tokens.key(cursor.at, self.escaped)?;
        }
        self.colon(cursor, tokens)
    }

    #[inline(always)]
    fn colon(&mut self, cursor: &mut Cursor<'_>, tokens: &mut impl TokenSink) -> ScanStep {
        match cursor.token(tokens) {
            None => Ok(ScanState::Colon),
            Some(b':') => {
                cursor.at += 1;
                self.value(cursor, tokens)
            }
            Some(_) => Err(UNEXPECTED),
        }
    }

    #[inline(always)]
    fn value(&mut self, cursor: &mut Cursor<'_>, tokens: &mut impl TokenSink) -> ScanStep {
        let Some(first) = cursor.token(tokens) else {
            return Ok(ScanState::Value);
        };
        if self.passing == 0
            && first == b'{'
            && let Some(depth) = (MAX_DEPTH - self.open.len()).checked_sub(1)
            && let Some(end) = tokens.whole(&cursor.chunk, cursor.at, depth)?
        {
            cursor.at = end;
            return Ok(ScanState::CommaOrClose);
        }
        let entered = self.passing == 0 && tokens.value(cursor.at, first)?;
        if self.passing == 0
            && !entered
            && let Some(end) = value_end(
                &cursor.chunk,
                cursor.at,
                MAX_DEPTH - self.open.len(),
                &mut NoSpaces,
            )
        {
            cursor.at = end;
            return self.end_value(cursor, tokens);
        }
        cursor.at += 1;
        self.literal = match first {
            b'"' => return self.in_string(cursor, tokens),
            b'0'..=b'9' => return self.in_number(cursor, tokens),
            b'-' => return Ok(ScanState::AfterMinus),
            b'{' | b'[' if self.open.len() == MAX_DEPTH => return Err(MaskError::TooDeep),
            b'{' | b'[' => {
                self.open.push(first == b'{');
                self.passing += usize::from(!entered);
                return Ok(match first {
                    b'{' => ScanState::KeyOrClose,
                    _ => ScanState::ValueOrClose,
                });
            }
            b't' => b"rue",
            b'f' => b"alse",
            b'n' => b"ull",
            // Python writes these two.
            b'N' => b"aN",
            b'I' => b"nfinity",
            _ => return Err(UNEXPECTED),
        };
        Ok(ScanState::InLiteral)
    }

    #[inline(always)]
    fn in_string(&mut self, cursor: &mut Cursor<'_>, tokens: &mut impl TokenSink) -> ScanStep {
        if !self.end_string(cursor) {
            return Ok(ScanState::InString);
        }
        self.end_value(cursor, tokens)
    }

    #[inline(always)]
    fn in_number(&mut self, cursor: &mut Cursor<'_>, tokens: &mut impl TokenSink) -> ScanStep {
        loop {
            match cursor.peek() {
                None => return Ok(ScanState::InNumber),
                Some(byte) if is_in_number(byte) => cursor.at += 1,
                Some(_) => return self.end_value(cursor, tokens),
            }
        }
    }

    #[inline(always)]
    fn in_literal(&mut self, cursor: &mut Cursor<'_>, tokens: &mut impl TokenSink) -> ScanStep {
        if !self.end_literal(cursor)? {
            return Ok(ScanState::InLiteral);
        }
        self.end_value(cursor, tokens)
    }

    #[inline(always)]
    fn end_value(&mut self, cursor: &mut Cursor<'_>, tokens: &mut impl TokenSink) -> ScanStep {
        if self.passing == 0 {
            tokens.passed(cursor.at)?;
        }
        self.comma_or_close(cursor, tokens)
    }

    #[inline(always)]
    fn comma_or_close(&mut self, cursor: &mut Cursor<'_>, tokens: &mut impl TokenSink) -> ScanStep {
        match (cursor.token(tokens), self.open.last()) {
            (None, _) => Ok(ScanState::CommaOrClose),
            (Some(b','), Some(&in_object)) => {
                if self.passing == 0 {
                    tokens.comma(cursor.at);
                }
                cursor.at += 1;
                Ok(if in_object {
                    ScanState::Key
                } else {
                    ScanState::Value
                })
            }
            (Some(b'}'), Some(true)) | (Some(b']'), Some(false)) => {
                cursor.at += 1;
                self.close(cursor.at, tokens)
            }
            (Some(_), Some(_)) => Err(UNEXPECTED),
            (Some(_), None) => Err(MaskError::Malformed("data follows the value")),
        }
    }

    fn close(&mut self, end: usize, tokens: &mut impl TokenSink) -> ScanStep {
        self.open.pop();
        match self.passing {
            0 => tokens.close(end)?,
            1 => tokens.passed(end)?,
            _ => {}
        }
        self.passing = self.passing.saturating_sub(1);
        Ok(ScanState::CommaOrClose)
    }

    /// Just inside a container, which may be empty.
    #[inline(always)]
    fn first(&self, cursor: &mut Cursor<'_>, tokens: &mut impl TokenSink) -> ScanStep {
        Ok(match cursor.token(tokens) {
            None => self.state,
            Some(b'}' | b']') => ScanState::CommaOrClose,
            Some(_) if self.state == ScanState::KeyOrClose => ScanState::Key,
            Some(_) => ScanState::Value,
        })
    }

    #[inline(always)]
    fn after_minus(&mut self, cursor: &Cursor<'_>) -> ScanStep {
        self.literal = b"Infinity";
        match cursor.peek() {
            Some(b'0'..=b'9') => Ok(ScanState::InNumber),
            Some(b'I') => Ok(ScanState::InLiteral),
            _ => Err(UNEXPECTED),
        }
    }

    #[inline(always)]
    fn start(&mut self, cursor: &mut Cursor<'_>, tokens: &mut impl TokenSink) -> ScanStep {
        if self.state == ScanState::Start && cursor.peek() == Some(0xEF) {
            self.literal = b"\xEF\xBB\xBF";
        }
        let ended = self.end_literal(cursor)?;
        tokens.space(0, cursor.at);
        Ok(if ended {
            ScanState::Value
        } else {
            ScanState::ByteOrderMark
        })
    }

    /// Moves past the rest of a literal, and says whether that was within the chunk.
    #[inline(always)]
    fn end_literal(&mut self, cursor: &mut Cursor<'_>) -> Result<bool, MaskError> {
        while let [expected, rest @ ..] = self.literal {
            match cursor.peek() {
                None => return Ok(false),
                Some(byte) if byte == *expected => {
                    (self.literal, cursor.at) = (rest, cursor.at + 1)
                }
                Some(_) => return Err(UNEXPECTED),
            }
        }
        Ok(true)
    }

    /// Moves past the closing quote, and says whether that was within the chunk.
    #[inline(always)]
    fn end_string(&mut self, cursor: &mut Cursor<'_>) -> bool {
        loop {
            if self.mid_escape {
                if cursor.peek().is_none() {
                    return false;
                }
                cursor.at += 1;
                self.mid_escape = false;
            }
            let Some(stop) = cursor.chunk.next_stop(cursor.at) else {
                cursor.at = cursor.chunk.bytes.len();
                return false;
            };
            cursor.at = stop + 1;
            if cursor.chunk.bytes.get(stop) == Some(&b'"') {
                return true;
            }
            (self.escaped, self.mid_escape) = (true, true);
        }
    }
}

type ScanStep = Result<ScanState, MaskError>;

struct Cursor<'a> {
    chunk: QuoteIndex<'a>,
    at: usize,
}

impl Cursor<'_> {
    #[inline(always)]
    fn peek(&self) -> Option<u8> {
        self.chunk.bytes.get(self.at).copied()
    }

    /// Moves past whitespace and gives the byte after it.
    #[inline(always)]
    fn token(&mut self, tokens: &mut impl TokenSink) -> Option<u8> {
        let byte = self.peek()?;
        if byte > b' ' {
            return Some(byte);
        }
        let from = self.at;
        while let Some(b' ' | b'\n' | b'\r' | b'\t') = self.peek() {
            self.at += 1;
        }
        tokens.space(from, self.at);
        self.peek()
    }
}
