//! The one evaluator: gathers what every model grants and denies for one request.

use super::bindings::Bindings;
use super::rule::Candidates;
use super::{
    Access, AccessRequest, Actions, Caller, Effect, Grant, LookupSets, Methods, PathPattern,
    PatternSegment, Policy, ResourceKind, Rule, RuleId, RuleScope,
};
use crate::document::{FieldPath, FieldSet, is_object_id, weight};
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
    /// Whether another id in the path could have been decided otherwise.
    pub rests_on_id: bool,
    /// The same for the ids of a sub-resource's parents.
    pub rests_on_parents: bool,
    /// Whether the answer may have joins, and the caller may read all that they could lead to.
    pub backend_may_join: bool,
    /// The request's query parameters that the deciding ACL rule reads.
    pub parameters: Vec<String>,
    /// The rules that decided.
    pub rules: Vec<RuleId>,
    /// Whether some rule allows the request by its path. A custom handler needs nothing more.
    pub(crate) opens_route: bool,
}

#[derive(Debug)]
pub enum Denial {
    /// A rule looks at the body: read it and ask again.
    NeedsBody,
    /// Settle the lookups of this decision, in which they stand as their names, and ask again.
    NeedsLookups(Box<Decision>),
    /// The reason is fit for the client; the rules are for the log.
    Refused {
        reason: &'static str,
        rules: Vec<RuleId>,
    },
}

pub(super) const NO_RULE: &str = "no rule allows this request";
const NO_TENANT: &str = "the token names no tenant, and this collection is not shared";
const UNDECLARED_PARENT: &str = "no rule allows this request; for a rule on a collection to count \
    below a parent, declare the path in the upstream's `sub_resources`";

impl Policy {
    pub fn decide(&self, caller: &Caller, request: &AccessRequest<'_>) -> Result<Decision, Denial> {
        self.decide_again(&mut None, caller, request)
    }

    /// For a request that is asked about once more for each missing fact. `rules` starts as `None`,
    /// and saves finding the caller's rules each time.
    pub fn decide_again<'a>(
        &'a self,
        rules: &mut Option<Candidates<'a>>,
        caller: &Caller,
        request: &AccessRequest<'_>,
    ) -> Result<Decision, Denial> {
        let rules = rules.get_or_insert_with(|| self.candidates(caller, request));
        let mut evaluator = Evaluator::new(self, caller, request, rules);
        if let Some(deny) = evaluator.route_deny() {
            return Err(Denial::Refused {
                reason: NO_RULE,
                rules: vec![deny.id.clone()],
            });
        }

        let request = &request.as_granted();
        evaluator.request = request;

        let mut decision = Decision {
            rests_on_id: (request.id).is_some_and(|id| evaluator.tells_apart(id, 0)),
            rests_on_parents: (request.parents.iter().skip(1).rev().zip(2..))
                .any(|(id, before)| evaluator.tells_apart(id, before)),
            backend_may_join: request.may_get_joins
                && self.is_unrestricted_everywhere(caller, request, Actions::READ),
            ..Decision::default()
        };
        let acl_reason = evaluator.add_acl(&mut decision)?;
        evaluator.add_paths(&mut decision);
        evaluator.add_collections(&mut decision, evaluator.is_gate_open());
        evaluator.stamp_creator(&mut decision);

        let granted = match request.kind {
            ResourceKind::Handler => decision.opens_route,
            _ if request.actions == Actions::READ => !decision.read.is_empty(),
            _ => !(decision.create.is_empty() && decision.change.is_empty()),
        };
        decision.rules.sort_unstable();
        decision.rules.dedup();
        let reason = if !granted {
            evaluator.unmet_need().or(acl_reason).unwrap_or(NO_RULE)
        } else if !self.is_unrestricted_everywhere(caller, request, request.reaches) {
            "this request reaches into other collections, which needs unrestricted access to all of them"
        } else {
            return decision.once_settled(request.lookups);
        };
        Err(Denial::Refused {
            reason,
            rules: decision.rules,
        })
    }

    /// For a refusal's message: a field of the body that kept a predicate from being decided,
    /// because the backend could store another value than the one sent.
    pub fn undecided_field(
        &self,
        caller: &Caller,
        request: &AccessRequest<'_>,
    ) -> Option<FieldPath> {
        request.casts.filter(|_| request.http.body.is_known())?;
        let (request, rules) = (&request.as_granted(), &self.candidates(caller, request));
        let evaluator = Evaluator::new(self, caller, request, rules);
        let field = rules.iter().find_map(|rule| {
            let predicate = Some(&rule.acl()?.predicate).filter(|it| it.reads_body())?;
            predicate.undecided_field(&request.http, &evaluator.bindings(request, rule))
        })?;
        FieldPath::parse(&field).ok()
    }

    /// The caller's rules that could match, in order. Those about other documents of the collection
    /// are included, as a bulk write reaches them.
    pub(super) fn candidates(
        &self,
        caller: &Caller,
        request: &AccessRequest<'_>,
    ) -> Candidates<'_> {
        let (path, collection) = (request.collection_path, request.collection);
        self.in_order(
            caller,
            self.index.candidates(&caller.principals, path, collection),
        )
    }
}

