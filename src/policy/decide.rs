//! The one evaluator: gathers what every model grants and denies for one request.

use super::bindings::Bindings;
use super::{
    Access, Actions, Caller, Effect, Grant, Methods, Pattern, Policy, Question, Rule, RuleId,
    Scope, Subject,
};
use crate::document::{FieldPath, FieldSet};
use crate::predicate::segments;

/// What a caller may do in one request. Each action that the request does not take is empty.
#[derive(Clone, Debug, Default)]
pub struct Decision {
    /// What the response may show, on writes too.
    pub read: Access,
    pub create: Access,
    /// The update or the delete.
    pub change: Access,
    /// Whether an ACL rule allows this write, and none a read of the same path.
    pub is_write_only: bool,
    /// The rules that decided.
    pub rules: Vec<RuleId>,
    /// Whether some rule allows the request by its path, which is all that a handler needs.
    pub(super) opens_route: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Denial {
    /// A rule looks at the body: read it and ask again.
    NeedsBody,
    /// The reason is fit for the client; the rules are for the log.
    Refused {
        reason: &'static str,
        rules: Vec<RuleId>,
    },
}

pub(super) const NO_RULE: &str = "no rule allows this request";

impl Policy {
    pub fn decide(&self, caller: &Caller, question: &Question<'_>) -> Result<Decision, Denial> {
        // Rules about the collection's other documents matter too: to a bulk write, for one.
        let (path, collection) = (question.collection_path, question.collection);
        let candidates = self.index.candidates(&caller.holders, path, collection);
        let case = Case {
            policy: self,
            caller,
            question,
            rules: &self.in_order(caller, candidates),
        };
        if let Some(deny) = case.route_deny() {
            return Err(Denial::Refused {
                reason: NO_RULE,
                rules: vec![deny.id.clone()],
            });
        }

        let question = &question.as_granted();
        let case = Case { question, ..case };

        let mut decision = Decision::default();
        let acl_objection = case.add_acl(&mut decision)?;
        case.add_paths(&mut decision);
        case.add_collections(&mut decision);

        let granted = match question.subject {
            Subject::Handler => decision.opens_route,
            _ if question.actions == Actions::READ => !decision.read.is_empty(),
            _ => !(decision.create.is_empty() && decision.change.is_empty()),
        };
        let objection = if !granted {
            acl_objection.or(Some(NO_RULE))
        } else if !self.is_unlimited_everywhere(caller, question, question.reaches) {
            Some(
                "this request reaches into other collections, which needs unlimited access to all of them",
            )
        } else {
            None
        };
        decision.rules.sort_unstable();
        decision.rules.dedup();
        match objection {
            Some(reason) => Err(Denial::Refused {
                reason,
                rules: decision.rules,
            }),
            None => Ok(decision),
        }
    }

    /// Whether the caller holds a permission such as `/capabilities/network` for all of `actions`.
    pub fn permits(&self, caller: &Caller, path: &str, wanted: Actions) -> bool {
        let me = caller.id.as_deref();
        let mut granted = Actions::empty();
        for rule in caller.served_by(self.index.candidates(&caller.holders, path, None)) {
            let Scope::Named {
                path: pattern,
                actions,
            } = &rule.scope
            else {
                continue;
            };
            match rule.effect {
                Effect::Allow if pattern.allows(path, me) => granted |= *actions,
                Effect::Deny if actions.intersects(wanted) && pattern.denies(path, me) => {
                    return false;
                }
                _ => {}
            }
        }
        granted.contains(wanted)
    }
}

/// One request, with the caller's rules that could match it.
pub(super) struct Case<'a> {
    pub policy: &'a Policy,
    pub caller: &'a Caller,
    pub question: &'a Question<'a>,
    pub rules: &'a [&'a Rule],
}

