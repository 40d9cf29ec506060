//! MongoDB's regular expressions (PCRE) on the `regex` crate.
//!
//! The two read much of the same syntax differently, so a pattern is rewritten piece by piece, and
//! one with any piece that is not known to mean the same is left unsupported.

use std::str::Chars;
use std::sync::OnceLock;

use regex::{Regex, RegexBuilder};

use crate::document::value::Bson;

const MAX_PATTERN_BYTES: usize = 32 * 1024;
const MAX_COMPILED_BYTES: usize = 1024 * 1024;

#[derive(Clone, Debug)]
pub(super) struct MongoRegex {
    source: String,
    options: String,
    /// Lazy, because clients' filters are parsed on every request and never run.
    compiled: OnceLock<Option<Regex>>,
}

impl MongoRegex {
    /// `None` if MongoDB does not know one of the options.
    pub(super) fn new(source: &str, options: &str) -> Option<Self> {
        options.chars().all(|c| "imsux".contains(c)).then(|| Self {
            source: source.to_owned(),
            options: options.to_owned(),
            compiled: OnceLock::new(),
        })
    }

    /// `None` if the pattern cannot be run as PCRE would.
    pub(super) fn regex(&self) -> Option<&Regex> {
        let compile = || {
            RegexBuilder::new(&translate(&self.source, &self.options)?)
                .size_limit(MAX_COMPILED_BYTES)
                .build()
                .ok()
        };
        self.compiled.get_or_init(compile).as_ref()
    }

    pub(super) fn as_bson(&self) -> Bson<'_> {
        Bson::Regex(&self.source, &self.options)
    }
}

enum RegexPiece {
    /// Matches one character.
    Atom(String),
    Repeat {
        text: String,
        optional: bool,
    },
    Assertion(&'static str),
    /// `^` with option `m`.
    LineStart,
    /// `$`, which also matches before a final newline.
    End,
    Open,
    Close,
    Or,
}

fn translate(source: &str, options: &str) -> Option<String> {
    if source.len() > MAX_PATTERN_BYTES {
        return None;
    }
    let (inline, source) = source
        .strip_prefix("(?")
        .and_then(|rest| rest.split_once(')'))
        .filter(|(flags, _)| flags.chars().all(|flag| "imsx".contains(flag)))
        .unwrap_or(("", source));
    let has = |flag| options.contains(flag) || inline.contains(flag);
    let mut reader = RegexReader {
        chars: source.chars(),
        ignore_case: has('i'),
        multiline: has('m'),
        dot_all: has('s'),
        extended: has('x'),
    };
    let mut pieces = Vec::new();
    while let Some(first) = reader.next_significant() {
        pieces.push(reader.piece(first)?);
    }
    let mut translated = String::from(if has('i') { "(?i)" } else { "" });
    let (mut rest, mut repeatable) = (pieces.as_slice(), false);
    while let [piece, after @ ..] = rest {
        translated.push_str(match piece {
            RegexPiece::Atom(text) => text,
            RegexPiece::Repeat { text, .. } if repeatable => text,
            RegexPiece::Assertion(text) => text,
            // PCRE starts no line after a final newline; that is moot if a character must follow.
            RegexPiece::LineStart if needs_a_character(after) => "(?m:^)",
            // Without lookahead the newline has to be consumed, so nothing may come after.
            RegexPiece::End if ends_the_match(after) => r"\n?\z",
            RegexPiece::Open => "(?:",
            RegexPiece::Close => ")",
            RegexPiece::Or => "|",
            RegexPiece::Repeat { .. } | RegexPiece::LineStart | RegexPiece::End => return None,
        });
        (rest, repeatable) = (
            after,
            matches!(piece, RegexPiece::Atom(_) | RegexPiece::Close),
        );
    }
    Some(translated)
}

fn needs_a_character(pieces: &[RegexPiece]) -> bool {
    match pieces {
        [RegexPiece::Atom(_), RegexPiece::Repeat { optional, .. }, ..] => !optional,
        _ => matches!(pieces, [RegexPiece::Atom(_), ..]),
    }
}

/// Whether only closing brackets and other alternatives follow.
fn ends_the_match(pieces: &[RegexPiece]) -> bool {
    // How many groups are open inside an alternative that is being passed over.
    let mut skipping = None;
    for piece in pieces {
        skipping = match (piece, skipping) {
            (RegexPiece::Close, None | Some(0)) => None,
            (RegexPiece::Or, None) => Some(0_usize),
            (_, None) => return false,
            (RegexPiece::Open, Some(open)) => Some(open + 1),
            (RegexPiece::Close, Some(open)) => Some(open - 1),
            (_, Some(_)) => skipping,
        };
    }
    true
}

struct RegexReader<'a> {
    chars: Chars<'a>,
    ignore_case: bool,
    multiline: bool,
    dot_all: bool,
    extended: bool,
}

/// What stands for characters, inside or outside brackets.
enum CharClass {
    Char(char),
    /// `\d`, `\s`, `\w` and their opposites, which PCRE keeps to ASCII.
    Set(&'static str),
}

impl RegexReader<'_> {
    fn next_significant(&mut self) -> Option<char> {
        (self.chars).find(|c| !(self.extended && matches!(c, '\t'..='\r' | ' ')))
    }

