//! Names the few rules that came closest to allowing a refused request, and what failed in each.
//!
//! Anybody can cause a refusal, so only a fixed number of rules is evaluated. The text is the
//! policy's own, with no variable filled in.

use serde_json::Value;

use super::decide::Evaluator;
use super::index::is_candidate;
use super::rule::{Candidates, shortened};
use super::trace::Tracer;
use super::{
    AccessRequest, Actions, Caller, Effect, Methods, Policy, Principal, RowFilter, Rule, RuleId,
    RuleOutcome, RuleScope,
};
use crate::document::{FieldSet, Verdict};
use crate::predicate::BodyView;
use crate::refusal::Breach;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NearMiss {
    pub rule: RuleId,
    /// The part of the rule that stood in the way.
    pub clause: String,
    pub reason: String,
    /// The tenant whose permission it is.
    pub tenant: Option<Box<Value>>,
}

/// The least is the closest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Distance {
    Denies,
    /// It is about this path and method. With the number of its clauses that do not hold.
    SameRequest(usize),
    OtherRole,
    /// It is about this collection or a path in it, but not this action or path.
    OtherRequest(usize),
    /// It grants, but only a part of what the request needs.
    Insufficient,
    Elsewhere,
}

const MAX_EVALUATED: usize = 64;
const MAX_NAMED: usize = 3;

impl Policy {
    /// For a request that [`Policy::decide`] has refused, naming the rules `decided_by`.
    pub fn near_misses(
        &self,
        caller: &Caller,
        request: &AccessRequest<'_>,
        decided_by: &[RuleId],
    ) -> Vec<NearMiss> {
        let own = &self.candidates(caller, request);
        let mut evaluator = Evaluator::new(self, caller, request, own);
        if let Some(deny) = evaluator.route_deny() {
            return vec![NearMiss::new(deny, scope(deny), "it denies this request")];
        }
        let request = &request.as_granted();
        evaluator.request = request;

        let mut rules = self.nearest(&caller.principals, request);
        rules.extend(among(own, decided_by));
        rules.sort_by(|a, b| self.acl_order().compare(a, b));
        rules.dedup_by(|a, b| std::ptr::eq(*a, *b));
        let mut tracer = Tracer::new(&evaluator, None, decided_by, &|_| false);
        let mut winner = None;
        let mut found = Vec::new();
        for rule in self.in_order(caller, rules) {
            let outcome = match rule.acl() {
                Some(entry) => tracer.acl(rule, entry, request, &mut winner),
                None => tracer.other(rule),
            };
            found.extend(evaluator.miss(rule, outcome));
        }
        found.extend(evaluator.for_other_roles());

        found.sort_by_key(|(distance, _)| *distance);
        let has_related = found.first().is_some_and(|it| it.0 != Distance::Elsewhere);
        found.retain(|(distance, _)| !has_related || *distance != Distance::Elsewhere);
        first_few(found.into_iter().map(|(_, miss)| miss))
    }

    /// For a request that the rules `decided_by` allowed, and that one of their restrictions has
    /// refused. With no `breach`, any of them may be the cause.
    pub fn breached(
        &self,
        caller: &Caller,
        (collection_path, collection): (&str, Option<&str>),
        actions: Actions,
        decided_by: &[RuleId],
        breach: Option<&Breach>,
    ) -> Vec<NearMiss> {
        let own = (self.index).candidates(&caller.principals, collection_path, collection);
        let own = caller.of_own_tenant(own);
        let mut rules = Vec::from_iter(among(&own, decided_by));
        rules.sort_by_key(|rule| rule.effect == Effect::Allow);
        let tenancy = (self.tenancy().zip(collection))
            .filter(|(tenancy, collection)| tenancy.confines(caller, collection))
            .filter(|_| matches!(breach, None | Some(Breach::Filter)))
            .map(|(tenancy, collection)| NearMiss {
                rule: "[tenancy]".into(),
                clause: format!("{} is the caller's tenant", tenancy.field_of(collection)),
                reason: reason(breach, Effect::Allow),
                tenant: None,
            });
        let misses = rules.into_iter().flat_map(|rule| {
            let clauses = restrictions(rule, actions, breach).into_iter();
            clauses.map(|clause| NearMiss::new(rule, clause, reason(breach, rule.effect)))
        });
        first_few(misses.chain(tenancy))
    }

    fn nearest<'a>(
        &self,
        principals: impl IntoIterator<Item = &'a Principal>,
        request: &AccessRequest<'_>,
    ) -> Candidates<'_> {
        (self.index).nearest(
            principals,
            request.http.path,
            request.collection,
            MAX_EVALUATED,
        )
    }
}

