//! Finds the bytes that end or interrupt a JSON string, sixteen at a time: in a whole chunk at once
//! for the mask, and string by string for the parser.
//!
//! Most strings are too short for `memchr` to be faster.

use wide::{CmpEq, i8x16};

const WIDTH: usize = 16;
/// How many of a word's bits remain, at least, after `next_stop` has shifted it.
const STRIDE: usize = 56;

/// Bytes, with a bit for each that says whether it is a quote or a backslash.
///
/// A scan cannot go on until it knows where a string ends, and the bits tell that sooner.
pub(super) struct QuoteIndex<'a> {
    pub bytes: &'a [u8],
    /// A word longer than needed, so that one can be read from any place.
    bits: Vec<u8>,
}

impl<'a> QuoteIndex<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        let select = |block| marks(block, b'"') | marks(block, b'\\');
        let bits_of = |block: &[u8; WIDTH]| selected(block, select).to_le_bytes();
        let (blocks, tail) = bytes.as_chunks();
        let mut bits = Vec::with_capacity(blocks.len() + 5);
        bits.extend(blocks.iter().map(bits_of));
        bits.push(bits_of(&filled(tail)));
        bits.extend([[0; 2]; 4]);
        let bits = bits.into_flattened();
        Self { bytes, bits }
    }

    /// The offset of the first quote or backslash from `at` on.
    #[inline(always)]
    pub(super) fn next_stop(&self, mut at: usize) -> Option<usize> {
        loop {
            let word = self.bits.get(at / 8..at / 8 + 8)?.try_into().ok()?;
            let word = u64::from_le_bytes(word) >> (at % 8);
            if word != 0 {
                return Some(at + word.trailing_zeros() as usize);
            }
            at += STRIDE;
        }
    }
}

/// The first `quote`, backslash or control character.
#[inline(always)]
pub(super) fn find_string_stop(bytes: &[u8], quote: u8) -> Option<usize> {
    let first = bytes.first_chunk().and_then(|block| stop_in(block, quote));
    first.or_else(|| find_far(bytes, quote))
}

#[inline(never)]
fn find_far(bytes: &[u8], quote: u8) -> Option<usize> {
    let (blocks, tail) = bytes.as_chunks();
    let found = |(number, block)| Some(number * WIDTH + stop_in(block, quote)?);
    (blocks.iter().enumerate().find_map(found))
        .or_else(|| Some(blocks.len() * WIDTH + stop_in(&filled(tail), quote)?))
}

#[inline(always)]
fn stop_in(block: &[u8; WIDTH], quote: u8) -> Option<usize> {
    let found = selected(block, |block| {
        let controls = marks(block & splat(!0x1F), 0);
        marks(block, quote) | marks(block, b'\\') | controls
    });
    (found != 0).then(|| found.trailing_zeros() as usize)
}

/// Filled up with a letter, which no search stops at.
fn filled(tail: &[u8]) -> [u8; WIDTH] {
    std::array::from_fn(|at| tail.get(at).copied().unwrap_or(b'a'))
}

#[inline(always)]
fn selected(block: &[u8; WIDTH], select: impl Fn(i8x16) -> i8x16) -> u16 {
    select(i8x16::new(block.map(u8::cast_signed))).move_mask() as u16
}

#[inline(always)]
fn marks(block: i8x16, byte: u8) -> i8x16 {
    block.cmp_eq(splat(byte))
}

#[inline(always)]
fn splat(byte: u8) -> i8x16 {
    i8x16::splat(byte.cast_signed())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_judged_rightly_in_every_place() {
        for (at, byte) in (0..40).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte))) {
            let mut text = [b'x'; 40];
            text[at] = byte;
            let is_special = byte == b'"' || byte == b'\\';
            assert_eq!(
                QuoteIndex::new(&text).next_stop(0),
                is_special.then_some(at)
            );
            let stops = is_special || byte < b' ';
            assert_eq!(find_string_stop(&text, b'"'), stops.then_some(at));
        }
    }

    #[test]
    fn a_stop_is_found_from_any_distance_up_to_the_last_byte() {
        for length in 1..200 {
            let text = [vec![b'x'; length - 1], vec![b'"']].concat();
            let marked = QuoteIndex::new(&text);
            for from in 0..length + 70 {
                let expected = (from < length).then_some(length - 1);
                assert_eq!(marked.next_stop(from), expected);
            }
        }
    }
}