    fn piece(&mut self, first: char) -> Option<RegexPiece> {
        Some(match first {
            '(' if self.eat("?:") || !self.rest().starts_with(['?', '*']) => RegexPiece::Open,
            '(' => return None,
            ')' => RegexPiece::Close,
            '|' => RegexPiece::Or,
            '^' if self.multiline => RegexPiece::LineStart,
            '^' => RegexPiece::Assertion(r"\A"),
            '$' if self.multiline => RegexPiece::Assertion("(?m:$)"),
            '$' => RegexPiece::End,
            '.' if self.dot_all => RegexPiece::Atom("(?s:.)".to_owned()),
            '.' => RegexPiece::Atom(".".to_owned()),
            '*' | '+' | '?' => self.repeat(first.to_string(), first != '+'),
            '{' => self.counted()?,
            '[' => RegexPiece::Atom(self.class()?),
            '\\' if self.eat("A") => RegexPiece::Assertion(r"\A"),
            '\\' if self.eat("z") => RegexPiece::Assertion(r"\z"),
            '\\' if self.eat("Z") => RegexPiece::End,
            '\\' if self.eat("b") => RegexPiece::Assertion(r"(?-u:\b)"),
            // Builds of PCRE disagree on where a comment ends and on what else option `x` skips.
            '#' if self.extended => return None,
            _ if self.extended && !first.is_ascii() && !first.is_alphanumeric() => return None,
            _ => RegexPiece::Atom(match self.member(first)? {
                CharClass::Char(c) => literal(c),
                CharClass::Set(set) => format!("(?-i:{set})"),
            }),
        })
    }

    fn repeat(&mut self, text: String, optional: bool) -> RegexPiece {
        // Laziness changes what is matched, never whether something is.
        self.eat("?");
        RegexPiece::Repeat { text, optional }
    }

    fn counted(&mut self) -> Option<RegexPiece> {
        let (bounds, rest) = self.chars.as_str().split_once('}')?;
        let (least, most) = bounds.split_once(',').unwrap_or((bounds, ""));
        if !(least.bytes().chain(most.bytes())).all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let optional = least.parse::<u16>().ok()? == 0;
        self.chars = rest.chars();
        Some(self.repeat(format!("{{{bounds}}}"), optional))
    }

    fn class(&mut self) -> Option<String> {
        if self.rest().starts_with([':', '.', '=']) && self.is_posix_name() {
            return None;
        }
        let negated = self.eat("^");
        let (mut chars, mut sets) = (String::new(), String::new());
        loop {
            let first = self.chars.next()?;
            if first == ']' && !(chars.is_empty() && sets.is_empty()) {
                break;
            }
            let member = self.class_member(first)?;
            let range = !self.rest().starts_with("-]") && self.eat("-");
            match member {
                CharClass::Set(_) if range => return None,
                CharClass::Set(set) => sets.push_str(set),
                CharClass::Char(c) => chars.push_str(&literal(c)),
            }
            if range {
                let last = self.chars.next()?;
                let CharClass::Char(last) = self.class_member(last)? else {
                    return None;
                };
                chars.push('-');
                chars.push_str(&literal(last));
            }
        }
        // Ignoring case would add the Kelvin sign and the long s to `\w`.
        let folds = self.ignore_case && sets.contains("word");
        let not = if negated { "^" } else { "" };
        match (folds, chars.is_empty()) {
            (false, _) => Some(format!("[{not}{chars}{sets}]")),
            (true, true) => Some(format!("(?-i:[{not}{sets}])")),
            (true, false) => (!negated).then(|| format!("(?:[{chars}]|(?-i:[{sets}]))")),
        }
    }

    fn class_member(&mut self, first: char) -> Option<CharClass> {
        if first == '[' && self.rest().starts_with([':', '.', '=']) {
            return None;
        }
        self.member(first)
    }

    /// Whether the bracket just read opens something like `[:alpha:]`.
    fn is_posix_name(&self) -> bool {
        let inside = self.rest().split(']').next().unwrap_or_default();
        inside.len() > 1 && inside.chars().next() == inside.chars().next_back()
    }

    fn member(&mut self, first: char) -> Option<CharClass> {
        if first != '\\' {
            return (first != '\0').then_some(CharClass::Char(first));
        }
        Some(match self.chars.next()? {
            'd' => CharClass::Set("[[:digit:]]"),
            'D' => CharClass::Set("[[:^digit:]]"),
            's' => CharClass::Set("[[:space:]]"),
            'S' => CharClass::Set("[[:^space:]]"),
            'w' => CharClass::Set("[[:word:]]"),
            'W' => CharClass::Set("[[:^word:]]"),
            'f' => CharClass::Char('\u{c}'),
            'n' => CharClass::Char('\n'),
            'r' => CharClass::Char('\r'),
            't' => CharClass::Char('\t'),
            'x' => {
                let mut digit = || self.chars.next()?.to_digit(16);
                CharClass::Char(char::from_u32(digit()? * 16 + digit()?)?)
            }
            c if c.is_ascii_punctuation() || c == ' ' => CharClass::Char(c),
            _ => return None,
        })
    }

    fn eat(&mut self, prefix: &str) -> bool {
        let rest = self.chars.as_str().strip_prefix(prefix);
        rest.map(|rest| self.chars = rest.chars()).is_some()
    }

    fn rest(&self) -> &str {
        self.chars.as_str()
    }
}

fn literal(c: char) -> String {
    format!(r"\x{{{:x}}}", u32::from(c))
}
