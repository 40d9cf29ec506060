//! Explains why each of a caller's rules did or did not apply to one request.
//!
//! Nothing is decided here. [`Policy::decide`] names the rules that applied, and this file finds
//! the reasons why the others did not.

use std::collections::BTreeSet;

use super::bindings::Bindings;
use super::decide::Evaluator;
use super::{
    AccessRequest, AclEntry, Actions, Caller, Effect, Methods, Policy, Rule, RuleId, RuleScope,
};
use crate::document::{Template, Variable, Variables, Verdict};
use crate::predicate::{PartialResult, Predicate, RequestView, RuleInput};

#[derive(Debug, Default)]
pub struct Trace {
    /// The caller's rules; ACL rules in the order in which they are tried.
    pub rules: Vec<TracedRule>,
    /// The withheld inputs that the decision could depend on, each with the rule that reads it.
    pub needs: BTreeSet<(RuleId, RuleInput)>,
}

#[derive(Debug)]
pub struct TracedRule {
    pub id: RuleId,
    pub effect: Effect,
    pub priority: Option<i64>,
    pub outcome: RuleOutcome,
}

#[derive(Debug, PartialEq, Eq)]
pub enum RuleOutcome {
    Applies,
    /// It is about this request, but yields no grant.
    GivesNothing(String),
    /// It matches, but this other rule matched first.
    Outranked(RuleId),
    /// A clause of its predicate is false, or else could not be tested.
    Fails {
        clause: String,
        is_false: bool,
    },
    /// It is about other requests.
    Unrelated(String),
}

pub(super) struct Tracer<'a> {
    evaluator: &'a Evaluator<'a>,
    /// The route permissions that the evaluator found.
    route_allow: Option<&'a Rule>,
    route_deny: Option<&'a Rule>,
    decided_by: &'a [RuleId],
    is_withheld: &'a dyn Fn(&RuleInput) -> bool,
    needs: BTreeSet<(RuleId, RuleInput)>,
}

impl Policy {
    /// `decided_by` are the rules that [`Policy::decide`] named for the same request.
    pub fn trace(
        &self,
        caller: &Caller,
        request: &AccessRequest<'_>,
        decided_by: &[RuleId],
        is_withheld: &dyn Fn(&RuleInput) -> bool,
    ) -> Trace {
        let own_rules = &self.in_order(caller, self.index.held_by(&caller.principals));
        let mut evaluator = Evaluator::new(self, caller, request, own_rules);
        let route_deny = evaluator.route_deny();
        let request = &request.as_granted();
        evaluator.request = request;
        let mut tracer = Tracer::new(&evaluator, route_deny, decided_by, is_withheld);
        let (mut rules, mut winner) = (Vec::<TracedRule>::new(), None);
        let asked = tracer.acl_request();
        let held = self.index.held_by(&caller.principals);
        for rule in self.acl_order().arrange(caller, held) {
            let (priority, outcome) = match &rule.scope {
                RuleScope::Predicate(entry) => {
                    (entry.priority, tracer.acl(rule, entry, &asked, &mut winner))
                }
                _ => (None, tracer.other(rule)),
            };
            let considered = TracedRule {
                id: rule.id.clone(),
                effect: rule.effect,
                priority,
                outcome,
            };
            // One record can compile to several rules. Report the one that concerns this request.
            match rules.last_mut().filter(|last| last.id == rule.id) {
                Some(last) if !matches!(considered.outcome, RuleOutcome::Unrelated(_)) => {
                    *last = considered
                }
                Some(_) => {}
                None => rules.push(considered),
            }
        }
        if request.actions != Actions::READ {
            tracer.note_needs_of_reader();
        }
        if tracer.route_deny.is_some() {
            tracer.needs.clear();
        }
        Trace {
            rules,
            needs: tracer.needs,
        }
    }
}

impl<'a> Tracer<'a> {
    pub(super) fn new(
        evaluator: &'a Evaluator<'a>,
        route_deny: Option<&'a Rule>,
        decided_by: &'a [RuleId],
        is_withheld: &'a dyn Fn(&RuleInput) -> bool,
    ) -> Self {
        Self {
            evaluator,
            route_allow: evaluator.route_allow(),
            route_deny,
            decided_by,
            is_withheld,
            needs: BTreeSet::new(),
        }
    }

