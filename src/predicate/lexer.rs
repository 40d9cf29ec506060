//! Splits a predicate into words, quoted values and punctuation.

use std::ops::Range;

use super::ParseError;
use crate::document::ClaimPath;

#[derive(Clone, Debug)]
pub(super) struct Token {
    pub kind: TokenKind,
    /// Without quotes and their escapes.
    pub text: String,
    pub span: Range<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TokenKind {
    Word,
    Quoted,
    Mark(char),
}

const MARKS: [char; 9] = ['(', ')', '[', ']', '{', '}', ',', '=', ';'];
const QUOTES: [char; 2] = ['\'', '"'];
const LINE_ENDS: [char; 2] = ['\n', '\r'];

pub(super) fn tokenize(text: &str) -> Result<Vec<Token>, ParseError> {
    let mut tokens = Vec::new();
    let mut at = 0;
    let mut starts_line = true;
    while let Some(rest) = text.get(at..)
        && let Some(first) = rest.chars().next()
    {
        if first.is_whitespace() {
            starts_line |= LINE_ENDS.contains(&first);
            at += first.len_utf8();
            continue;
        }
        if first == '#' && starts_line {
            at += rest.find(LINE_ENDS).unwrap_or(rest.len());
            continue;
        }
        let token = if MARKS.contains(&first) {
            Token {
                kind: TokenKind::Mark(first),
                text: first.to_string(),
                span: at..at + 1,
            }
        } else if QUOTES.contains(&first) {
            quoted(rest, first, at)?
        } else {
            word(rest, at)?
        };
        at = token.span.end;
        starts_line = false;
        tokens.push(token);
    }
    Ok(tokens)
}

/// A backslash escapes the quote and nothing else, so regular expressions are written as they are.
fn quoted(rest: &str, quote: char, start: usize) -> Result<Token, ParseError> {
    let line = rest.split(LINE_ENDS).next().unwrap_or(rest);
    let own_quotes = line.get(1..).and_then(bracketed_variable).unwrap_or(0);
    let mut text = String::new();
    for (offset, c) in line.char_indices().skip(1) {
        if c == quote && offset > own_quotes {
            if !text.ends_with('\\') {
                return Ok(Token {
                    kind: TokenKind::Quoted,
                    text,
                    span: start..start + offset + 1,
                });
            }
            text.pop();
        }
        text.push(c);
    }
    Err(
        ParseError::new(&(start..start + line.len()), "this quote is never closed")
            .help("a quoted value ends on the line where it starts"),
    )
}

fn word(rest: &str, start: usize) -> Result<Token, ParseError> {
    let mut length = bracketed_variable(rest).unwrap_or(0);
    while let Some(tail) = rest.get(length..)
        && let Some(c) = tail.chars().next()
        && !c.is_whitespace()
        && !MARKS.contains(&c)
    {
        let at = start + length;
        if QUOTES.contains(&c) {
            return Err(ParseError::new(&(at..at + 1), "a quote inside a word")
                .help("put the whole value in quotes"));
        }
        length += if tail.starts_with("%{") || tail.starts_with("${") {
            let unclosed = || ParseError::new(&(at..at + 2), "this `{` is never closed");
            tail.find('}').ok_or_else(unclosed)? + 1
        } else {
            c.len_utf8()
        };
    }
    Ok(Token {
        kind: TokenKind::Word,
        text: rest.get(..length).unwrap_or(rest).to_owned(),
        span: start..start + length,
    })
}

/// The length of a leading variable whose own spelling holds punctuation or quotes.
fn bracketed_variable(text: &str) -> Option<usize> {
    if text.starts_with("@rnd(") {
        return Some(text.find(')')? + 1);
    }
    let mut length = None;
    let mut rest = text
        .strip_prefix("@qparams")
        .or(text.strip_prefix("@user"))?;
    loop {
        rest = rest.trim_start_matches(|c: char| {
            !c.is_whitespace() && !MARKS.contains(&c) && !QUOTES.contains(&c)
        });
        let Some(bracket) = ClaimPath::bracket_length(rest) else {
            return length;
        };
        rest = rest.get(bracket..)?;
        length = Some(text.len() - rest.len());
    }
}
