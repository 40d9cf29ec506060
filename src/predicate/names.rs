//! The `@words` of a predicate that not every release of RESTHeart knows as variables.

use serde_json::Value;

use super::lexer::{Kind, Token};
use super::operand::Operand;
use super::{ParseError, Predicate, parser};
use crate::document::Variable;

pub const ROLES_VARIABLE: &str = "@roles";

/// What a predicate was found to hold.
#[derive(Debug, Default)]
pub struct Names {
    /// Whether `@roles` stands as a value.
    pub roles: bool,
    pub unknown: Vec<String>,
    pub(super) roles_is_text: bool,
}

impl Predicate {
    /// As [`Self::parse`], in which `@roles` is always the variable.
    pub fn read(text: &str, roles_variable: bool) -> Result<(Self, Names), ParseError> {
        let names = Names {
            roles_is_text: !roles_variable,
            ..Names::default()
        };
        parser::parse_with(text, names)
    }
}

impl Names {
    pub(super) fn is_roles_variable(&self, text: &str) -> bool {
        text == ROLES_VARIABLE && !self.roles_is_text
    }

    /// What a value that is none of the usual variables stands for, unless it is text.
    pub(super) fn operand(&mut self, token: &Token) -> Option<Operand> {
        if token.text == ROLES_VARIABLE {
            self.roles = true;
            return (!self.roles_is_text).then_some(Operand::Variable(Variable::UserRoles));
        }
        let name = token.text.strip_prefix('@')?;
        if token.kind != Kind::Word || !name.starts_with(char::is_alphabetic) {
            return None;
        }
        self.unknown.push(token.text.clone());
        // Null has no text, so this is unsettled in every request. Were it merely absent, the
        // request could go on past the rule's restrictions to a broader rule.
        Some(Operand::Joined(vec![Operand::Json(Value::Null)]))
    }
}

/// Whether text that is searched for is the end of an e-mail address, such as `@example.com`.
pub(super) fn is_mail_domain(text: &str) -> bool {
    text.starts_with('@') && text.contains('.')
}