/// One request, with the caller's rules that could match it.
pub(super) struct Evaluator<'a> {
    pub policy: &'a Policy,
    pub caller: &'a Caller,
    pub request: &'a AccessRequest<'a>,
    pub rules: &'a [&'a Rule],
}

impl<'a> Evaluator<'a> {
    pub(super) fn new(
        policy: &'a Policy,
        caller: &'a Caller,
        request: &'a AccessRequest<'a>,
        rules: &'a [&'a Rule],
    ) -> Self {
        Self {
            policy,
            caller,
            request,
            rules,
        }
    }

    pub(super) fn route_deny(&self) -> Option<&'a Rule> {
        let request = self.request;
        let mut spellings = Methods::of(request.http.method);
        if spellings == Methods::POST && request.actions.contains(Actions::UPDATE) {
            spellings |= Methods::PUT | Methods::PATCH;
        }
        let own_id = self.caller.id.as_deref();
        let covers = |path: &PathPattern| {
            path.denies(request.http.path, own_id)
                || (request.changes_unnamed_documents()
                    && path.denies_some_child(request.collection_path, own_id))
        };
        self.rules.iter().copied().find(|rule| {
            matches!(&rule.scope, RuleScope::Route { path, methods }
                if rule.effect == Effect::Deny && methods.intersects(spellings) && covers(path))
        })
    }

    /// Whether a rule reads the id that stands `before` segments before that of a document. An
    /// ObjectId does not count, as rules cover all its spellings.
    fn tells_apart(&self, id: &str, before: usize) -> bool {
        if is_object_id(id) {
            return false;
        }
        let position = segments(self.request.collection_path)
            .count()
            .saturating_sub(before);
        self.rules.iter().any(|rule| match &rule.scope {
            RuleScope::Predicate(entry) => entry.predicate.reads_segment(position),
            RuleScope::Route { path, .. } | RuleScope::Resource { path, .. } => {
                (path.segments.get(position)).is_some_and(|it| *it != PatternSegment::Any)
            }
            RuleScope::Collection { .. } | RuleScope::Named { .. } => false,
        })
    }

    pub(super) fn route_allow(&self) -> Option<&Rule> {
        self.rules.iter().copied().find(|rule| {
            matches!(&rule.scope, RuleScope::Route { path, methods }
                if rule.effect == Effect::Allow && methods.contains(Methods::of(self.request.http.method)) && path.allows(self.request.http.path, self.own_id()))
        })
    }

    /// The caller's id for path patterns. A user named `count` does not own the count endpoint.
    pub(super) fn own_id(&self) -> Option<&str> {
        let (request, path) = (self.request, self.request.http.path);
        let is_keyword = request.id.is_none()
            && path != request.collection_path
            && request.kind != ResourceKind::Handler;
        let own_id = self.caller.id.as_deref();
        own_id.filter(|own_id| !is_keyword || segments(path).last() != Some(own_id))
    }

    /// Routes and capabilities, which grant by path.
    fn add_paths(&self, decision: &mut Decision) {
        let request = self.request;
        let wanted = request.actions | Actions::READ;
        if let Some(route) = self.route_allow() {
            let suffices = match request.kind {
                ResourceKind::Route => true,
                ResourceKind::Management | ResourceKind::Unknown => self
                    .policy
                    .is_unrestricted_everywhere(self.caller, request, wanted),
                ResourceKind::Documents | ResourceKind::Bulk | ResourceKind::Handler => false,
            };
            decision.rules.push(route.id.clone());
            decision.opens_route = true;
            if suffices {
                decision.grant_unrestricted(wanted);
            }
        }
        for rule in self.rules {
            let RuleScope::Resource { path, actions } = &rule.scope else {
                continue;
            };
            let mut covered: Actions = (wanted & *actions)
                .iter()
                .filter(|action| self.capability_covers(path, *action))
                .collect();
            if covered.intersects(request.actions)
                && !matches!(
                    request.kind,
                    ResourceKind::Documents | ResourceKind::Bulk | ResourceKind::Handler
                )
            {
                // Outside collections, whoever may send the request may also read its response.
                covered |= Actions::READ;
            }
            for action in covered {
                decision.add_rule(rule, action, &self.bindings(request, rule));
            }
            decision.opens_route |= covered.intersects(request.actions);
        }
    }

    /// A capability for one's own documents needs their creator recorded, also where another rule
    /// allows the create.
    fn stamp_creator(&self, decision: &mut Decision) {
        if decision.create.grants.is_empty() {
            return;
        }
        let stamping = self.rules.iter().find(|rule| {
            matches!(&rule.scope, RuleScope::Resource { path, .. }
                if !rule.terms.stamps.is_empty() && self.capability_covers(path, Actions::CREATE))
        });
        let own = stamping.and_then(|rule| {
            rule.resolve(Actions::CREATE, false, &self.bindings(self.request, rule))
        });
        for stamp in own.iter().flat_map(|own| &own.stamps) {
            for grant in &mut decision.create.grants {
                grant
                    .stamps
                    .extend((!grant.stamps.contains(stamp)).then(|| stamp.clone()));
            }
        }
    }

    pub(super) fn capability_covers(&self, pattern: &PathPattern, action: Actions) -> bool {
        let (request, path) = (self.request, self.request.http.path);
        let makes_child = request.http.method == "POST"
            && request.actions == Actions::CREATE
            && (Actions::CREATE | Actions::READ).contains(action);
        if request.kind == ResourceKind::Management || request.changes_unnamed_documents() {
            // Such a request can reach the whole collection, so the capability must cover all of
            // it.
            return pattern.allows_all_under(request.collection_path, self.caller.id.as_deref());
        }
        // A keyword such as `count` is not somebody else's id, and it reaches the caller's document.
        let position = segments(request.collection_path).count();
        if request.id.is_none()
            && request.collection.is_some()
            && pattern.segments.get(position) == Some(&PatternSegment::Other)
        {
            return false;
        }
        pattern.allows(path, self.own_id())
            || (makes_child && pattern.allows_new_child(path, self.own_id()))
    }

    /// Whether `/models/` permissions count: they need a `/routes/` one, unless a runnable asks.
    pub(super) fn is_gate_open(&self) -> bool {
        self.caller.runnable || self.route_allow().is_some()
    }

    /// What keeps every rule from granting the request, whatever it says.
    fn unmet_need(&self) -> Option<&'static str> {
        let (caller, request) = (self.caller, self.request);
        let names_collection = |rule: &&Rule| matches!(&rule.scope, RuleScope::Collection { name: Some(name), .. } if request.is_about(name));
        let is_confined =
            (self.policy.tenancy()).is_some_and(|it| it.confines_request(caller, request));
        if is_confined && caller.tenant().is_none() {
            return Some(NO_TENANT);
        }
        (request.may_be_alias && self.rules.iter().any(names_collection))
            .then_some(UNDECLARED_PARENT)
    }

    pub(super) fn bindings<'b>(
        &'b self,
        request: &'b AccessRequest<'b>,
        rule: &'b Rule,
    ) -> Bindings<'b> {
        Bindings {
            caller: self.caller,
            request,
            policy: self.policy,
            rule,
        }
    }

    /// Model permissions, CRUD groups and collection permissions, which grant by collection.
    pub(super) fn add_collections(&self, decision: &mut Decision, is_gate_open: bool) {
        let request = self.request;
        let wanted = request.actions | Actions::READ;
        let (grantable, deniable) = match request.kind {
            ResourceKind::Documents | ResourceKind::Bulk => (wanted, wanted),
            ResourceKind::Handler => (Actions::READ, Actions::READ),
            ResourceKind::Management | ResourceKind::Unknown => (Actions::empty(), wanted),
            ResourceKind::Route => return,
        };

        // With no way to tell which documents such a request touches, every deny counts.
        let anywhere = request.kind == ResourceKind::Unknown
            || request.collection.is_none()
            || request.may_be_alias;
        let held;
        let rules = if anywhere {
            held = self
                .caller
                .of_own_tenant(self.policy.index.held_by(&self.caller.principals));
            held.as_slice()
        } else {
            self.rules
        };
        for rule in rules {
            let RuleScope::Collection {
                name,
                actions,
                gated,
            } = &rule.scope
            else {
                continue;
            };
            let is_named = name
                .as_deref()
                .is_none_or(|name| self.request.is_about(name));
            let applying = match rule.effect {
                Effect::Allow if request.may_be_alias && name.is_some() => continue,
                Effect::Allow if is_named && (is_gate_open || !gated) => grantable,
                Effect::Deny if anywhere || is_named => deniable,
                _ => continue,
            };
            for action in applying.intersection(*actions) {
                decision.add_rule(rule, action, &self.bindings(request, rule));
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

    fn once_settled(mut self, sets: Option<&LookupSets>) -> Result<Self, Denial> {
        for access in [&mut self.read, &mut self.create, &mut self.change] {
            access.drop_needless_lookups();
        }
        match sets.is_some_and(|sets| self.lookup_names().any(|name| !sets.has(name))) {
            true => Err(Denial::NeedsLookups(self.into())),
            false => Ok(self),
        }
    }

    /// Roughly how much memory its filters and stamps take.
    pub fn weight(&self) -> usize {
        let accesses = [&self.read, &self.create, &self.change].into_iter();
        let grants = accesses.flat_map(|access| access.grants.iter().chain(&access.denies));
        let values = grants.flat_map(|grant| {
            let filters = grant.conditions().map(|filter| filter.json());
            filters.chain(grant.stamps.iter().map(|stamp| &stamp.value))
        });
        values.map(weight).sum()
    }

    pub(super) fn access(&mut self, action: Actions) -> &mut Access {
        match action {
            Actions::READ => &mut self.read,
            Actions::CREATE => &mut self.create,
            _ => &mut self.change,
        }
    }

    fn grant_unrestricted(&mut self, actions: Actions) {
        for action in actions {
            self.access(action).grants.push(Grant::of(FieldSet::all()));
        }
    }

    fn add_rule(&mut self, rule: &Rule, action: Actions, bindings: &Bindings<'_>) {
        let grant = rule.resolve(action, true, bindings);
        let id = FieldSet::only([bindings.request.id_field.clone()]);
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
