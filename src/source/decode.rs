//! Bytes to text, however an editor or a shell saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::LoadInput;

#[derive(Debug, thiserror::Error)]
pub enum TextFileError {
    #[error("cannot read the file: {0}")]
    Io(#[from] io::Error),
    #[error("the file is larger than {} MiB", MAX_BYTES >> 20)]
    TooLarge,
    #[error("the file is UTF-32; save it as UTF-8")]
    Utf32,
    #[error("the file starts as UTF-16 but is cut short or damaged; save it as UTF-8")]
    BrokenUtf16,
    #[error(
        "the file holds NUL bytes, so it is binary or UTF-16 without a byte-order mark; \
         save it as UTF-8"
    )]
    Nul,
    #[error(
        "line {line} is not UTF-8, so the file may be in a code page such as Windows-1252; \
         save it as UTF-8"
    )]
    NotUtf8 { line: usize },
}

const MAX_BYTES: u64 = 256 << 20;

/// Reads UTF-8, or UTF-16 with a byte-order mark. Lines end in `\n` afterwards.
pub fn read_text(path: &Path) -> Result<String, TextFileError> {
    LoadInput::File(path.to_owned()).note();
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(MAX_BYTES + 1);
    if file.read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(TextFileError::TooLarge);
    }
    decode(&bytes)
}

pub(super) fn normalize(text: &str) -> String {
    match text.trim_start_matches('\u{feff}') {
        text if text.contains('\r') => text.replace("\r\n", "\n").replace('\r', "\n"),
        text => text.to_owned(),
    }
}

fn decode(bytes: &[u8]) -> Result<String, TextFileError> {
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(TextFileError::Utf32),
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ if bytes.contains(&0) => Err(TextFileError::Nul),
        _ => str::from_utf8(bytes).map(normalize).map_err(|error| {
            let valid = bytes.iter().take(error.valid_up_to());
            let line = 1 + valid.filter(|byte| **byte == b'\n').count();
            TextFileError::NotUtf8 { line }
        }),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextFileError> {
    let (pairs, []) = bytes.as_chunks() else {
        return Err(TextFileError::BrokenUtf16);
    };
    let units: Vec<_> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).map_err(|_| TextFileError::BrokenUtf16)?;
    // The YAML parser would take a NUL for the end of the file, and drop the rules after it.
    if text.contains('\0') {
        return Err(TextFileError::Nul);
    }
    Ok(normalize(&text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_do_not_change_the_text() {
        let marked = "\u{feff}é\r\n😀\r";
        let units = || marked.encode_utf16();
        for bytes in [
            marked.as_bytes().to_vec(),
            units().flat_map(u16::to_le_bytes).collect(),
            units().flat_map(u16::to_be_bytes).collect(),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "é\n😀\n");
        }
    }

    #[test]
    fn other_encodings_are_named_and_not_guessed() {
        let error = |bytes: &[u8]| decode(bytes).unwrap_err();
        assert!(matches!(
            error(b"a\ncaf\xe9"),
            TextFileError::NotUtf8 { line: 2 }
        ));
        assert!(matches!(error(b"a\0b\0"), TextFileError::Nul));
        assert!(matches!(error(b"\xff\xfea\0\0\0"), TextFileError::Nul));
        assert!(matches!(
            error(b"\xff\xfe\0\0a\0\0\0"),
            TextFileError::Utf32
        ));
        assert!(matches!(error(b"\xff\xfea\0b"), TextFileError::BrokenUtf16));
        assert!(matches!(
            error(b"\xff\xfe\x00\xd8"),
            TextFileError::BrokenUtf16
        ));
    }
}
