//! Who is asking.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::Value;
use smol_str::SmolStr;

use super::rule::Candidates;
use super::{Principal, Rule};
use crate::document::{Document, Identity, Variable};

/// An identity under one policy, with every role resolved.
#[derive(Debug)]
pub struct Caller {
    pub identity: Option<Arc<Identity>>,
    /// The value of `@user._id`. A job has none.
    pub id: Option<String>,
    /// Sorted, and each once, with its position among the token's roles and then the assigned ones.
    roles: Vec<(SmolStr, usize)>,
    /// When the first of the roles ends, in milliseconds since 1970.
    pub roles_until: Option<i64>,
    pub(super) runnable: bool,
    pub(super) principals: Vec<Principal>,
}

impl Caller {
    pub(super) fn new(
        identity: Option<Arc<Identity>>,
        id: Option<String>,
        roles: Vec<(SmolStr, usize)>,
        mut principals: Vec<Principal>,
    ) -> Self {
        principals.extend(roles.iter().map(|(name, _)| Principal::Role(name.clone())));
        Self {
            identity,
            id,
            roles,
            roles_until: None,
            runnable: false,
            principals,
        }
    }

    pub fn roles(&self) -> impl Iterator<Item = &str> {
        self.roles.iter().map(|(name, _)| name.as_str())
    }

    pub fn principals(&self) -> &[Principal] {
        &self.principals
    }

    pub fn is_runnable(&self) -> bool {
        self.runnable
    }

    /// Where `acl_order = "restheart"` puts the role's rules, if the caller holds it.
    pub fn role_rank(&self, role: &SmolStr) -> Option<usize> {
        let found = self.roles.binary_search_by(|(name, _)| name.cmp(role));
        self.roles.get(found.ok()?).map(|(_, rank)| *rank)
    }

    /// The value of `@user`: the claims, with the id and roles that the policy resolved.
    pub fn user(&self) -> Option<Document> {
        let mut user = self.identity.as_ref()?.claims.clone();
        user.insert("_id".to_owned(), self.id.clone()?.into());
        user.insert("roles".to_owned(), self.roles().collect());
        Some(user)
    }

    /// `None` if it is missing, or does not depend on the caller alone.
    pub(super) fn variable(&self, variable: &Variable) -> Option<Cow<'_, Value>> {
        Some(match variable {
            Variable::UserId => Cow::Owned(self.id.clone()?.into()),
            Variable::UserRoles => Cow::Owned(self.roles().collect()),
            Variable::User(Some(path)) => {
                Cow::Borrowed(path.find(&self.identity.as_ref()?.claims)?)
            }
            Variable::User(None) => Cow::Owned(self.user()?.into()),
            Variable::Tenant => Cow::Borrowed(self.tenant()?),
            _ => return None,
        })
    }

    /// Whether the token is a person's own: not a tool's, and not one that acts for somebody.
    pub fn is_person(&self) -> bool {
        self.identity
            .as_ref()
            .is_some_and(|identity| identity.actor.is_none())
            && !self
                .principals
                .iter()
                .any(|principal| matches!(principal, Principal::Tool(_)))
    }

    pub fn tenant(&self) -> Option<&Value> {
        self.identity.as_ref()?.tenant.as_ref()
    }

    pub fn holds(&self, rule: &Rule) -> bool {
        rule.principals
            .iter()
            .any(|it| self.principals.contains(it))
    }

    /// Drops the rules of other tenants.
    pub(super) fn of_own_tenant<'a>(&self, mut rules: Candidates<'a>) -> Candidates<'a> {
        let is_own = |tenant| self.tenant() == Some(tenant);
        rules.retain(|rule| rule.terms.tenant.as_deref().is_none_or(is_own));
        rules
    }
}
