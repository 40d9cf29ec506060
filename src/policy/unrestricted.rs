//! Whether a caller is unrestricted on every collection. Requests that can reach other collections,
//! such as joins, need that. When in doubt, the answer is no.

use super::{AccessRequest, Actions, Caller, Effect, Methods, Policy, Rule, RuleScope};
use crate::document::Verdict;

impl Policy {
    pub(super) fn is_unrestricted_everywhere(
        &self,
        caller: &Caller,
        request: &AccessRequest<'_>,
        actions: Actions,
    ) -> bool {
        if actions.is_empty() {
            return true;
        }
        if self.tenancy().is_some_and(|it| !it.exempts(caller)) {
            return false;
        }
        let rules = self.in_order(caller, self.index.held_by(&caller.principals));
        actions.iter().all(|action| {
            action.methods().iter().all(|method| {
                ActionUnderRoot {
                    rules: &rules,
                    caller,
                    root: request.root,
                    action,
                    method,
                }
                .is_unrestricted()
            })
        })
    }
}

/// One action on everything under `root`.
struct ActionUnderRoot<'a> {
    rules: &'a [&'a Rule],
    caller: &'a Caller,
    root: &'a str,
    action: Actions,
    method: &'a str,
}

impl ActionUnderRoot<'_> {
    fn is_unrestricted(&self) -> bool {
        !self.rules.iter().any(|rule| self.is_denied_by(rule))
            && (self.by_acl() || self.rules.iter().any(|rule| self.is_granted_by(rule)))
    }

    fn is_denied_by(&self, rule: &Rule) -> bool {
        rule.effect == Effect::Deny
            && match &rule.scope {
                RuleScope::Route { methods, .. } => methods.contains(Methods::of(self.method)),
                RuleScope::Collection { actions, .. } => actions.contains(self.action),
                _ => false,
            }
    }

    /// Some rule must match every such request, and no rule that could match first may have a
    /// restriction.
    fn by_acl(&self) -> bool {
        for rule in self.rules {
            let Some(entry) = rule.acl() else { continue };
            match entry.predicate.test_all_under(self.root, self.method) {
                Verdict::No => {}
                _ if !rule.is_unrestricted(self.action) => return false,
                Verdict::Yes => return true,
                Verdict::Unknown => {}
            }
        }
        false
    }

    fn is_granted_by(&self, rule: &Rule) -> bool {
        rule.effect == Effect::Allow
            && match &rule.scope {
                RuleScope::Resource { path, actions } => {
                    actions.contains(self.action)
                        && rule.is_unrestricted(self.action)
                        && path.allows_all_under(self.root, self.caller.id.as_deref())
                }
                RuleScope::Collection {
                    name: None,
                    actions,
                    gated,
                } => {
                    actions.contains(self.action)
                        && rule.is_unrestricted(self.action)
                        && (!gated || self.gate_is_open())
                }
                _ => false,
            }
    }

    fn gate_is_open(&self) -> bool {
        self.caller.runnable
            || self.rules.iter().any(|rule| {
                matches!(&rule.scope, RuleScope::Route { path, methods }
                    if rule.effect == Effect::Allow && methods.contains(Methods::of(self.method)) && path.allows_all_under(self.root, self.caller.id.as_deref()))
            })
    }
}

impl Rule {
    /// Whether it covers every document and field in one action, and sets none.
    pub fn is_unrestricted(&self, action: Actions) -> bool {
        let terms = &self.terms;
        self.fields(action).is_all()
            && terms.tenant.is_none()
            && match action {
                Actions::READ => terms.read_filter.is_none(),
                _ => {
                    terms.write_filter.is_none()
                        && terms.check_filter.is_none()
                        && terms.stamps.is_empty()
                }
            }
    }
}
