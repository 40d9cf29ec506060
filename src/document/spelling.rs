//! The other values that a text may become when Python or JavaScript casts it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::number::{Decimal, Number};
use super::value::rendered_millis;

/// The zero of each script's digits in Unicode. The other nine follow it.
const ZEROS: [u32; 77] = [
    0x30, 0x660, 0x6F0, 0x7C0, 0x966, 0x9E6, 0xA66, 0xAE6, 0xB66, 0xBE6, 0xC66, 0xCE6, 0xD66,
    0xDE6, 0xE50, 0xED0, 0xF20, 0x1040, 0x1090, 0x17E0, 0x1810, 0x1946, 0x19D0, 0x1A80, 0x1A90,
    0x1B50, 0x1BB0, 0x1C40, 0x1C50, 0xA620, 0xA8D0, 0xA900, 0xA9D0, 0xA9F0, 0xAA50, 0xABF0, 0xFF10,
    0x104A0, 0x10D30, 0x10D40, 0x11066, 0x110F0, 0x11136, 0x111D0, 0x112F0, 0x11450, 0x114D0,
    0x11650, 0x116C0, 0x116D0, 0x116DA, 0x11730, 0x118E0, 0x11950, 0x11BF0, 0x11C50, 0x11D50,
    0x11DA0, 0x11DE0, 0x11F50, 0x16130, 0x16A60, 0x16AC0, 0x16B50, 0x16D70, 0x1CCF0, 0x1D7CE,
    0x1D7D8, 0x1D7E2, 0x1D7EC, 0x1D7F6, 0x1E140, 0x1E2F0, 0x1E4F0, 0x1E5F1, 0x1E950, 0x1FBF0,
];

/// Without what either language takes for space around it.
pub(super) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\x1c'..='\x1f'))
}

/// Whether setters that trim or change letter case can make the two the same.
pub(super) fn fold_alike(a: &str, b: &str) -> bool {
    // A change of case at most triples a text's bytes, or cuts them to a third.
    const GROWTH: usize = 9;
    let (a, b) = (trim(a), trim(b));
    if a.len().max(b.len()) > GROWTH * a.len().min(b.len()) {
        return false;
    }
    if a.is_ascii() && b.is_ascii() {
        return a.eq_ignore_ascii_case(b);
    }
    a.to_lowercase() == b.to_lowercase() || a.to_uppercase() == b.to_uppercase()
}

/// Whether some collation may take the two for equal.
pub(super) fn may_collate_alike(a: &str, b: &str) -> bool {
    fn significant(bytes: impl Iterator<Item = u8>) -> impl Iterator<Item = u8> {
        let mut in_number = false;
        let without_leading_zeros = bytes.filter(move |byte| {
            in_number = byte.is_ascii_digit() && (in_number || *byte != b'0');
            in_number || *byte != b'0'
        });
        (without_leading_zeros.filter(u8::is_ascii_alphanumeric)).map(|it| it.to_ascii_lowercase())
    }
    fn joined(text: &str) -> impl Iterator<Item = u8> {
        significant(text.bytes().filter(u8::is_ascii_alphanumeric))
    }
    !a.is_ascii()
        || !b.is_ascii()
        || significant(a.bytes()).eq(significant(b.bytes()))
        || joined(a).eq(joined(b))
}

/// A number written as JSON writes one, which every backend reads alike.
pub(super) fn plain_number(text: &str) -> Option<Number> {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let is_plain = match unsigned.as_bytes() {
        [b'0', b'0'..=b'9', ..] | [.., b'.'] => false,
        [first, ..] => first.is_ascii_digit(),
        [] => false,
    };
    is_plain.then(|| Decimal::parse(text).map(Number::Decimal))?
}

/// The number that some cast reads in the text. The words for true and false are 1 and 0.
pub(super) fn any_number(text: &str) -> Option<Number> {
    let text = trim(text);
    let is_one_of = |words: [&str; 2]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_one_of(["true", "yes"]) {
        return Some(Number::Int(1));
    } else if text.is_empty() || is_one_of(["false", "no"]) {
        return Some(Number::Int(0));
    }
    let radix = match text.get(..2) {
        Some("0x" | "0X") => 16,
        Some("0o" | "0O") => 8,
        Some("0b" | "0B") => 2,
        _ => 10,
    };
    let digits: String = match radix {
        10 => (text.chars().filter(|c| *c != '_'))
            .map(number_character)
            .collect::<Option<_>>()?,
        _ => (u128::from_str_radix(text.get(2..)?, radix).ok()?).to_string(),
    };
    let exact = Decimal::parse(&digits).map(Number::Decimal);
    exact.or_else(|| digits.parse().ok().map(Number::Double))
}

