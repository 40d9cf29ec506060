//! What could make a decision differ between two requests with the same method and path, by callers
//! with the same roles. The access matrix needs it to know how far one sample can be trusted.

use std::collections::BTreeSet;

use super::decide::Evaluator;
use super::{
    AccessRequest, Actions, Caller, PathPattern, PatternSegment, Policy, ResourceKind, Rule,
    RuleScope,
};
use crate::document::Verdict;
use crate::predicate::{PartialResult, RuleInput, segments};

/// A request that stands for all with its method and path.
pub struct RequestKind<'a> {
    pub method: &'a str,
    pub path: &'a str,
    /// Whether the id in the path stands for every id that no rule names.
    pub is_any_id: bool,
    /// Whether the caller's tenant stands for every tenant.
    pub is_any_tenant: bool,
    pub collection_path: &'a str,
    pub collection: Option<&'a str>,
    pub id: Option<&'a str>,
    pub actions: Actions,
    pub kind: ResourceKind,
    pub write_mode: bool,
    pub ignores_case: bool,
}

/// Each thing is named in words, such as "the claim `team`".
#[derive(Debug, Default)]
pub struct Uncertainty {
    /// What decides which rules apply.
    pub choice: BTreeSet<String>,
    /// What the filters and stamps of those rules read. Without it, a rule gives nothing.
    pub values: BTreeSet<String>,
    /// Whether one of those rules has a stamp.
    pub has_stamps: bool,
    /// Whether a rule compares a part of the path with the caller's id.
    pub compares_id: bool,
    /// Whether the caller has no rule that could be about the collection at all.
    pub has_no_rules: bool,
}

const TENANT: &str = "the tenant";

impl Policy {
    pub fn uncertainty(&self, caller: &Caller, kind: &RequestKind<'_>) -> Uncertainty {
        let request = &AccessRequest {
            actions: kind.actions,
            kind: kind.kind,
            collection: kind.collection,
            id: kind.id,
            collection_path: kind.collection_path,
            write_mode: kind.write_mode,
            ignores_case: kind.ignores_case,
            ..AccessRequest::bare(kind.method, kind.path)
        }
        .as_granted();
        let (path, collection) = (kind.collection_path, kind.collection);
        let held = self.index.candidates(&caller.principals, path, collection);
        let rules = match kind.is_any_tenant {
            true => self.acl_order().arrange(caller, held),
            false => self.in_order(caller, held),
        };
        let evaluator = Evaluator::new(self, caller, request, &rules);
        let mut found = Uncertainty {
            has_no_rules: rules.is_empty(),
            ..Uncertainty::default()
        };
        evaluator.add_uncertain_acl(kind.is_any_id, &mut found);
        for rule in &rules {
            evaluator.add_uncertain_rule(rule, kind.is_any_tenant, &mut found);
        }
        match evaluator.route_deny() {
            Some(_) if !found.compares_id => Uncertainty::default(),
            _ => found,
        }
    }

    /// The segments below a collection's path that the caller's rules name.
    pub fn named_below(&self, caller: &Caller, collection_path: &str) -> BTreeSet<String> {
        let rules = (self.index).candidates(&caller.principals, collection_path, None);
        let shapes = rules.iter().flat_map(|rule| match &rule.scope {
            RuleScope::Predicate(entry) => entry.predicate.path_shapes(),
            RuleScope::Route { path, .. } | RuleScope::Resource { path, .. } => {
                vec![path.shape().map(|it| it.map(str::to_owned)).collect()]
            }
            RuleScope::Collection { .. } | RuleScope::Named { .. } => Vec::new(),
        });
        let fits = |shape: &Vec<Option<String>>| {
            (shape.iter().zip(segments(collection_path)))
                .all(|(own, text)| own.as_ref().is_none_or(|it| it.eq_ignore_ascii_case(text)))
        };
        let depth = segments(collection_path).count();
        (shapes.filter(fits))
            .flat_map(|shape| shape.into_iter().skip(depth).flatten())
            .collect()
    }
}

