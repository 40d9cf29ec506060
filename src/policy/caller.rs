//! Who is asking.

use std::sync::{Arc, Mutex, PoisonError};

use serde_json::Value;
use smol_str::SmolStr;

use super::rule::Candidates;
use super::{Condition, Principal, RowFilter, Rule};
use crate::document::{Document, Identity, Variables, weight};

/// An identity under one policy, with every role resolved.
#[derive(Debug)]
pub struct Caller {
    pub identity: Option<Arc<Identity>>,
    /// The value of `@user._id`. A job has none.
    pub id: Option<String>,
    /// Sorted, and each once.
    roles: Vec<SmolStr>,
    pub(super) runnable: bool,
    pub(super) principals: Vec<Principal>,
    /// Each role's position among the token's roles and then the assigned ones. Only `acl_order =
    /// "restheart"` needs it.
    pub(super) role_ranks: foldhash::HashMap<SmolStr, usize>,
    /// The filters that it resolved last, by [`RowFilter::serial`], with the oldest first.
    conditions: Mutex<Vec<(u64, Condition)>>,
}

/// Room for about ten owner filters.
const CONDITION_BYTES: usize = 1536;

impl Caller {
    pub(super) fn new(
        identity: Option<Arc<Identity>>,
        id: Option<String>,
        roles: Vec<SmolStr>,
        mut principals: Vec<Principal>,
    ) -> Self {
        principals.extend(roles.iter().cloned().map(Principal::Role));
        Self {
            identity,
            id,
            roles,
            runnable: false,
            role_ranks: Default::default(),
            principals,
            conditions: Mutex::default(),
        }
    }

    pub fn roles(&self) -> impl Iterator<Item = &str> {
        self.roles.iter().map(SmolStr::as_str)
    }

    /// The value of `@user`: the claims, with the id and roles that the policy resolved.
    pub fn user(&self) -> Option<Document> {
        let mut user = self.identity.as_ref()?.claims.clone();
        user.insert("_id".to_owned(), self.id.clone()?.into());
        user.insert("roles".to_owned(), self.roles().collect());
        Some(user)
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
        rules.retain(|rule| rule.terms.tenant.as_ref().is_none_or(is_own));
        rules
    }

    /// What a filter is in this request. The outer `None` means that a variable is missing.
    pub(super) fn resolve(
        &self,
        filter: &RowFilter,
        variables: &dyn Variables,
    ) -> Option<Option<Condition>> {
        let types = variables.types();
        let resolve = || Some(Condition::typed(filter.whole.resolve(variables)?, types));
        let Some(serial) = filter.serial else {
            return resolve();
        };
        let mut kept = (self.conditions.lock()).unwrap_or_else(PoisonError::into_inner);
        // A rule for all collections is cast anew for each one's types.
        let is_same = |(known, it): &&(u64, Condition)| *known == serial && it.types() == types;
        if let Some((_, condition)) = kept.iter().find(is_same) {
            return Some(Some(condition.clone()));
        }
        let condition = resolve()?;
        let bytes = |condition: &Condition| weight(condition.json());
        let small = condition.iter().filter(|it| bytes(it) <= CONDITION_BYTES);
        kept.extend(small.map(|condition| (serial, condition.clone())));
        while kept.iter().map(|(_, it)| bytes(it)).sum::<usize>() > CONDITION_BYTES {
            kept.remove(0);
        }
        Some(condition)
    }
}

#[cfg(test)]
mod tests {
    use std::borrow::Cow;

    use serde_json::json;

    use super::*;
    use crate::document::{Template, TemplateKind, Variable};

    struct NoVariables;

    impl Variables for NoVariables {
        fn get(&self, _: &Variable) -> Option<Cow<'_, Value>> {
            None
        }
    }

    #[test]
    fn a_caller_keeps_only_its_latest_small_filters() {
        let caller = Caller::new(None, None, Vec::new(), Vec::new());
        let small = (0..100).map(|number| json!({"n": number}));
        for json in small.chain([json!({"large": "x".repeat(CONDITION_BYTES)})]) {
            let template = Template::compile(&json, |_| Ok(None), TemplateKind::Filter);
            let filter = RowFilter::new(template.unwrap());
            for _ in 0..2 {
                let condition = caller.resolve(&filter, &NoVariables).flatten();
                assert_eq!(condition.unwrap().json(), &json);
            }
        }
        let kept = caller.conditions.into_inner().unwrap();
        let kept = Vec::from_iter(kept.iter().map(|(_, it)| it.json()["n"].clone()));
        assert_eq!(kept, Vec::from_iter(89..100));
    }
}