/// Python reads the digits of any script.
fn number_character(c: char) -> Option<char> {
    if c.is_ascii() {
        return (c.is_ascii_digit() || "+-.eEiInNfFtTyYaA".contains(c)).then_some(c);
    }
    let zero = ZEROS.iter().rfind(|zero| **zero <= u32::from(c))?;
    char::from_digit(u32::from(c) - zero, 10)
}

/// The UUID that some cast reads in the text. mongoose drops braces and dashes, decodes pairs of
/// digits from the low byte of each character, and stops at the first that is none.
pub(super) fn any_uuid(text: &str) -> Option<u128> {
    const DIGITS: usize = 32;
    if text.len() < DIGITS {
        return None;
    }
    let text = trim(text).trim_start_matches('{');
    let text = text.trim_start_matches("urn:").trim_start_matches("uuid:");
    let kept = (text.encode_utf16())
        .filter(|unit| !u8::try_from(*unit).is_ok_and(|byte| b"{}-".contains(&byte)));
    let mut digits = kept.map_while(|unit| char::from(unit as u8).to_digit(16));
    let bits = (0..DIGITS).try_fold(0, |bits, _| Some(bits << 4 | u128::from(digits.next()?)))?;
    digits.nth(1).is_none().then_some(bits)
}

pub fn uuid_text(bits: u128) -> String {
    let mut text = format!("{bits:032x}");
    for at in [20, 16, 12, 8] {
        text.insert(at, '-');
    }
    text
}

pub(super) fn base64_bytes(text: &str) -> Option<Vec<u8>> {
    STANDARD.decode(text).ok()
}

/// A date in a form that Python, JavaScript and the gateway all read alike.
pub fn plain_date(text: &str) -> Option<i64> {
    /// `9` is a digit, `1` a digit other than zero, `5` one up to five and `a` a letter.
    fn after<'a>(text: &'a str, shape: &str) -> Option<&'a str> {
        let (start, rest) = text.split_at_checked(shape.len())?;
        let fits = |(found, wanted): (u8, u8)| match wanted {
            b'9' => found.is_ascii_digit(),
            b'1' => matches!(found, b'1'..=b'9'),
            b'5' => matches!(found, b'0'..=b'5'),
            b'a' => found.is_ascii_alphabetic(),
            _ => found == wanted,
        };
        start.bytes().zip(shape.bytes()).all(fits).then_some(rest)
    }
    let is = |text, shape| after(text, shape) == Some("");
    let is_iso_time = || {
        let zone = match after(text, "1999-99-99T99:59:59") {
            Some(rest) => (rest.strip_prefix('.')).map_or(rest, |it| {
                it.trim_start_matches(|c: char| c.is_ascii_digit())
            }),
            None => after(text, "1999-99-99T99:59")?,
        };
        let shapes = ["Z", "+99:59", "-99:59", "+9959", "-9959"];
        Some(shapes.iter().any(|shape| is(zone, shape)))
    };
    let is_plain = is(text, "1999-99-99")
        || is(text, "aaa, 99 aaa 1999 99:59:59 GMT")
        || is_iso_time() == Some(true);
    is_plain.then(|| rendered_millis(text))?
}

/// Whether a backend may have printed a date as this text, in whatever format it is set to.
pub(super) fn looks_like_date(text: &str) -> bool {
    const WORDS: &str = "t z am pm gmt utc mon tue wed thu fri sat sun \
                         jan feb mar apr may jun jul aug sep oct nov dec";
    let runs = |keep: fn(&char) -> bool| text.split(move |c| !keep(&c)).filter(|it| !it.is_empty());
    let is_known = |word: &str| {
        let start = word.get(..3).unwrap_or(word);
        WORDS.split(' ').any(|it| it.eq_ignore_ascii_case(start))
    };
    let (numbers, words) = (
        || runs(char::is_ascii_digit),
        || runs(char::is_ascii_alphabetic),
    );
    text.len() <= 64
        && numbers().map(str::len).sum::<usize>() >= 4
        && words().all(is_known)
        && numbers().count() + words().count() >= 3
}

pub(super) fn has_digit(text: &str) -> bool {
    text.chars().any(char::is_numeric)
}
