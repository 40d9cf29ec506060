//! Parses the values in a call: text, attributes, captures, variables and JSON.

use http::HeaderName;
use serde_json::Value;

use super::ParseError;
use super::body::BodyField;
use super::lexer::{Token, TokenKind};
use crate::document::{Syntax, Variable, parse_json};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Operand {
    Text(String),
    Json(Box<Value>),
    Attribute(Attribute),
    Capture(String),
    Variable(Variable),
    /// `@request.body`, or a field in it.
    Body(BodyField),
    /// Text with attributes or captures in it.
    Joined(Vec<Operand>),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Attribute {
    Path,
    Method,
    User,
    RemoteIp,
    /// With its `?`, unless it is empty.
    Query,
    BareQuery,
    Header(HeaderName),
    Parameter(String),
    Cookie(String),
}

/// What the parser knows at one point of a predicate.
#[derive(Default)]
pub(super) struct ParseState {
    /// The names that a test before this point can have set.
    pub captures: Vec<String>,
    pub needs: Needs,
    pub names: FoundNames,
}

const ATTRIBUTES: [(&str, Attribute); 16] = [
    ("%R", Attribute::Path),
    ("%U", Attribute::Path),
    ("%{RELATIVE_PATH}", Attribute::Path),
    ("%{REQUEST_PATH}", Attribute::Path),
    ("%{REQUEST_URL}", Attribute::Path),
    ("%m", Attribute::Method),
    ("%{METHOD}", Attribute::Method),
    ("%u", Attribute::User),
    ("%{REMOTE_USER}", Attribute::User),
    ("%a", Attribute::RemoteIp),
    ("%h", Attribute::RemoteIp),
    ("%{REMOTE_IP}", Attribute::RemoteIp),
    ("%{REMOTE_HOST}", Attribute::RemoteIp),
    ("%q", Attribute::Query),
    ("%{QUERY_STRING}", Attribute::Query),
    ("%{BARE_QUERY_STRING}", Attribute::BareQuery),
];

const MAX_JSON_DEPTH: usize = 64;

/// What evaluation can skip when no part of the predicate asks for it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Needs {
    pub body: bool,
    pub captures: bool,
}

pub const ROLES_VARIABLE: &str = "@roles";

/// Not variables, but so like them that they get a warning even where they are plainly text.
pub const VARIABLE_LOOKALIKES: [&str; 2] = ["@groups", "@username"];

/// The `@words` found in a predicate that not every release of RESTHeart knows as variables.
#[derive(Debug, Default)]
pub struct FoundNames {
    /// Whether `@roles` stands as a value.
    pub roles: bool,
    pub unknown: Vec<String>,
    /// The [`VARIABLE_LOOKALIKES`] that are in quotes.
    pub lookalikes: Vec<String>,
    pub(super) roles_is_text: bool,
}

impl Operand {
    pub const PATH: Self = Self::Attribute(Attribute::Path);

    /// A variable, or text in which attributes and captures expand.
    pub fn expanded(token: &Token, scope: &mut ParseState) -> Result<Self, ParseError> {
        if let Some(variable) = variable(token, scope)? {
            return Ok(variable);
        }
        reject_variables(token)?;
        // `@${domain}` and the like are joined text.
        if !has_attribute(&token.text)
            && let Some(named) = scope.names.operand(token)
        {
            return Ok(named);
        }
        let mut parts = Vec::new();
        let mut rest = token.text.as_str();
        while !rest.is_empty() {
            let (piece, tail) = split_piece(rest).ok_or_else(|| {
                ParseError::new(&token.span, format!("`{rest}` is not complete"))
                    .help("write %% for a percent sign and $$ for a dollar sign")
            })?;
            parts.push(part(piece, token, scope)?);
            rest = tail;
        }
        Ok(<[Self; 1]>::try_from(parts).map_or_else(Self::Joined, |[only]| only))
    }

    /// A variable, or text as it stands.
    pub fn plain(token: &Token, scope: &mut ParseState) -> Result<Self, ParseError> {
        if let Some(variable) = variable(token, scope)? {
            return Ok(variable);
        }
        let text = literal(token, scope)?;
        Ok(scope.names.operand(token).unwrap_or(Self::Text(text)))
    }

