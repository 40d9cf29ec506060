//! Finds the line that a problem is on, and decides how much of it is safe to quote.

use std::iter;
use std::ops::Range;

use super::outline::Outline;
use super::{FileFormat, env};

/// How many characters are quoted on each side of a problem. Exports can be one very long line.
const CONTEXT_CHARS: usize = 100;
const GUARDED_WORDS: [&str; 3] = ["issuer", "secret", "service_"];
const WITHHELD: &str = "(not shown: this line may hold a secret)";

pub(super) struct Lines<'a> {
    text: &'a str,
    starts: Vec<usize>,
    /// The TOML tables that mention an issuer or a secret. There, a secret may also stand under a
    /// misspelt key, or on a line that does not parse.
    guarded: Vec<Range<usize>>,
}

/// How much of a line in a guarded table is known to be no secret.
enum SafePart {
    Nothing,
    Key,
    Line,
}

pub(super) enum Highlight {
    Key,
    Value,
    /// The last character of this prefix of the string.
    EndOf(String),
}

#[derive(Debug, PartialEq, Eq)]
pub struct FileLocation {
    /// From 1.
    pub line: usize,
    /// From 1, in characters.
    pub column: usize,
    pub(super) quote: String,
    /// The bytes of `quote` to underline.
    pub(super) mark: Range<usize>,
}

impl<'a> Lines<'a> {
    pub fn new(text: &'a str, format: FileFormat) -> Self {
        let breaks = text.match_indices('\n').map(|(offset, _)| offset + 1);
        let starts = iter::once(0).chain(breaks).collect();
        let mut lines = Self {
            text,
            starts,
            guarded: Vec::new(),
        };
        if format == FileFormat::Toml {
            lines.guarded = lines.guarded_tables();
        }
        lines
    }

    pub fn syntax_error(&self, offset: usize) -> FileLocation {
        self.place(offset..offset, SafePart::Nothing)
    }

    pub fn finding(&self, outline: &Outline, target: &Highlight) -> Option<FileLocation> {
        let key = outline.key.as_ref().map(|(_, span)| span.clone());
        let span = outline.span.clone();
        Some(match (target, key) {
            (Highlight::Key, Some(key)) => self.place(key, SafePart::Key),
            // A list, an object or an absent value may have no text of its own to point at.
            (_, Some(key)) if span.is_empty() || !outline.children.is_empty() => {
                self.place(key, SafePart::Line)
            }
            (_, None) if span == (0..0) => return None,
            (Highlight::EndOf(start), _) => {
                let inside = find_end_of(start, self.slice(span.clone())).map(|at| span.start + at);
                self.place(inside.map_or(span, |at| at..at), SafePart::Line)
            }
            _ => self.place(span, SafePart::Line),
        })
    }

    fn place(&self, span: Range<usize>, trust: SafePart) -> FileLocation {
        let start = self.text.floor_char_boundary(span.start);
        let number = self.starts.partition_point(|line| *line <= start);
        let line = self.line(number - 1);
        let end = span.end.clamp(start, line.end.max(start));
        let [before, marked, mut after] =
            [line.start..start, start..end, end..line.end].map(|part| self.slice(part));

        let whole = self.slice(line);
        let mut safe = !may_hold_secret(whole);
        if self.guarded.iter().any(|table| table.contains(&start)) {
            match trust {
                SafePart::Nothing => safe = false,
                SafePart::Key if after.contains('=') => {
                    (safe, after) = (!before.contains('='), " = …")
                }
                SafePart::Key | SafePart::Line => safe &= whole.matches('=').count() <= 1,
            }
        }
        let (quote, mark) = if safe {
            quote(before, marked, after)
        } else {
            (WITHHELD.to_owned(), 0..WITHHELD.len())
        };
        FileLocation {
            line: number,
            column: before.chars().count() + 1,
            quote,
            mark,
        }
    }