    /// HEAD is decided by GET's rule, if there is one.
    fn acl_request(&mut self) -> AccessRequest<'a> {
        let request = *self.evaluator.request;
        let mut get = request;
        get.http.method = "GET";
        match request.http.method == "HEAD" && self.has_acl_match(&get) {
            true => get,
            false => request,
        }
    }

    /// What a write's response shows depends on the rule that a GET would match.
    fn note_needs_of_reader(&mut self) {
        let (request, is_withheld) = (*self.evaluator.request, self.is_withheld);
        let is_still_withheld = |input: &RuleInput| {
            matches!(
                input,
                RuleInput::Claim(_) | RuleInput::Header(_) | RuleInput::Cookie(_)
            ) && is_withheld(input)
        };
        let mut reader = Tracer {
            decided_by: &[],
            is_withheld: &is_still_withheld,
            needs: BTreeSet::new(),
            ..*self
        };
        let _found = request.plain_reads().any(|get| reader.has_acl_match(&get));
        // A refused write shows nothing.
        if !self.decided_by.is_empty() {
            self.needs.append(&mut reader.needs);
        }
    }

    fn has_acl_match(&mut self, request: &AccessRequest<'_>) -> bool {
        let mut winner = None;
        for rule in self.evaluator.rules {
            if let (RuleScope::Predicate(entry), None) = (&rule.scope, &winner) {
                self.acl(rule, entry, request, &mut winner);
            }
        }
        winner.is_some()
    }

    pub(super) fn acl(
        &mut self,
        rule: &Rule,
        entry: &AclEntry,
        request: &AccessRequest<'_>,
        winner: &mut Option<RuleId>,
    ) -> RuleOutcome {
        let bindings = self.evaluator.bindings(request, rule);
        let is_withheld = self.is_withheld;
        let reduce =
            |predicate: &Predicate| predicate.reduce(&request.http, &bindings, is_withheld);
        let holds =
            |result: &PartialResult| matches!(result, PartialResult::Settled(Verdict::Yes, _));
        let mut result = reduce(&entry.predicate);
        match entry.with_roles_as_text.as_deref().map(reduce) {
            Some(as_text) if holds(&as_text) && self.decided_by.contains(&rule.id) => {
                result = as_text;
            }
            Some(as_text)
                if holds(&result) && !holds(&as_text) && !self.decided_by.contains(&rule.id) =>
            {
                let reason = "it matches only if `@roles` is a variable; set `roles_variable`";
                return RuleOutcome::GivesNothing(reason.to_owned());
            }
            _ => {}
        }
        if let Some(flag) = self.evaluator.skip_reason(entry, request)
            && !matches!(result, PartialResult::Settled(Verdict::No, _))
        {
            let reason = format!("{flag} by its `mongo` options, so it is passed over");
            return RuleOutcome::GivesNothing(reason);
        }
        match (result, &*winner) {
            (PartialResult::Settled(Verdict::Yes, _), Some(winner)) => {
                RuleOutcome::Outranked(winner.clone())
            }
            (PartialResult::Settled(Verdict::Yes, _), None) => {
                *winner = Some(rule.id.clone());

                let variables = rule.variables(request.actions, !request.is_insert());
                let missing = missing(&variables, &bindings);
                self.note_variables(rule, &variables);
                let refusal_reason = self.evaluator.missing_flag(entry, request);
                self.applies_or(rule, || {
                    RuleOutcome::GivesNothing(match (self.route_deny, refusal_reason, missing) {
                        (Some(deny), ..) => format!("`{}` denies the route", deny.id),
                        (_, Some(flag), _) => format!("{flag} by its `mongo` options"),
                        (.., Some(missing)) => missing,
                        _ => "the request is refused all the same".to_owned(),
                    })
                })
            }
            (PartialResult::Settled(verdict, clause), _) => RuleOutcome::Fails {
                clause,
                is_false: verdict == Verdict::No,
            },
            (PartialResult::Open(clauses, inputs), winner) => {
                if winner.is_none() {
                    self.note(rule, inputs);
                }
                RuleOutcome::Fails {
                    clause: Vec::from_iter(clauses).join(" and "),
                    is_false: false,
                }
            }
        }
    }

    pub(super) fn other(&mut self, rule: &Rule) -> RuleOutcome {
        let request = self.evaluator.request;
        if (rule.terms.tenant.as_deref())
            .is_some_and(|it| self.evaluator.caller.tenant() != Some(it))
        {
            return RuleOutcome::Unrelated("it serves another tenant".to_owned());
        }
        let unrelated = self.why_unrelated(rule);
        let variables = rule.variables(request.actions | Actions::READ, true);
        let applied = self.decided_by.contains(&rule.id);
        let is_gated = rule.effect == Effect::Allow
            && matches!(rule.scope, RuleScope::Collection { gated: true, .. })
            && !self.evaluator.caller.runnable
            && self.route_allow.is_none();
        if applied || (unrelated.is_none() && !is_gated) {
            self.note_variables(rule, &variables);
        }
        self.applies_or(rule, || match (unrelated, self.route_deny) {
            (Some(reason), _) => RuleOutcome::Unrelated(reason),
            (None, Some(deny)) => {
                RuleOutcome::GivesNothing(format!("`{}` denies the route", deny.id))
            }
            _ if is_gated => {
                RuleOutcome::GivesNothing("no `/routes/` permission opens the route".into())
            }
            _ => match self.route_allow {
                Some(first) if matches!(rule.scope, RuleScope::Route { .. }) => {
                    RuleOutcome::Outranked(first.id.clone())
                }
                _ => RuleOutcome::GivesNothing(
                    missing(&variables, &self.evaluator.bindings(request, rule))
                        .unwrap_or_else(|| "it cannot grant this kind of request".to_owned()),
                ),
            },
        })
    }

    pub(super) fn why_unrelated(&self, rule: &Rule) -> Option<String> {
        let request = self.evaluator.request;
        let RequestView { method, path, .. } = request.http;
        let other_actions = |actions: Actions| {
            (!actions.intersects(request.actions | Actions::READ))
                .then(|| format!("it is only about {}", actions.names().join(" and ")))
        };
        let other_path = |fits: bool, pattern| (!fits).then(|| format!("its path is {pattern}"));
        match &rule.scope {
            RuleScope::Route { path: own, methods } => {
                let fits = match rule.effect {
                    Effect::Allow => own.allows(path, self.evaluator.own_id()),
                    Effect::Deny => own.denies(path, self.evaluator.caller.id.as_deref()),
                };
                other_path(fits, own).or_else(|| {
                    (!methods.contains(Methods::of(method)))
                        .then(|| format!("it is not about {method}"))
                })
            }
            RuleScope::Resource { path, actions } => other_actions(*actions).or_else(|| {
                let mut wanted = (*actions & (request.actions | Actions::READ)).iter();
                other_path(
                    wanted.any(|it| self.evaluator.capability_covers(path, it)),
                    path,
                )
            }),
            RuleScope::Collection { name, actions, .. } => {
                (name.as_ref().filter(|name| !request.is_about(name)))
                    .map(|name| format!("it is about the collection `{name}`"))
                    .or_else(|| other_actions(*actions))
            }
            RuleScope::Named { path, .. } => Some(format!("it is the permission {path}")),
            RuleScope::Predicate(_) => None,
        }
    }

    fn applies_or(&self, rule: &Rule, otherwise: impl FnOnce() -> RuleOutcome) -> RuleOutcome {
        match self.decided_by.contains(&rule.id) {
            true => RuleOutcome::Applies,
            false => otherwise(),
        }
    }

    fn note_variables(&mut self, rule: &Rule, variables: &[&Variable]) {
        let inputs = variables.iter().map(|variable| RuleInput::of(variable));
        self.note(rule, inputs.filter(self.is_withheld));
    }

    fn note(&mut self, rule: &Rule, inputs: impl IntoIterator<Item = RuleInput>) {
        let named = |input| (rule.id.clone(), input);
        self.needs.extend(inputs.into_iter().map(named));
    }
}