    /// As [`Self::plain`], for what is looked for inside a text.
    pub fn fragment(token: &Token, scope: &mut ParseState) -> Result<Self, ParseError> {
        match variable(token, scope)? {
            None if is_mail_domain(&token.text) => literal(token, scope).map(Self::Text),
            _ => Self::plain(token, scope),
        }
    }

    /// JSON, or else a variable, attribute or capture, which may stand inside a JSON string.
    pub fn json(token: &Token, scope: &mut ParseState) -> Result<Self, ParseError> {
        let is_dynamic = |text: &str| {
            has_attribute(text)
                || find_variable(text).is_some()
                || Variable::parse(text).is_err()
                || scope.names.is_roles_variable(text)
        };
        match parse_json(token.text.as_bytes(), Syntax::Lenient, MAX_JSON_DEPTH) {
            Ok(Value::String(text)) if is_dynamic(&text) => {
                let mut inner = token.clone();
                inner.text = text;
                Self::expanded(&inner, scope)
            }
            Ok(value) => literal(token, scope).map(|_| Self::Json(value.into())),
            Err(_) if token.text.starts_with(['@', '%', '$']) && is_dynamic(&token.text) => {
                Self::expanded(token, scope)
            }
            Err(error) => Err(
                ParseError::new(&token.span, format!("this is not JSON: {error}"))
                    .help("a JSON string keeps its own quotes: '\"text\"'"),
            ),
        }
    }
}

/// Literal text. Anything in it that looks like a variable or an attribute is refused: it would
/// never match, and so always be true under `not`.
pub(super) fn literal(token: &Token, _: &mut ParseState) -> Result<String, ParseError> {
    reject_variables(token)?;
    if has_attribute(&token.text) {
        let message = "attributes and captures do not expand here";
        return Err(ParseError::new(&token.span, message).help(COMPARE_INSTEAD));
    }
    Ok(token.text.clone())
}

pub(super) fn reject_variables(token: &Token) -> Result<(), ParseError> {
    find_variable(&token.text).map_or(Ok(()), |name| {
        let message = format!("`{name}` is a variable, and cannot be pasted into this text");
        Err(ParseError::new(&token.span, message).help(COMPARE_INSTEAD))
    })
}

const COMPARE_INSTEAD: &str =
    "compare whole values, as in path-template('/users/{id}') and equals(${id}, @user._id)";

fn variable(token: &Token, scope: &mut ParseState) -> Result<Option<Operand>, ParseError> {
    let variable = Variable::parse(&token.text)
        .map_err(|error| ParseError::new(&token.span, error.to_string()))?;
    if let Some(Variable::Lookup(_)) = variable {
        let message = "a lookup cannot be used in a predicate; test a field against it in `readFilter`, `writeFilter` or `checkFilter`";
        return Err(ParseError::new(&token.span, message.to_owned()));
    }
    Ok(variable.map(|variable| match variable {
        Variable::QueryParameter(name) => Operand::Attribute(Attribute::Parameter(name)),
        Variable::Body(path) => {
            scope.needs.body = true;
            Operand::Body(path.as_ref().map(BodyField::from).unwrap_or_default())
        }
        other => Operand::Variable(other),
    }))
}

/// The first variable's name in the text. The `@user` of `ann@user.example` is not one.
fn find_variable(text: &str) -> Option<&'static str> {
    const NAMES: [&str; 10] = [
        "@user",
        "@request",
        "@qparams",
        "@filter",
        "@now",
        "@rnd",
        "@mongoPermissions",
        "%USER",
        "%ROLES",
        "%NOW",
    ];
    NAMES.into_iter().find(|name| {
        let mut around = text.split(name).zip(text.split(name).skip(1));
        around.any(|(before, after)| {
            !before.ends_with(char::is_alphanumeric) && !after.starts_with(char::is_alphanumeric)
        })
    })
}

fn has_attribute(text: &str) -> bool {
    let is_group = |name: &str| matches!(name.as_bytes(), [b'$', b'0'..=b'9']);
    text.contains("%{")
        || text.contains("${")
        || text.contains("%u")
        || is_group(text)
        || ATTRIBUTES.iter().any(|(name, _)| *name == text)
}

