//! The quick way past a value in which nothing is masked.
//!
//! It checks the same grammar as `scan`, but keeps no state to resume from. The only whitespace that
//! it knows is the one space that Python and RESTHeart put after a colon or a comma.
//! Where it gives up, `scan` reads the value again, and reports any fault.

use std::ops::Range;

use crate::document::simd::QuoteIndex;

/// What becomes of the spaces in a value.
pub(super) trait Spaces {
    /// Takes the space at `at`. `None` gives up.
    fn take(&mut self, bytes: &[u8], at: usize) -> Option<()>;
}

/// Passes only a value that has none.
pub(super) struct NoSpaces;

impl Spaces for NoSpaces {
    #[inline(always)]
    fn take(&mut self, _: &[u8], _: usize) -> Option<()> {
        None
    }
}

/// The end of the value that starts at `at`, and nests at most `depth` containers. `None` if it is
/// anything else, or runs up to the end of the bytes.
#[inline(always)]
pub(super) fn value_end<S: Spaces>(
    text: &QuoteIndex<'_>,
    at: usize,
    depth: usize,
    spaces: &mut S,
) -> Option<usize> {
    let rest = text.bytes.get(at..)?;
    let literal = |word: &[u8]| rest.starts_with(word).then_some(at + word.len());
    match rest {
        [b'"', ..] => Some(string_end(text, at + 1)?.0),
        [b'0'..=b'9', ..] | [b'-', b'0'..=b'9', ..] => {
            Some(at + rest.iter().position(|byte| !is_in_number(*byte))?)
        }
        [b'{', b'}', ..] | [b'[', b']', ..] if depth > 0 => Some(at + 2),
        [b'{', ..] => members_end(text, at + 1, depth.checked_sub(1)?, spaces, ignore),
        [b'[', ..] => elements_end(text, at + 1, depth.checked_sub(1)?, spaces),
        [b't', ..] => literal(b"true"),
        [b'f', ..] => literal(b"false"),
        _ => literal(b"null"),
    }
}

/// `at` is just inside the brace of an object that is not empty. `note_key` gets the place of each
/// key, quotes included, and whether it holds a backslash.
pub(super) fn members_end<S: Spaces>(
    text: &QuoteIndex<'_>,
    mut at: usize,
    depth: usize,
    spaces: &mut S,
    mut note_key: impl FnMut(&S, Range<usize>, bool),
) -> Option<usize> {
    loop {
        let (colon, escaped) = string_end(text, past(b'"', text, at)?)?;
        note_key(spaces, at..colon, escaped);
        let value = past_space(text, past(b':', text, colon)?, spaces)?;
        at = value_end(text, value, depth, spaces)? + 1;
        match text.bytes.get(at - 1)? {
            b',' => at = past_space(text, at, spaces)?,
            b'}' => return Some(at),
            _ => return None,
        }
    }
}

fn ignore<S>(_: &S, _: Range<usize>, _: bool) {}

fn elements_end(
    text: &QuoteIndex<'_>,
    mut at: usize,
    depth: usize,
    spaces: &mut impl Spaces,
) -> Option<usize> {
    loop {
        at = value_end(text, at, depth, spaces)? + 1;
        match text.bytes.get(at - 1)? {
            b',' => at = past_space(text, at, spaces)?,
            b']' => return Some(at),
            _ => return None,
        }
    }
}

#[inline(always)]
fn past_space(text: &QuoteIndex<'_>, at: usize, spaces: &mut impl Spaces) -> Option<usize> {
    match text.bytes.get(at)? {
        b' ' => spaces.take(text.bytes, at).map(|()| at + 1),
        _ => Some(at),
    }
}

#[inline(always)]
fn past(expected: u8, text: &QuoteIndex<'_>, at: usize) -> Option<usize> {
    (*text.bytes.get(at)? == expected).then_some(at + 1)
}

/// `at` is just inside the opening quote. Also says whether the string holds a backslash.
#[inline(always)]
fn string_end(text: &QuoteIndex<'_>, at: usize) -> Option<(usize, bool)> {
    let stop = text.next_stop(at)?;
    match past(b'"', text, stop) {
        Some(end) => Some((end, false)),
        None => Some((escaped_string_end(text, stop)?, true)),
    }
}

#[inline(never)]
fn escaped_string_end(text: &QuoteIndex<'_>, mut at: usize) -> Option<usize> {
    while *text.bytes.get(at)? == b'\\' {
        at = text.next_stop(at + 2)?;
    }
    Some(at + 1)
}

#[inline(always)]
pub(super) fn is_in_number(byte: u8) -> bool {
    matches!(byte, b'0'..=b'9' | b'.' | b'e' | b'E' | b'+' | b'-')
}