impl Evaluator<'_> {
    fn miss(&self, rule: &Rule, outcome: RuleOutcome) -> Option<(Distance, NearMiss)> {
        let (path, collection) = (self.request.collection_path, self.request.collection);
        let apart = |misses| match is_candidate(rule, path, collection) {
            true => Distance::OtherRequest(misses),
            false => Distance::Elsewhere,
        };
        let actions = self.request.actions;
        let is_for_action = rule
            .scope
            .actions()
            .is_none_or(|own| own.intersects(actions));
        let (distance, clause, reason) = match (outcome, rule.effect) {
            _ if matches!(rule.scope, RuleScope::Named { .. }) => return None,
            (RuleOutcome::Applies, Effect::Deny) if is_for_action => (
                Distance::Denies,
                scope(rule),
                "it denies this request".into(),
            ),
            (_, Effect::Deny) => return None,
            (RuleOutcome::Fails { clause, is_false }, _) => {
                let (predicate, http) = (&rule.acl()?.predicate, &self.request.http);
                let misses = predicate.misses(http, &self.bindings(self.request, rule));
                let distance = match predicate.test_all_under(http.path, http.method) {
                    Verdict::No => apart(misses),
                    _ => Distance::SameRequest(misses),
                };
                let reason = match is_false {
                    true => "it is false",
                    false => "it needs a value that is missing or ambiguous",
                };
                (distance, clause, reason.into())
            }
            (RuleOutcome::Unrelated(reason), _) => (apart(1), scope(rule), reason),
            _ if !is_for_action => {
                let reason = format!("it does not grant {}", actions.names().join(" or "));
                (apart(0), scope(rule), reason)
            }
            (RuleOutcome::GivesNothing(reason), _) => {
                (Distance::SameRequest(0), scope(rule), reason)
            }
            (RuleOutcome::Outranked(first), _) => {
                let reason = format!("it matches, but `{first}` comes first");
                (Distance::SameRequest(1), scope(rule), reason)
            }
            (RuleOutcome::Applies, _) => {
                let reason = "it applies, but is not enough for this request".into();
                (Distance::Insufficient, scope(rule), reason)
            }
        };
        Some((distance, NearMiss::new(rule, clause, reason)))
    }

    /// The rules that would be about this request if the caller had their role. The body is not read.
    fn for_other_roles(&self) -> impl Iterator<Item = (Distance, NearMiss)> {
        let (policy, caller, mut request) = (self.policy, self.caller, *self.request);
        request.http.body = BodyView::Unread;
        let roles = policy.index.first_roles();
        let lacked = roles.iter().filter(|it| !caller.principals.contains(it));
        let rules = caller.of_own_tenant(policy.nearest(lacked, &request));
        let tracer = Tracer::new(self, None, &[], &|_| false);
        let fits = move |rule: &&Rule| match rule.acl() {
            Some(entry) => {
                (entry.predicate).test(&request.http, &self.bindings(&request, rule)) != Verdict::No
            }
            None => {
                tracer.why_unrelated(rule).is_none()
                    && rule
                        .scope
                        .actions()
                        .is_none_or(|own| own.intersects(request.actions))
            }
        };
        let granting = |rule: &&Rule| rule.effect == Effect::Allow && !caller.holds(rule);
        (rules
            .into_iter()
            .filter(granting)
            .filter(fits)
            .take(MAX_NAMED))
        .map(|rule| {
            let roles = rule.roles().take(8);
            let clause = format!("roles: {}", Vec::from_iter(roles).join(", "));
            let miss = NearMiss::new(rule, clause, "the caller has no such role");
            (Distance::OtherRole, miss)
        })
    }
}

impl NearMiss {
    fn new(rule: &Rule, clause: String, reason: impl Into<String>) -> Self {
        Self {
            rule: rule.id.clone(),
            clause: shortened(clause),
            reason: shortened(reason.into()),
            tenant: rule.terms.tenant.clone(),
        }
    }
}

/// `ids` are sorted.
fn among<'a>(rules: &[&'a Rule], ids: &[RuleId]) -> impl Iterator<Item = &'a Rule> {
    let is_named = |rule: &&Rule| ids.binary_search(&rule.id).is_ok();
    rules.iter().copied().filter(is_named).take(MAX_EVALUATED)
}

/// One record can compile to several rules, which may say the same.
fn first_few(misses: impl Iterator<Item = NearMiss>) -> Vec<NearMiss> {
    let mut named = Vec::new();
    for miss in misses {
        if named.len() < MAX_NAMED && !named.contains(&miss) {
            named.push(miss);
        }
    }
    named
}