/// Splits off a run of plain text, or one `%x`, `$x`, `%{…}` or `${…}`.
fn split_piece(text: &str) -> Option<(&str, &str)> {
    let length = match text.strip_prefix(['%', '$']) {
        None => text.find(['%', '$']).unwrap_or(text.len()),
        Some(braced) if braced.starts_with('{') => text.find('}')? + 1,
        Some(short) => 1 + short.chars().next()?.len_utf8(),
    };
    text.split_at_checked(length)
}

fn part(piece: &str, token: &Token, scope: &mut ParseState) -> Result<Operand, ParseError> {
    Ok(match piece.split_at_checked(1) {
        Some(("%", "%")) => Operand::Text("%".to_owned()),
        Some(("$", "$")) => Operand::Text("$".to_owned()),
        Some(("%", _)) => Operand::Attribute(attribute(piece, token)?),
        Some(("$", name)) => capture(unbraced(name).unwrap_or(name), token, scope)?,
        _ => Operand::Text(piece.to_owned()),
    })
}

fn attribute(piece: &str, token: &Token) -> Result<Attribute, ParseError> {
    if let Some((_, attribute)) = ATTRIBUTES.iter().find(|(name, _)| *name == piece) {
        return Ok(attribute.clone());
    }
    let keyed = (piece.strip_prefix('%').and_then(unbraced))
        .and_then(|inner| inner.split_once(','))
        .filter(|(_, name)| !name.is_empty() && name.trim() == *name);
    match keyed {
        Some(("i", name)) => HeaderName::try_from(name)
            .map(Attribute::Header)
            .map_err(|_| ParseError::new(&token.span, format!("`{name}` is not a header name"))),
        Some(("q", name)) => Ok(Attribute::Parameter(name.to_owned())),
        Some(("c" | "req-cookie", name)) => Ok(Attribute::Cookie(name.to_owned())),
        _ => Err(
            ParseError::new(&token.span, format!("unknown attribute `{piece}`"))
                .help(
                    "use %R, %U, %u, %m, %q, %a, %h, %{i,Header}, %{q,parameter} or \
                     %{c,cookie}; %% is a percent sign",
                )
                .suggest(piece, ATTRIBUTES.map(|(name, _)| name)),
        ),
    }
}

fn capture(name: &str, token: &Token, scope: &mut ParseState) -> Result<Operand, ParseError> {
    if scope.captures.iter().any(|known| known == name) {
        scope.needs.captures = true;
        return Ok(Operand::Capture(name.to_owned()));
    }
    Err(
        ParseError::new(&token.span, format!("nothing sets `${{{name}}}` here"))
            .help(
                "a capture comes from a path-template, path-prefix or regex that stands before \
                 it, joined by `and` and not under `not`; $$ is a dollar sign",
            )
            .suggest(name, &scope.captures),
    )
}

fn unbraced(text: &str) -> Option<&str> {
    text.strip_prefix('{')?.strip_suffix('}')
}

impl FoundNames {
    fn is_roles_variable(&self, text: &str) -> bool {
        text == ROLES_VARIABLE && !self.roles_is_text
    }

    /// The operand for an `@word` that is not a usual variable; `None` if it is plain text.
    fn operand(&mut self, token: &Token) -> Option<Operand> {
        if token.text == ROLES_VARIABLE {
            self.roles = true;
            return (!self.roles_is_text).then_some(Operand::Variable(Variable::UserRoles));
        }
        let name = token.text.strip_prefix('@')?;
        if token.kind != TokenKind::Word || !name.starts_with(char::is_alphabetic) {
            if VARIABLE_LOOKALIKES.contains(&token.text.as_str()) {
                self.lookalikes.push(token.text.clone());
            }
            return None;
        }
        self.unknown.push(token.text.clone());
        // Null has no text, so this operand is ambiguous in every request. If it were merely
        // absent, the request could skip this rule's restrictions and match a broader rule.
        Some(Operand::Joined(vec![Operand::Json(Box::default())]))
    }
}

/// Whether text that is searched for is the end of an e-mail address, such as `@example.com`.
fn is_mail_domain(text: &str) -> bool {
    text.starts_with('@') && text.contains('.')
}
