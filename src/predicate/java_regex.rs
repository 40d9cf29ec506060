//! Java's regular expressions, run by the `regex` crate in linear time.
//!
//! The two read some of the same text differently (`\w`, `a++`, `[[:alpha:]]`, `\<`, case folding),
//! so a pattern is rewritten piece by piece, and a piece that is not known here is refused.

use std::ops::RangeInclusive;
use std::sync::OnceLock;

use regex::{Regex, RegexBuilder};

#[derive(Debug)]
pub(super) struct JavaRegex {
    as_written: LazyRegex,
    /// `None` if case makes no difference.
    any_case: Option<LazyRegex>,
    groups: Vec<String>,
}

/// A compiled pattern takes several times the memory of its rule, so it is kept only once it is used.
#[derive(Debug)]
struct LazyRegex {
    source: String,
    compiled: OnceLock<Option<Regex>>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum JavaRegexError {
    #[error("the regular expression is not valid: {0}")]
    Invalid(&'static str),
    #[error("the regular expression uses Java syntax that is not supported: {0}")]
    Unsupported(String),
    #[error("the regular expression is too large or nested too deeply")]
    TooLarge,
}

use JavaRegexError::{Invalid, TooLarge, Unsupported};

const MAX_COMPILED_BYTES: usize = 1 << 20;

impl JavaRegex {
    pub fn compile(
        java: &str,
        full_match: bool,
        case_sensitive: bool,
    ) -> Result<Self, JavaRegexError> {
        let build = |source: &str| {
            let (start, end) = if full_match { (r"\A", r"\z") } else { ("", "") };
            let lazy = LazyRegex {
                source: format!("{start}(?:{source}){end}"),
                compiled: OnceLock::new(),
            };
            let groups = lazy.compile().ok_or(TooLarge)?.captures_len();
            Ok((lazy, groups))
        };
        let source = translate(java, !case_sensitive, false)?;
        let folded = translate(java, true, true)?;
        let (as_written, groups) = build(&source)?;
        Ok(Self {
            any_case: (folded != source)
                .then(|| build(&folded))
                .transpose()?
                .map(|it| it.0),
            groups: Vec::from_iter((0..groups).map(|group| group.to_string())),
            as_written,
        })
    }

    /// The same for two patterns that are compiled alike.
    pub fn identity(&self) -> &str {
        &self.as_written.source
    }

    /// The captures that a match sets: `0`, `1`, …
    pub fn groups(&self) -> &[String] {
        &self.groups
    }

    /// `None` for text with a line break. In Java `.` stops at one and `$` matches before a final
    /// one, so a `%0A` would slip past a pattern in one direction or the other.
    pub fn for_subject(&self, subject: &str, any_case: bool) -> Option<&Regex> {
        if subject.contains(['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}']) {
            return None;
        }
        let folded = self.any_case.as_ref().filter(|_| any_case);
        let lazy = folded.unwrap_or(&self.as_written);
        lazy.compiled.get_or_init(|| lazy.compile()).as_ref()
    }
}

impl LazyRegex {
    fn compile(&self) -> Option<Regex> {
        RegexBuilder::new(&self.source)
            .size_limit(MAX_COMPILED_BYTES)
            .build()
            .ok()
    }
}

fn translate(java: &str, fold: bool, always_fold: bool) -> Result<String, JavaRegexError> {
    let mut translator = Translator {
        rest: java,
        out: String::new(),
        fold,
        always_fold,
        open_groups: Vec::new(),
    };
    let mut can_repeat = false;
    while let Some(c) = translator.next() {
        can_repeat = translator.piece(c, can_repeat)?;
    }
    if !translator.open_groups.is_empty() {
        return Err(Invalid("a `(` is never closed"));
    }
    Ok(translator.out)
}

struct Translator<'a> {
    rest: &'a str,
    out: String,
    /// Whether ASCII letters match in both cases at this point.
    fold: bool,
    /// Overrides `(?-i)`.
    always_fold: bool,
    /// The `fold` to go back to at each `)`.
    open_groups: Vec<bool>,
}

enum RegexAtom {
    Char(char),
    /// A whole class in the `regex` crate's syntax, which may also stand inside another.
    Class(String),
}

impl<'a> Translator<'a> {
    /// Translates what starts with `c`, and says whether a quantifier may follow it.
    fn piece(&mut self, c: char, can_repeat: bool) -> Result<bool, JavaRegexError> {
        match c {
            '{' if !can_repeat && self.until('}').is_some_and(are_bounds) => {
                return Err(Unsupported("a count with nothing to repeat".to_owned()));
            }
            '*' | '+' | '?' | '{' if !can_repeat => {
                return Err(Invalid("a quantifier has nothing to repeat"));
            }
            '*' | '+' | '?' | '{' => self.quantifier(c)?,
            '(' => self.open_group()?,
            ')' => {
                self.fold = (self.open_groups.pop()).ok_or(Invalid("a `)` closes nothing"))?;
                self.out.push(c);
            }
            '[' => self.class()?,
            '.' | '^' | '$' | '|' => self.out.push(c),
            '\\' if self.eat("Q") => {
                let (quoted, rest) = self.rest.split_once(r"\E").unwrap_or((self.rest, ""));
                self.rest = rest;
                quoted.chars().for_each(|c| self.literal(c));
                return Ok(can_repeat || !quoted.is_empty());
            }
            '\\' if self.eat("b{") => return Err(Unsupported(r"`\b{`".to_owned())),
            '\\' if self.eat("b") => self.out.push_str(r"(?-u:\b)"),
            '\\' if self.eat("B") => self.out.push_str(r"(?-u:\B)"),
            '\\' if self.eat("A") => self.out.push_str(r"\A"),
            '\\' if self.eat("z") || self.eat("Z") => self.out.push_str(r"\z"),
            _ => match self.item(c)? {
                RegexAtom::Char(c) => self.literal(c),
                RegexAtom::Class(class) => self.out.push_str(&class),
            },
        }
        Ok(!matches!(c, '*' | '+' | '?' | '{' | '(' | '|'))
    }