/// What a rule is about.
fn scope(rule: &Rule) -> String {
    let verb = match rule.effect {
        Effect::Allow => "allow",
        Effect::Deny => "deny",
    };
    let actions = rule
        .scope
        .actions()
        .map_or(Vec::new(), Actions::names)
        .join(", ");
    match &rule.scope {
        RuleScope::Predicate(entry) => entry.predicate.text().to_owned(),
        RuleScope::Route { path, methods: own } => {
            let methods = Vec::from_iter(own.iter_names().map(|(name, _)| name)).join(", ");
            let methods = if *own == Methods::all() {
                "every method"
            } else {
                &methods
            };
            format!("{verb} {methods} on the route {path}")
        }
        RuleScope::Collection { name: None, .. } => format!("{verb} {actions} on every collection"),
        RuleScope::Collection {
            name: Some(name), ..
        } => format!("{verb} {actions} on the collection {name}"),
        RuleScope::Resource { path, .. } | RuleScope::Named { path, .. } => {
            format!("{verb} {actions} on {path}")
        }
    }
}

/// The rule's restrictions on these actions that can have caused the breach.
fn restrictions(rule: &Rule, actions: Actions, breach: Option<&Breach>) -> Vec<String> {
    let (terms, is_deny, is_acl) = (
        &rule.terms,
        rule.effect == Effect::Deny,
        rule.acl().is_some(),
    );
    let covers = |wanted: Actions| {
        rule.scope
            .actions()
            .is_none_or(|own| own.intersects(wanted))
    };
    let takes = |wanted: Actions| covers(actions & wanted) && actions.intersects(wanted);
    let filter = |name, filter: &Option<Box<RowFilter>>| {
        let name = match (is_acl, is_deny) {
            (true, _) => name,
            (false, true) => "deny filter",
            (false, false) => "filter",
        };
        Some(format!("{name}: {}", filter.as_ref()?.text))
    };
    let fields = |name, fields: &FieldSet| match is_deny {
        true => (!fields.is_none()).then(|| format!("denied fields: {}", fields.in_words())),
        false => (!fields.is_all()).then(|| format!("{name} fields: {}", fields.in_words())),
    };
    // A deny of some fields keeps no document from the caller.
    let selects = |fields: &FieldSet| !is_deny || fields.is_all();
    // An ACL rule's `writeFilter` does not apply to inserts.
    let filtered = match is_acl {
        true => Actions::UPDATE | Actions::DELETE,
        false => !Actions::READ,
    };
    let read_filter = filter("readFilter", &terms.read_filter)
        .filter(|_| takes(Actions::READ) && selects(&terms.readable));
    let write_filter = filter("writeFilter", &terms.write_filter)
        .filter(|_| takes(filtered) && (selects(&terms.writable) || takes(Actions::DELETE)));
    let check = filter("checkFilter", &terms.check_filter).filter(|_| takes(Actions::WRITE));
    let readable = fields("readable", &terms.readable).filter(|_| covers(Actions::READ));
    let writable = fields("writable", &terms.writable).filter(|_| takes(Actions::WRITE));
    let stamps = Vec::from_iter(terms.stamps.iter().map(|it| it.path.as_str())).join(", ");
    let stamps = (takes(Actions::WRITE) && !stamps.is_empty()).then(|| format!("stamps: {stamps}"));
    // The field list is to blame only if it keeps some of the field from the caller.
    let withholds = |fields: &FieldSet, field: &str| {
        let part = field.split('.').fold(fields, |set, key| set.child(key));
        !(if is_deny {
            part.is_none()
        } else {
            part.is_all()
        })
    };
    let clauses = match breach {
        Some(Breach::Filter) if actions == Actions::CREATE => vec![write_filter, check],
        Some(Breach::Filter) => vec![read_filter, write_filter],
        Some(Breach::Check) => vec![check.or(write_filter)],
        Some(Breach::Ownership) => vec![write_filter],
        Some(Breach::Unreadable(it)) => vec![readable.filter(|_| withholds(&terms.readable, it))],
        Some(Breach::Unwritable(it)) => vec![writable.filter(|_| withholds(&terms.writable, it))],
        Some(Breach::Stamp) => vec![stamps],
        None => vec![writable, readable, check, write_filter, read_filter, stamps],
    };
    clauses.into_iter().flatten().collect()
}

fn reason(breach: Option<&Breach>, effect: Effect) -> String {
    match (breach, effect) {
        (Some(Breach::Filter), Effect::Allow) => {
            "the document does not match it, or does not exist"
        }
        (Some(Breach::Filter), Effect::Deny) => "the document may match it",
        (Some(Breach::Check | Breach::Ownership), _) => "the document would fail it once written",
        (Some(Breach::Unreadable(_)), _) => "the request uses a field that it hides",
        (Some(Breach::Unwritable(_)), _) => "the request writes a field that it protects",
        (Some(Breach::Stamp), _) => "the request would disturb one of them",
        (None, _) => "it restricts the request, and may be the cause",
    }
    .to_owned()
}
