//! What a caller may do at a permission's path, such as `/models/bots/*`, apart from any request.
//!
//! Routes and models are put to the evaluator of live requests. Named permissions, such as
//! `/capabilities/network`, apply to no request, so they are decided here.

use super::decide::Evaluator;
use super::{
    Access, AccessRequest, Actions, Caller, Decision, Effect, Grant, Policy, ResourceKind, Rule,
    RuleId, RuleScope,
};
use crate::document::{Document, FieldPath, FieldSet, Reading, Verdict};

impl Policy {
    /// What `/models/` permissions give in one action on an open route, less every deny. `now` is
    /// in milliseconds.
    pub fn model_access(
        &self,
        caller: &Caller,
        collection: &str,
        action: Actions,
        now: i64,
    ) -> Access {
        let request = &AccessRequest {
            actions: action,
            kind: ResourceKind::Documents,
            collection: Some(collection),
            now,
            ..AccessRequest::bare("", "")
        };
        let rules = &mut self.candidates(caller, request);
        // The other models' grants on the collection are not `/models/` permissions.
        rules.retain(|rule| {
            rule.effect == Effect::Deny
                || matches!(rule.scope, RuleScope::Collection { gated: true, .. })
        });
        let mut decision = Decision::default();
        Evaluator::new(self, caller, request, rules).add_collections(&mut decision, true);
        std::mem::take(decision.access(action))
    }

    /// Whether `/routes/` permissions open `path` to a method.
    pub fn opens_route(&self, caller: &Caller, path: &str, method: &str) -> bool {
        let request = &AccessRequest::bare(method, path);
        let rules = &self.candidates(caller, request);
        let evaluator = Evaluator::new(self, caller, request, rules);
        evaluator.route_deny().is_none() && evaluator.route_allow().is_some()
    }

    /// Whether the caller may write `/models/users/*` of this user. Only the user's id is known
    /// here, so a filter on any other field grants nothing and denies everything.
    pub fn may_write_user(&self, caller: &Caller, user: &str, now: i64) -> bool {
        let access = self.model_access(caller, "users", Actions::UPDATE, now);
        let document = Document::from_iter([("_id".to_owned(), user.into())]);
        let test = |grant: &Grant| match &grant.documents {
            Some(filter) if filter.roots() != FieldSet::only([FieldPath::id()]) => Verdict::Unknown,
            _ => grant.test(&document, Reading::Rendered),
        };
        let may_hold_roles = |deny: &Grant| !deny.fields.child("roles").is_none();
        (access.grants.iter()).any(|grant| grant.fields.is_all() && test(grant) == Verdict::Yes)
            && !(access.denies.iter()).any(|deny| may_hold_roles(deny) && test(deny) != Verdict::No)
    }

    /// Whether the caller holds a named permission for all of `wanted`.
    pub fn permits(&self, caller: &Caller, path: &str, wanted: Actions) -> bool {
        is_permitted(self.named_rules(caller, path, wanted), wanted)
    }

    /// Whether the caller holds `/roles/ROLE/assign`. A deny holds under both of a role's names.
    pub fn may_assign(&self, caller: &Caller, role: &str) -> bool {
        let paths: Vec<_> = (self.role_names(role).into_iter())
            .map(|name| format!("/roles/{}/assign", name.replace('/', "%2F")))
            .collect();
        let rules = paths
            .iter()
            .flat_map(|path| self.named_rules(caller, path, Actions::WRITE));
        is_permitted(rules, Actions::WRITE)
    }

    /// The rules that decide [`Policy::permits`].
    pub fn rules_about(&self, caller: &Caller, path: &str, wanted: Actions) -> Vec<RuleId> {
        let rules = self.named_rules(caller, path, wanted);
        rules.map(|(rule, _)| rule.id.clone()).collect()
    }

    /// The caller's named permissions that cover `path` for some of `wanted`, with their actions.
    fn named_rules(
        &self,
        caller: &Caller,
        path: &str,
        wanted: Actions,
    ) -> impl Iterator<Item = (&Rule, Actions)> {
        let rules = self.candidates(caller, &AccessRequest::bare("", path));
        rules.into_iter().filter_map(move |rule| {
            let RuleScope::Named {
                path: pattern,
                actions,
            } = &rule.scope
            else {
                return None;
            };
            let covers = match rule.effect {
                Effect::Allow => pattern.allows(path, caller.id.as_deref()),
                Effect::Deny => pattern.denies(path, caller.id.as_deref()),
            };
            (covers && actions.intersects(wanted)).then_some((rule, *actions))
        })
    }
}

fn is_permitted<'a>(mut rules: impl Iterator<Item = (&'a Rule, Actions)>, wanted: Actions) -> bool {
    let granted = rules.try_fold(Actions::empty(), |granted, (rule, actions)| {
        (rule.effect == Effect::Allow).then_some(granted | actions)
    });
    granted.is_some_and(|granted| granted.contains(wanted))
}