    fn guarded_tables(&self) -> Vec<Range<usize>> {
        let mut tables = Vec::new();
        let mut start = 0;
        for line in (0..self.starts.len()).map(|index| self.line(index)) {
            let code = self.slice(line.clone()).split('#').next();
            if code
                .map(str::trim)
                .is_some_and(|it| it.starts_with('[') && it.ends_with(']'))
            {
                tables.push(start..line.start);
                start = line.start;
            }
        }
        tables.push(start..usize::MAX);
        tables.retain(|table| {
            let text = self.slice(table.start..table.end.min(self.text.len()));
            let text = text.to_lowercase();
            GUARDED_WORDS.iter().any(|word| text.contains(word))
        });
        tables
    }

    /// A line, without its line break.
    fn line(&self, index: usize) -> Range<usize> {
        let start = self.starts.get(index).copied().unwrap_or_default();
        let next = self.starts.get(index + 1);
        start..next.map_or(self.text.len(), |next| next - 1)
    }

    fn slice(&self, span: Range<usize>) -> &'a str {
        self.text.get(span).unwrap_or_default()
    }
}

/// Whether the line assigns to a key such as `secret`, or has a URL with a password in it.
fn may_hold_secret(line: &str) -> bool {
    let line = line.to_lowercase();
    let assigns = |after_word: &str| {
        let after_key =
            after_word.trim_start_matches(|c: char| c.is_alphanumeric() || "_\\\"' \t".contains(c));
        after_key
            .strip_prefix(['=', ':'])
            .is_some_and(|value| !is_harmless(value.trim()))
    };
    let after = |word| {
        line.match_indices(word)
            .filter_map(|(at, word): (_, &str)| line.get(at + word.len()..))
    };
    ["secret", "password", "service_token"]
        .into_iter()
        .flat_map(after)
        .any(assigns)
        || after("://").any(|url| url.split(' ').next().is_some_and(|url| url.contains('@')))
}

/// A bare `"${NAME}"`, or the 0 or 1 of a projection.
fn is_harmless(value: &str) -> bool {
    let variable = value
        .strip_prefix("\"${")
        .and_then(|rest| rest.strip_suffix("}\""));
    let word = value.split([',', '}']).next().unwrap_or_default().trim();
    variable.is_some_and(env::is_name) || ["0", "1", "true", "false"].contains(&word)
}

/// The text to show, and the bytes of it to underline.
fn quote(before: &str, marked: &str, after: &str) -> (String, Range<usize>) {
    let clip = |text: &str| match text.char_indices().nth(CONTEXT_CHARS) {
        Some((end, _)) => format!("{}…", text.get(..end).unwrap_or_default()),
        None => text.to_owned(),
    };
    let before = match before.char_indices().nth_back(CONTEXT_CHARS) {
        Some((start, _)) => format!("…{}", before.get(start..).unwrap_or_default()),
        None => before.to_owned(),
    };
    // The space gives a problem at the end of a line a character to stand under.
    let after = if after.is_empty() && marked.is_empty() {
        " "
    } else {
        after
    };
    let [before, marked, after] = [before, clip(marked), clip(after)].map(|part| printable(&part));
    let first = if marked.is_empty() {
        after.chars().next().map_or(0, char::len_utf8)
    } else {
        marked.len()
    };
    let mark = before.len()..before.len() + first;
    (before + &marked + &after, mark)
}

/// Keeps a file from sending control sequences to the terminal.
pub fn printable(text: &str) -> String {
    text.replace(['\t', '\n'], " ")
        .replace(char::is_control, "\u{fffd}")
}

/// Where the last character of `start` stands in `written`: the same string, whole, with the quotes,
/// escapes and line folding of its file.
fn find_end_of(start: &str, written: &str) -> Option<usize> {
    let escapes = written.starts_with('"');
    let mut chars = written
        .char_indices()
        .skip(usize::from(written.starts_with(['"', '\''])));
    let mut decoded = iter::from_fn(|| match chars.next()? {
        (at, '\\') if escapes => Some(match chars.next()?.1 {
            'n' | 'r' | 't' => (at, ' '),
            'u' => {
                let hex: String = chars.by_ref().take(4).map(|(_, digit)| digit).collect();
                (at, char::from_u32(u32::from_str_radix(&hex, 16).ok()?)?)
            }
            other => (at, other),
        }),
        plain => Some(plain),
    });
    let mut found = None;
    for wanted in start.chars().filter(|c| !c.is_whitespace()) {
        found = Some(decoded.find(|(_, c)| *c == wanted)?.0);
    }
    found
}
