//! Matches a call's arguments to its parameters, and reads them as the types it wants.

use super::ParseError;
use super::lexer::Token;
use super::operand::{Operand, ParseState};

pub(super) struct Argument<'a> {
    pub name: Option<&'a Token>,
    pub values: Vec<&'a Token>,
}

#[derive(Clone, Copy)]
pub(super) enum Parameters {
    /// Unnamed values go to the first.
    FirstIsDefault(&'static [&'static str]),
    Named(&'static [&'static str]),
}

pub(super) struct PredicateCall<'a> {
    name: &'a Token,
    arguments: Vec<(&'static str, Vec<&'a Token>)>,
    pub scope: &'a mut ParseState,
}

/// One of the ways to read a value, such as [`Operand::expanded`].
pub(super) type ValueReader<T> = fn(&Token, &mut ParseState) -> Result<T, ParseError>;

impl<'a> PredicateCall<'a> {
    pub fn new(
        name: &'a Token,
        parameters: Parameters,
        written: Vec<Argument<'a>>,
        scope: &'a mut ParseState,
    ) -> Result<Self, ParseError> {
        let (known, default) = match parameters {
            Parameters::FirstIsDefault(known) => (known, known.first()),
            Parameters::Named(known) => (known, None),
        };
        let usage = || {
            let named: Vec<_> = known.iter().map(|name| format!("{name}=…")).collect();
            format!("write {}({})", name.text, named.join(", "))
        };
        let mut arguments = Vec::new();
        for argument in written {
            let parameter = match argument.name {
                None => default.ok_or_else(|| {
                    let message = format!("`{}` takes no unnamed argument", name.text);
                    ParseError::new(&name.span, message).help(usage())
                })?,
                Some(key) => known.iter().find(|k| **k == key.text).ok_or_else(|| {
                    let message = format!("`{}` has no parameter `{}`", name.text, key.text);
                    let error = ParseError::new(&key.span, message).help(usage());
                    error.suggest(&key.text, known)
                })?,
            };
            if arguments.iter().any(|(given, _)| given == parameter) {
                let span = &argument.name.unwrap_or(name).span;
                let message = format!("`{parameter}` is given twice");
                return Err(ParseError::new(span, message));
            }
            arguments.push((*parameter, argument.values));
        }
        Ok(Self {
            name,
            arguments,
            scope,
        })
    }

    /// Any number of values, none included.
    pub fn any<T>(&mut self, parameter: &str, read: ValueReader<T>) -> Result<Vec<T>, ParseError> {
        let tokens = self.tokens(parameter).unwrap_or_default().to_vec();
        tokens.iter().map(|token| read(token, self.scope)).collect()
    }

    /// At least one value.
    pub fn many<T>(&mut self, parameter: &str, read: ValueReader<T>) -> Result<Vec<T>, ParseError> {
        let values = self.any(parameter, read)?;
        if values.is_empty() {
            return Err(self.missing(parameter));
        }
        Ok(values)
    }

    pub fn one<T>(&mut self, parameter: &str, read: ValueReader<T>) -> Result<T, ParseError> {
        read(self.token(parameter)?, self.scope)
    }

    pub fn token(&self, parameter: &str) -> Result<&'a Token, ParseError> {
        match self.tokens(parameter).unwrap_or_default() {
            [] => Err(self.missing(parameter)),
            [only] => Ok(only),
            [_, second, ..] => {
                let message = format!("`{parameter}` takes one value");
                Err(ParseError::new(&second.span, message)
                    .help("to pass several arguments, name each: f(a=…, b=…)"))
            }
        }
    }

    /// The text that a template or a pattern is matched against: the path, unless one is given.
    pub fn subject(&mut self, parameter: &str) -> Result<Operand, ParseError> {
        match self.tokens(parameter) {
            None => Ok(Operand::PATH),
            Some(_) => self.one(parameter, Operand::expanded),
        }
    }

    pub fn flag(&self, parameter: &str, default: bool) -> Result<bool, ParseError> {
        if self.tokens(parameter).is_none() {
            return Ok(default);
        }
        let token = self.token(parameter)?;
        token.text.to_ascii_lowercase().parse().map_err(|_| {
            ParseError::new(&token.span, format!("`{parameter}` must be true or false"))
        })
    }

    pub fn error(&self, problem: &str) -> ParseError {
        ParseError::new(&self.name.span, format!("`{}` {problem}", self.name.text))
    }

    fn missing(&self, parameter: &str) -> ParseError {
        self.error(&format!("needs a value for `{parameter}`"))
    }

    fn tokens(&self, parameter: &str) -> Option<&[&'a Token]> {
        let (_, tokens) = self.arguments.iter().find(|(name, _)| *name == parameter)?;
        Some(tokens)
    }
}