impl<'a> Case<'a> {
    pub(super) fn route_deny(&self) -> Option<&'a Rule> {
        let Question {
            http,
            actions,
            collection_path,
            ..
        } = self.question;
        let mut spellings = Methods::of(http.method);
        if spellings == Methods::POST && actions.contains(Actions::UPDATE) {
            spellings |= Methods::PUT | Methods::PATCH;
        }
        let me = self.caller.id.as_deref();
        let covers = |path: &Pattern| {
            path.denies(http.path, me)
                || (self.changes_unnamed_documents() && path.denies_some_child(collection_path, me))
        };
        self.rules.iter().copied().find(|rule| {
            matches!(&rule.scope, Scope::Route { path, methods }
                if rule.effect == Effect::Deny && methods.intersects(spellings) && covers(path))
        })
    }

    /// Whether a filter or the body, not the path, says which documents the request changes.
    fn changes_unnamed_documents(&self) -> bool {
        let Question {
            subject,
            actions,
            id,
            ..
        } = self.question;
        *subject == Subject::Bulk
            || (*subject == Subject::Documents && id.is_none() && actions.contains(Actions::UPDATE))
    }

    pub(super) fn route_allow(&self) -> Option<&Rule> {
        self.rules.iter().copied().find(|rule| {
            matches!(&rule.scope, Scope::Route { path, methods }
                if rule.effect == Effect::Allow && methods.contains(Methods::of(self.question.http.method)) && path.allows(self.question.http.path, self.me()))
        })
    }

    /// The caller's id for path patterns. A user named `count` does not own the count endpoint.
    pub(super) fn me(&self) -> Option<&str> {
        let Question {
            http,
            id,
            collection_path,
            subject,
            ..
        } = self.question;
        let is_keyword =
            id.is_none() && http.path != *collection_path && *subject != Subject::Handler;
        self.caller
            .id
            .as_deref()
            .filter(|me| !is_keyword || segments(http.path).last() != Some(me))
    }

    /// Routes and capabilities, which grant by path.
    fn add_paths(&self, decision: &mut Decision) {
        let question = self.question;
        if let Some(route) = self.route_allow() {
            let suffices = match question.subject {
                Subject::Route => true,
                Subject::Management | Subject::Unknown => self.policy.is_unlimited_everywhere(
                    self.caller,
                    question,
                    question.actions | Actions::READ,
                ),
                Subject::Documents | Subject::Bulk | Subject::Handler => false,
            };
            decision.rules.push(route.id.clone());
            decision.opens_route = true;
            if suffices {
                decision.grant_unlimited(question.actions | Actions::READ);
            }
        }
        for rule in self.rules {
            let Scope::Resource { path, actions } = &rule.scope else {
                continue;
            };
            let covered = (question.actions | Actions::READ)
                .intersection(*actions)
                .iter();
            let mut covered: Actions = covered
                .filter(|action| self.capability_covers(path, *action))
                .collect();
            if covered.intersects(question.actions)
                && !matches!(
                    question.subject,
                    Subject::Documents | Subject::Bulk | Subject::Handler
                )
            {
                // Where there are no documents, the response comes with the request.
                covered |= Actions::READ;
            }
            if !covered.is_empty() {
                decision.rules.push(rule.id.clone());
                decision.grant_unlimited(covered);
                decision.opens_route |= covered.intersects(question.actions);
            }
        }
    }

    pub(super) fn capability_covers(&self, pattern: &Pattern, action: Actions) -> bool {
        let Question {
            http,
            collection_path,
            subject,
            actions,
            ..
        } = self.question;
        let makes_child = http.method == "POST"
            && *actions == Actions::CREATE
            && (Actions::CREATE | Actions::READ).contains(action);
        if *subject == Subject::Management || self.changes_unnamed_documents() {
            // Here one path would stand for the whole collection.
            return pattern.allows_all_under(collection_path, self.caller.id.as_deref());
        }
        pattern.allows(http.path, self.me())
            || (makes_child && pattern.allows_new_child(http.path, self.me()))
    }

    /// Model permissions, CRUD groups and collection permissions, which grant by collection.
    fn add_collections(&self, decision: &mut Decision) {
        let question = self.question;
        let (grantable, deniable) = match question.subject {
            Subject::Documents | Subject::Bulk => (
                question.actions | Actions::READ,
                question.actions | Actions::READ,
            ),
            Subject::Handler => (Actions::READ, Actions::READ),
            Subject::Management | Subject::Unknown => {
                (Actions::empty(), question.actions | Actions::READ)
            }
            Subject::Route => return,
        };
        let gate_is_open = self.caller.runnable || self.route_allow().is_some();
        // With no way to tell which documents such a request touches, every deny counts.
        let anywhere = question.subject == Subject::Unknown || question.collection.is_none();
        let held;
        let rules = if anywhere {
            held = self
                .caller
                .served_by(self.policy.index.held_by(&self.caller.holders));
            held.as_slice()
        } else {
            self.rules
        };
        let bindings = Bindings {
            caller: self.caller,
            question,
            mongo: None,
        };
        for rule in rules {
            let Scope::Collection {
                name,
                actions,
                gated,
            } = &rule.scope
            else {
                continue;
            };
            let is_named = |loosely: bool| match (name, question.collection) {
                (Some(name), Some(collection)) => {
                    name == collection || (loosely && name.eq_ignore_ascii_case(collection))
                }
                (name, _) => name.is_none(),
            };
            let applying = match rule.effect {
                Effect::Allow if is_named(question.ignores_case) && (gate_is_open || !gated) => {
                    grantable
                }
                Effect::Deny if anywhere || is_named(question.ignores_case) => deniable,
                _ => continue,
            };
            for action in applying.intersection(*actions) {
                decision.add_collection_rule(rule, action, &bindings);
            }
        }
    }
}

impl Decision {
    /// What the request's own actions are granted, and what its response may show.
    pub fn accesses(&self, actions: Actions) -> impl Iterator<Item = (Actions, &Access)> {
        (actions | Actions::READ).iter().map(|action| match action {
            Actions::READ => (action, &self.read),
            Actions::CREATE => (action, &self.create),
            _ => (action, &self.change),
        })
    }

    pub(super) fn access(&mut self, action: Actions) -> &mut Access {
        match action {
            Actions::READ => &mut self.read,
            Actions::CREATE => &mut self.create,
            _ => &mut self.change,
        }
    }

    fn grant_unlimited(&mut self, actions: Actions) {
        for action in actions {
            self.access(action).grants.push(Grant::of(FieldSet::all()));
        }
    }

    fn add_collection_rule(&mut self, rule: &Rule, action: Actions, bindings: &Bindings<'_>) {
        let grant = rule.resolve(action, true, bindings);
        let id = FieldSet::only([FieldPath::id()]);
        let access = self.access(action);
        match (rule.effect, grant) {
            (Effect::Allow, None) => return,
            (Effect::Allow, Some(grant)) if action == Actions::READ => access.grants.push(Grant {
                fields: grant.fields.union(&id),
                ..grant
            }),
            (Effect::Allow, Some(grant)) => access.grants.push(grant),
            (Effect::Deny, deny) => {
                let mut deny = deny.unwrap_or_else(|| Grant::of(rule.fields(action)));
                if action == Actions::READ && !deny.fields.is_all() {
                    deny.fields = deny.fields.minus(&id);
                }
                access.denies.push(deny);
            }
        }
        self.rules.push(rule.id.clone());
    }
}