impl Evaluator<'_> {
    /// Every ACL rule counts up to the first that is sure to decide.
    fn add_uncertain_acl(&self, is_any_id: bool, found: &mut Uncertainty) {
        let request = self.request;
        let mut in_any_case = request.http;
        in_any_case.ignore_case = true;
        let mut open = Vec::new();
        for rule in self.rules {
            let Some(entry) = rule.acl() else { continue };
            let bindings = self.bindings(request, rule);
            let varies = |input: &RuleInput| self.varies(input);
            let results = [&request.http, &in_any_case]
                .map(|http| (entry.predicate).reduce_kind(http, &bindings, &varies, is_any_id));
            let may_match = results.iter().any(|result| {
                matches!(
                    result,
                    PartialResult::Open(..) | PartialResult::Settled(Verdict::Yes, _)
                )
            });
            let mut is_sure =
                entry.with_roles_as_text.is_none() && self.skip_reason(entry, request).is_none();
            for result in results {
                is_sure &= matches!(result, PartialResult::Settled(Verdict::Yes, _));
                match result {
                    PartialResult::Settled(..) => {}
                    _ if entry.predicate.tests_only_own_id() => found.compares_id = true,
                    PartialResult::Open(_, inputs) if inputs.is_empty() => {
                        open.push("the document's id".to_owned());
                    }
                    PartialResult::Open(_, inputs) => {
                        open.extend(inputs.iter().map(ToString::to_string))
                    }
                }
            }
            // A rule that lacks a flag grants nothing, and matters only if it stands before one that may.
            if may_match && self.missing_flag(entry, request).is_none() {
                self.add_values(rule, !request.is_insert(), found);
                found.choice.extend(open.drain(..));
            }
            if is_sure {
                return;
            }
        }
    }

    fn add_uncertain_rule(&self, rule: &Rule, is_any_tenant: bool, found: &mut Uncertainty) {
        let request = self.request;
        let applies = match &rule.scope {
            RuleScope::Collection {
                name,
                actions,
                gated,
            } => {
                actions.intersects(request.actions)
                    && request.kind != ResourceKind::Route
                    && name.as_deref().is_none_or(|name| request.is_about(name))
                    && (!gated || self.is_gate_open())
            }
            RuleScope::Resource { path, actions } => {
                let mut wanted = (*actions & request.actions).iter();
                found.compares_id |= actions.intersects(request.actions) && self.is_above(path);
                wanted.any(|action| self.capability_covers(path, action))
            }
            RuleScope::Route { path, .. } => {
                found.compares_id |= self.is_above(path);
                false
            }
            RuleScope::Predicate(_) | RuleScope::Named { .. } => false,
        };
        if applies {
            self.add_values(rule, true, found);
            if is_any_tenant && rule.terms.tenant.is_some() {
                found.choice.insert(TENANT.to_owned());
            }
        }
    }

    /// Whether the pattern compares the caller's id with a segment of the collection's own path,
    /// which no sample varies.
    fn is_above(&self, pattern: &PathPattern) -> bool {
        let pairs = || (pattern.segments.iter()).zip(segments(self.request.collection_path));
        let differs = |(segment, text): (&PatternSegment, &str)| match segment {
            PatternSegment::Literal(own) => !own.eq_ignore_ascii_case(text),
            _ => false,
        };
        self.caller.identity.is_some()
            && !pairs().any(differs)
            && pairs().any(|(it, _)| matches!(it, PatternSegment::Caller | PatternSegment::Other))
    }

    fn add_values(&self, rule: &Rule, filters_writes: bool, found: &mut Uncertainty) {
        let (caller, request) = (self.caller, self.request);
        let variables = rule.variables(request.actions, filters_writes);
        let inputs = variables.into_iter().map(RuleInput::of);
        let varying = inputs.filter(|input| self.varies(input));
        found.values.extend(varying.map(|input| input.to_string()));
        found.has_stamps |= !rule.terms.stamps.is_empty();
        let tenancy = self.policy.tenancy().filter(|_| caller.identity.is_some());
        if tenancy.is_some_and(|it| it.confines_request(caller, request)) {
            found.values.insert(TENANT.to_owned());
        }
    }

    /// Callers with no token are all alike.
    fn varies(&self, input: &RuleInput) -> bool {
        self.caller.identity.is_some() || !matches!(input, RuleInput::Caller | RuleInput::Claim(_))
    }
}
