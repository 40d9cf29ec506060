//! Whether a caller is unrestricted on every collection: `policy/unrestricted.rs` as a formula.

use super::Modeller;
use super::acl::Candidate;
use crate::document::Verdict;
use crate::explain::diff::logic::Bit;
use crate::explain::diff::paths::{Segment, SegmentKind};
use crate::policy::{Actions, Effect, Methods, PathPattern, Rule, RuleScope};
use crate::predicate::segments;

impl<'a> Modeller<'a> {
    pub fn is_unrestricted_everywhere(&self, root: &str, actions: Actions) -> Bit {
        let is_confined = self
            .circuit
            .and(self.policy().tenancy().is_some().into(), !self.is_exempt());
        if is_confined == Bit::TRUE {
            return Bit::FALSE;
        }
        let each = actions.iter().map(|action| {
            let key = (root.to_owned(), action.bits());
            *self.everywhere.borrow_mut().entry(key).or_insert_with(|| {
                let rules = self.changes.on(self.side, &self.changes.select(|_| true));
                self.circuit.all(
                    action
                        .methods()
                        .iter()
                        .map(|method| self.under_root(&rules, root, action, method)),
                )
            })
        });
        self.circuit.all(each.chain([!is_confined]))
    }

    fn under_root(
        &self,
        rules: &[(usize, &'a Rule)],
        root: &str,
        action: Actions,
        method: &str,
    ) -> Bit {
        let circuit = self.circuit;
        circuit.spend(rules.len());
        let path = Vec::from_iter(segments(root).map(|it| Segment {
            text: it.to_owned(),
            kind: SegmentKind::Named,
        }));
        let covers_all = |pattern: &PathPattern| {
            circuit.and(
                pattern.open_ended.into(),
                self.covers(pattern, Effect::Allow, (&path, false), Bit::TRUE),
            )
        };
        let (mut denies, mut grants, mut gated_grants, mut gates) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let mut candidates = Vec::new();
        for &(at, rule) in rules {
            let (is_free, is_allow) = (rule.is_unrestricted(action), rule.effect == Effect::Allow);
            let held_and = |bit| circuit.and(self.holds(at, rule), bit);
            match &rule.scope {
                RuleScope::Predicate(entry) => match entry.predicate.test_all_under(root, method) {
                    Verdict::No => {}
                    Verdict::Unknown if is_free => {}
                    _ => candidates.push(Candidate {
                        at,
                        rule,
                        matches: is_free.into(),
                        stops: Bit::TRUE,
                    }),
                },
                RuleScope::Route { path, methods } if methods.contains(Methods::of(method)) => {
                    match is_allow {
                        true => gates.push(held_and(covers_all(path))),
                        false => denies.push(held_and(Bit::TRUE)),
                    }
                }
                RuleScope::Resource { path, actions } if actions.contains(action) && is_free => {
                    grants.push(held_and(covers_all(path)))
                }
                RuleScope::Collection {
                    name,
                    actions,
                    gated,
                } if actions.contains(action) => match (is_allow, gated) {
                    (false, _) => denies.push(held_and(Bit::TRUE)),
                    _ if name.is_some() || !is_free => {}
                    (true, true) => gated_grants.push(held_and(Bit::TRUE)),
                    (true, false) => grants.push(held_and(Bit::TRUE)),
                },
                _ => {}
            }
        }
        if candidates.iter().any(|it| it.matches == Bit::TRUE) {
            grants.push(self.in_order(&candidates).matches(circuit));
        }
        gates.push(self.caller().is_runnable().into());
        grants.push(circuit.and(circuit.any(gated_grants), circuit.any(gates)));
        circuit.and(!circuit.any(denies), circuit.any(grants))
    }
}