fn missing(variables: &[&Variable], bindings: &Bindings<'_>) -> Option<String> {
    let absent = (variables.iter()).find(|variable| bindings.get(variable).is_none())?;
    let name = match absent {
        Variable::UserId => "the caller's id".to_owned(),
        Variable::Tenant => "the caller's tenant".to_owned(),
        Variable::User(Some(path)) => format!("the claim `{path}`"),
        Variable::Body(Some(path)) => format!("`{path}` in the body"),
        other => RuleInput::of(other).to_string(),
    };
    Some(format!("it needs {name}, which is missing"))
}

impl Rule {
    /// What its filters and stamps read in these actions.
    pub(super) fn variables(&self, actions: Actions, filters_writes: bool) -> Vec<&Variable> {
        let actions = match self.scope {
            RuleScope::Collection { actions: own, .. } => actions & own,
            _ => actions,
        };
        let terms = &self.terms;
        let filters = [
            (&terms.read_filter, actions.contains(Actions::READ)),
            (
                &terms.write_filter,
                filters_writes && actions.intersects(!Actions::READ),
            ),
            (&terms.check_filter, actions.intersects(Actions::WRITE)),
        ];
        let stamps = (terms.stamps.iter().map(|stamp| &stamp.value))
            .filter(|_| actions.intersects(Actions::WRITE));
        (filters.into_iter().filter(|(_, is_used)| *is_used))
            .filter_map(|(filter, _)| Some(&filter.as_ref()?.whole))
            .chain(stamps)
            .flat_map(Template::variables)
            .collect()
    }
}
