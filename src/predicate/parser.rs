//! The grammar: `or`, `and`, `not`, parentheses and the ways to write a call.

use std::ops::Range;

use super::arguments::{Argument, PredicateCall};
use super::expr::Expr;
use super::lexer::{self, Token, TokenKind};
use super::operand::ParseState;
use super::{ParseError, catalog};

/// Parsing, evaluating and dropping all recurse once for each `(` or `not`.
const MAX_DEPTH: usize = 64;

/// The tree, and where each of its leaves stands in `text`.
pub(super) fn parse(
    text: &str,
    scope: &mut ParseState,
) -> Result<(Expr, Vec<Range<usize>>), ParseError> {
    let tokens = lexer::tokenize(text)?;
    let mut parser = PredicateParser {
        tokens: &tokens,
        end: text.trim_end().len(),
        scope,
        calls: Vec::new(),
    };
    let root = parser.disjunction(0)?;
    if !parser.tokens.is_empty() {
        return Err(parser.expected_operator("`and` or `or`"));
    }
    Ok((root, parser.calls))
}

struct PredicateParser<'a> {
    /// Those not consumed yet.
    tokens: &'a [Token],
    end: usize,
    scope: &'a mut ParseState,
    calls: Vec<Range<usize>>,
}

impl<'a> PredicateParser<'a> {
    /// A branch cannot see the captures of another, but what follows the `or` can see them all.
    fn disjunction(&mut self, depth: usize) -> Result<Expr, ParseError> {
        let outer = self.scope.captures.len();
        let mut captured = Vec::new();
        let mut branches = Vec::new();
        while branches.is_empty() || self.eat_word("or") {
            branches.push(self.conjunction(depth)?);
            captured.extend(self.scope.captures.drain(outer..));
        }
        self.scope.captures.append(&mut captured);
        Ok(join(branches, Expr::Or))
    }

    fn conjunction(&mut self, depth: usize) -> Result<Expr, ParseError> {
        let mut terms = Vec::new();
        while terms.is_empty() || self.eat_word("and") {
            terms.push(self.term(depth)?);
        }
        Ok(join(terms, Expr::And))
    }

    fn term(&mut self, depth: usize) -> Result<Expr, ParseError> {
        if depth > MAX_DEPTH {
            let message = format!("nested deeper than {MAX_DEPTH} levels");
            return Err(ParseError::new(&self.here(), message));
        }
        if self.eat_word("not") {
            let outer = self.scope.captures.len();
            let negated = self.term(depth + 1)?;
            self.scope.captures.truncate(outer);
            return Ok(Expr::Not(Box::new(negated)));
        }
        if self.eat('(') {
            let inner = self.disjunction(depth + 1)?;
            if !self.eat(')') {
                return Err(self.expected_operator("`and`, `or` or `)`"));
            }
            return Ok(inner);
        }
        let name = self
            .next_if(|token| token.kind == TokenKind::Word && !matches!(&*token.text, "and" | "or"))
            .ok_or_else(|| self.expected("a predicate"))?;
        let (signature, rest) = (catalog::find(name)?, self.tokens);
        let arguments = if self.eat('(') {
            self.arguments(')')?
        } else if self.eat('[') {
            self.arguments(']')?
        } else {
            Vec::new()
        };
        let last = rest.iter().rev().nth(self.tokens.len()).unwrap_or(name);
        self.calls.push(name.span.start..last.span.end);
        let mut call = PredicateCall::new(name, signature.parameters, arguments, self.scope)?;
        (signature.build)(&mut call)
    }

    /// `f()`, `f(k=v, …)`, `f({a, b})` or `f(a, b)`.
    fn arguments(&mut self, close: char) -> Result<Vec<Argument<'a>>, ParseError> {
        let mut arguments = Vec::new();
        if self.eat(close) {
            return Ok(arguments);
        }
        if !self.at_named_argument() {
            let values = if self.eat('{') {
                let values = self.list('}')?;
                self.expect(close, &format!("`{close}`"))?;
                values
            } else {
                self.list(close)?
            };
            return Ok(vec![Argument { name: None, values }]);
        }
        loop {
            let name = Some(self.value()?);
            self.expect('=', "`=`")?;
            let values = if self.eat('{') {
                self.list('}')?
            } else {
                vec![self.value()?]
            };
            arguments.push(Argument { name, values });
            let more = self.eat(',');
            if self.eat(close) {
                return Ok(arguments);
            }
            if !more {
                return Err(self.expected(&format!("`,` or `{close}`")));
            }
        }
    }

    fn list(&mut self, close: char) -> Result<Vec<&'a Token>, ParseError> {
        let mut values = Vec::new();
        while !self.eat(close) {
            if !values.is_empty() {
                self.expect(',', &format!("`,` or `{close}`"))?;
            }
            if self.at_named_argument() {
                let error = ParseError::new(&self.here(), "a named argument in a list of values");
                return Err(error.help("name every argument or none, and quote a value with `=`"));
            }
            values.push(self.value()?);
        }
        Ok(values)
    }

    fn at_named_argument(&self) -> bool {
        matches!(self.tokens, [_, second, ..] if second.kind == TokenKind::Mark('='))
    }

    fn value(&mut self) -> Result<&'a Token, ParseError> {
        self.next_if(|token| matches!(token.kind, TokenKind::Word | TokenKind::Quoted))
            .ok_or_else(|| self.expected("a value"))
    }

    fn expect(&mut self, mark: char, what: &str) -> Result<(), ParseError> {
        if self.eat(mark) {
            return Ok(());
        }
        let error = self.expected(what);
        Err(match self.tokens {
            [] => error,
            _ => error.help("quote a value that holds a space or any of ( ) [ ] { } , = ;"),
        })
    }

    fn eat(&mut self, mark: char) -> bool {
        self.next_if(|token| token.kind == TokenKind::Mark(mark))
            .is_some()
    }

    fn eat_word(&mut self, word: &str) -> bool {
        self.next_if(|token| token.kind == TokenKind::Word && token.text == word)
            .is_some()
    }

    fn next_if(&mut self, wanted: impl Fn(&Token) -> bool) -> Option<&'a Token> {
        let (next, rest) = self.tokens.split_first().filter(|(next, _)| wanted(next))?;
        self.tokens = rest;
        Some(next)
    }

    fn here(&self) -> Range<usize> {
        let next = self.tokens.first();
        next.map_or(self.end..self.end, |token| token.span.clone())
    }

    fn expected(&self, what: &str) -> ParseError {
        let message = match self.tokens.first() {
            Some(token) => format!("expected {what}, found `{}`", token.text),
            None => format!("expected {what}, but the predicate ends"),
        };
        ParseError::new(&self.here(), message)
    }

    fn expected_operator(&self, what: &str) -> ParseError {
        let found = match self.tokens.first().map_or("", |token| &token.text) {
            "&&" => "and",
            "||" => "or",
            other => other,
        };
        self.expected(what).suggest(found, ["and", "or"])
    }
}

fn join(mut nodes: Vec<Expr>, operator: fn(Vec<Expr>) -> Expr) -> Expr {
    // Moved, as shrinking in place may not give the spare room back.
    let mut exact = Vec::with_capacity(nodes.len());
    exact.append(&mut nodes);
    <[Expr; 1]>::try_from(exact).map_or_else(operator, |[only]| only)
}
