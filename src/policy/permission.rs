//! What a caller's roles say about a permission path, apart from any request.

use std::net::Ipv4Addr;

use http::HeaderMap;

use super::bindings::Bindings;
use super::rule::Candidates;
use super::{
    Access, AccessRequest, Actions, Caller, Effect, Grant, Methods, Policy, ResourceKind, Rule,
    RuleScope,
};
use crate::document::{Document, FieldPath, FieldSet, Reading, Types, Verdict};
use crate::predicate::{BodyView, RequestView};

impl Policy {
    /// What `/models/` permissions give in one action, less every deny. `now` is in milliseconds.
    pub fn model_access(
        &self,
        caller: &Caller,
        collection: &str,
        action: Actions,
        now: i64,
    ) -> Access {
        let headers = HeaderMap::new();
        let request = AccessRequest {
            http: RequestView {
                method: "",
                path: "",
                raw_query: "",
                query: &[],
                headers: &headers,
                remote_ip: Ipv4Addr::UNSPECIFIED.into(),
                body: BodyView::Absent,
                ignore_case: false,
            },
            actions: action,
            kind: ResourceKind::Documents,
            db: None,
            collection: Some(collection),
            id: None,
            collection_path: "",
            root: "",
            reaches: Actions::empty(),
            write_mode: false,
            ignores_case: false,
            other_spellings: false,
            casts_id: false,
            types: Types::none(),
            casts: None,
            filter: None,
            now,
        };
        let bindings = Bindings {
            caller,
            request: &request,
            mongo: None,
        };
        let mut access = Access::default();
        for rule in self.held_by(caller) {
            let RuleScope::Collection {
                name,
                actions,
                gated,
            } = &rule.scope
            else {
                continue;
            };
            if !actions.contains(action) || name.as_ref().is_some_and(|name| name != collection) {
                continue;
            }
            let grant = rule.resolve(action, true, &bindings);
            match rule.effect {
                Effect::Allow => access.grants.extend(grant.filter(|_| *gated)),
                Effect::Deny => {
                    (access.denies).push(grant.unwrap_or_else(|| Grant::of(rule.fields(action))))
                }
            }
        }
        access
    }

    /// Whether `/routes/` permissions open `path` to a method.
    pub fn opens_route(&self, caller: &Caller, path: &str, method: &str) -> bool {
        let (me, mut allowed) = (caller.id.as_deref(), false);
        for rule in self.held_by(caller) {
            match (&rule.scope, rule.effect) {
                (RuleScope::Route { methods, .. }, _) if !methods.contains(Methods::of(method)) => {
                }
                (RuleScope::Route { path: pattern, .. }, Effect::Deny)
                    if pattern.denies(path, me) =>
                {
                    return false;
                }
                (RuleScope::Route { path: pattern, .. }, Effect::Allow) => {
                    allowed |= pattern.allows(path, me)
                }
                _ => {}
            }
        }
        allowed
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

    /// Whether the caller holds `/roles/ROLE/assign`. A deny holds under both of a role's names.
    pub fn may_assign(&self, caller: &Caller, role: &str) -> bool {
        let paths: Vec<_> = (self.role_names(role).into_iter())
            .map(|name| format!("/roles/{}/assign", name.replace('/', "%2F")))
            .collect();
        let denies = |rule: &&Rule| {
            matches!(&rule.scope, RuleScope::Named { path: pattern, actions }
                if rule.effect == Effect::Deny && actions.intersects(Actions::WRITE) && paths.iter().any(|path| pattern.denies(path, caller.id.as_deref())))
        };
        paths
            .iter()
            .any(|path| self.permits(caller, path, Actions::WRITE))
            && !self.held_by(caller).iter().any(denies)
    }

    fn held_by<'a>(&'a self, caller: &'a Caller) -> Candidates<'a> {
        caller.served_by(self.index.held_by(&caller.principals))
    }
}