    fn quantifier(&mut self, c: char) -> Result<(), JavaRegexError> {
        self.out.push(c);
        if c == '{' {
            let bounds = self.until('}').filter(|bounds| are_bounds(bounds));
            (self.out).push_str(bounds.ok_or(Invalid("write {n}, {min,} or {min,max}"))?);
            self.out.push('}');
        }
        if self.eat("+") {
            return Err(Unsupported("a possessive quantifier".to_owned()));
        }
        if self.eat("?") {
            self.out.push('?');
        }
        Ok(())
    }

    fn open_group(&mut self) -> Result<(), JavaRegexError> {
        let outer = self.fold;
        if ["?=", "?!", "?<=", "?<!"].iter().any(|open| self.eat(open)) {
            return Err(Unsupported("look-ahead or look-behind".to_owned()));
        } else if self.eat("?>") {
            return Err(Unsupported("an atomic group".to_owned()));
        } else if self.eat("?<") {
            // Only its number makes a group a capture.
            self.until('>')
                .filter(|name| name.starts_with(|c: char| c.is_ascii_alphabetic()))
                .filter(|name| name.chars().all(|c| c.is_ascii_alphanumeric()))
                .ok_or(Invalid(
                    "a group's name is a letter, then letters or digits",
                ))?;
            self.out.push('(');
        } else if self.eat("?") {
            if self.flags()? == ')' {
                return Ok(());
            }
            self.out.push_str("(?:");
        } else {
            self.out.push('(');
        }
        self.open_groups.push(outer);
        Ok(())
    }

    /// Applies the flags of `(?i)` or `(?i:`, and returns the character that ends them.
    fn flags(&mut self) -> Result<char, JavaRegexError> {
        let mut on = true;
        loop {
            match self.next() {
                Some(end @ (')' | ':')) => return Ok(end),
                Some('-') if on => on = false,
                Some('i') => self.fold = on || self.always_fold,
                // It only matters at a line break, and no subject has one.
                Some('s') => {}
                Some(flag @ ('c' | 'd' | 'm' | 'u' | 'U' | 'x')) => {
                    return Err(Unsupported(format!("the flag `{flag}`")));
                }
                _ => return Err(Invalid("`(?` starts no known kind of group")),
            }
        }
    }

    fn class(&mut self) -> Result<(), JavaRegexError> {
        let open = if self.eat("^") { "[^" } else { "[" };
        self.out.push_str(open);
        // A `]` that comes first is an ordinary member.
        loop {
            match self.class_item()? {
                RegexAtom::Class(class) => self.out.push_str(&class),
                RegexAtom::Char(low) if self.rest.starts_with("-]") || !self.eat("-") => {
                    self.range(low..=low);
                }
                RegexAtom::Char(low) => match self.class_item()? {
                    RegexAtom::Char(high) if low <= high => self.range(low..=high),
                    _ => return Err(Invalid("a range must rise from one character to another")),
                },
            }
            if self.eat("]") {
                self.out.push(']');
                return Ok(());
            }
        }
    }

    fn class_item(&mut self) -> Result<RegexAtom, JavaRegexError> {
        if self.eat("[") || self.eat("&&") {
            return Err(Unsupported("`[` or `&&` inside a class".to_owned()));
        }
        let c = self.next().ok_or(Invalid("a `[` is never closed"))?;
        self.item(c)
    }

    fn item(&mut self, c: char) -> Result<RegexAtom, JavaRegexError> {
        if c != '\\' {
            return Ok(RegexAtom::Char(c));
        }
        let escaped = self.next().ok_or(Invalid("it ends in a backslash"))?;
        let class = |name: &str| {
            let negation = if escaped.is_uppercase() { "^" } else { "" };
            RegexAtom::Class(format!("[{negation}{name}]"))
        };
        Ok(match escaped {
            'd' | 'D' => class("[:digit:]"),
            'w' | 'W' => class("[:word:]"),
            's' | 'S' => class("[:space:]"),
            'p' | 'P' => class(&self.property()?),
            't' => RegexAtom::Char('\t'),
            'n' => RegexAtom::Char('\n'),
            'r' => RegexAtom::Char('\r'),
            'f' => RegexAtom::Char('\x0c'),
            'x' if self.eat("{") => code_point(self.until('}'))?,
            'x' => code_point(self.take(2))?,
            'u' => code_point(self.take(4))?,
            '1'..='9' | 'k' => return Err(Unsupported("a back-reference".to_owned())),
            c if c.is_ascii_alphanumeric() => return Err(Unsupported(format!("`\\{c}`"))),
            c => RegexAtom::Char(c),
        })
    }

    fn property(&mut self) -> Result<String, JavaRegexError> {
        let name = if self.eat("{") {
            self.until('}')
        } else {
            self.take(1)
        };
        match name.ok_or(Invalid(r"write \p{Name}"))? {
            "Lower" | "Upper" if self.fold => Ok("[:alpha:]".to_owned()),
            name @ ("Lower" | "Upper" | "Alpha" | "Digit" | "Alnum" | "Punct" | "Graph"
            | "Print" | "Blank" | "Cntrl" | "XDigit" | "Space" | "ASCII") => {
                Ok(format!("[:{}:]", name.to_ascii_lowercase()))
            }
            name @ ("L" | "M" | "N" | "Nd" | "P" | "S" | "Z") => Ok(format!(r"\p{{{name}}}")),
            name => Err(Unsupported(format!(r"`\p{{{name}}}`"))),
        }
    }

    fn literal(&mut self, c: char) {
        self.out.push('[');
        self.range(c..=c);
        self.out.push(']');
    }

    /// Writes members of a class. Java folds ASCII only, while `(?i)` would also fold `K` (U+212A).
    fn range(&mut self, range: RangeInclusive<char>) {
        let (low, high) = (u32::from(*range.start()), u32::from(*range.end()));
        self.out.push_str(&format!(r"\x{{{low:x}}}-\x{{{high:x}}}"));
        if self.fold {
            let letters = ('A'..='Z').zip('a'..='z');
            for (upper, lower) in letters.filter(|(u, l)| range.contains(u) || range.contains(l)) {
                self.out.extend([upper, lower]);
            }
        }
    }

    fn next(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let next = chars.next();
        self.rest = chars.as_str();
        next
    }

    fn eat(&mut self, text: &str) -> bool {
        let rest = self.rest.strip_prefix(text);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    fn take(&mut self, length: usize) -> Option<&'a str> {
        let (taken, rest) = self.rest.split_at_checked(length)?;
        self.rest = rest;
        Some(taken)
    }

    fn until(&mut self, end: char) -> Option<&'a str> {
        let (taken, rest) = self.rest.split_once(end)?;
        self.rest = rest;
        Some(taken)
    }
}

fn are_bounds(text: &str) -> bool {
    let number = |text: &str| text.parse::<u32>().ok().filter(|_| !text.starts_with('+'));
    let (min, max) = match text.split_once(',') {
        None => (text, text),
        Some((min, "")) => (min, min),
        Some(both) => both,
    };
    (number(min).zip(number(max))).is_some_and(|(min, max)| min <= max)
}

fn code_point(hex: Option<&str>) -> Result<RegexAtom, JavaRegexError> {
    hex.filter(|hex| !hex.starts_with('+'))
        .and_then(|hex| char::from_u32(u32::from_str_radix(hex, 16).ok()?))
        .map(RegexAtom::Char)
        .ok_or(Invalid("a hexadecimal escape names no character"))
}
