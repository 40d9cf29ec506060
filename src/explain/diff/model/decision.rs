//! One request's decision: `policy/decide.rs` as formulas.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::access::{AccessKey, Granted};
use super::acl::{AclModel, Candidate};
use super::grant::GrantModel;
use super::{AccessModel, ModelRequest, Modeller, Views};
use crate::document::FieldSet;
use crate::explain::diff::logic::{Bit, Circuit};
use crate::explain::diff::paths::Segment;
use crate::policy::{
    Actions, Effect, Methods, PathPattern, PatternSegment, ResourceKind, Rule, RuleScope,
};

pub struct DecisionModel<'a> {
    pub is_allowed: Bit,
    read: AccessModel<'a>,
    create: AccessModel<'a>,
    change: AccessModel<'a>,
    opens_route: Bit,
    /// Whether the ACL rule's predicate limits what the body holds.
    pub tests_body: Bit,
    pub is_write_only: Bit,
    /// Each query parameter, with whether the deciding ACL rule names it.
    pub parameters: BTreeMap<String, Bit>,
}

/// Equal for decisions that are built alike, and so allow the same.
#[derive(PartialEq, Eq, Hash)]
pub struct DecisionKey([Bit; 3], BTreeMap<String, Bit>, [AccessKey; 3]);

type HeldRules<'a, 'r> = &'r [(usize, &'a Rule)];

impl<'a> DecisionModel<'a> {
    fn new(circuit: &'a Circuit) -> Self {
        Self {
            is_allowed: Bit::TRUE,
            read: AccessModel::new(circuit),
            create: AccessModel::new(circuit),
            change: AccessModel::new(circuit),
            opens_route: Bit::FALSE,
            tests_body: Bit::FALSE,
            is_write_only: Bit::FALSE,
            parameters: BTreeMap::new(),
        }
    }

    pub fn key(&self) -> DecisionKey {
        let Self {
            is_allowed,
            read,
            create,
            change,
            opens_route: _,
            tests_body,
            is_write_only,
            parameters,
        } = self;
        DecisionKey(
            [*is_allowed, *tests_body, *is_write_only],
            parameters.clone(),
            [read, create, change].map(AccessModel::key),
        )
    }

    pub fn access(&self, action: Actions) -> &AccessModel<'a> {
        match action {
            Actions::READ => &self.read,
            Actions::CREATE => &self.create,
            _ => &self.change,
        }
    }

    fn access_mut(&mut self, action: Actions) -> &mut AccessModel<'a> {
        match action {
            Actions::READ => &mut self.read,
            Actions::CREATE => &mut self.create,
            _ => &mut self.change,
        }
    }
}

impl<'a> Modeller<'a> {
    pub fn decide(&self, views: &Views, rules: &[usize]) -> DecisionModel<'a> {
        let (circuit, view) = (self.circuit, &views.own);
        let mut rules = self.changes.on(self.side, rules);
        circuit.spend(rules.len());
        rules.retain(|(at, rule)| self.holds(*at, rule) != Bit::FALSE);
        let mut decision = DecisionModel::new(circuit);
        let (own, has_acl_grant) = self.add_acl(&mut decision, views, &rules);
        let route_allow = self.add_paths(&mut decision, view, &rules);
        let is_gate_open = circuit.or(route_allow, self.caller().is_runnable().into());
        self.add_collections(&mut decision, view, &rules, is_gate_open);
        let is_granted = match view.request.kind {
            ResourceKind::Handler => decision.opens_route,
            _ if view.request.actions == Actions::READ => !decision.read.is_empty(),
            _ => !circuit.and(decision.create.is_empty(), decision.change.is_empty()),
        };
        decision.is_allowed = circuit.all([
            decision.is_allowed,
            is_granted,
            !self.route_deny(views, &rules),
        ]);
        if view.request.actions != Actions::READ && decision.is_allowed != Bit::FALSE {
            self.add_response(&mut decision, views, &rules, (&own, has_acl_grant));
        }
        decision
    }

    /// As `Policy::model_access`, or with `only_denies` what a path that may serve any collection gets.
    pub fn model_access(
        &self,
        view: &ModelRequest,
        rules: &[usize],
        only_denies: bool,
    ) -> DecisionModel<'a> {
        let mut rules = self.changes.on(self.side, rules);
        rules.retain(|(_, rule)| {
            rule.effect == Effect::Deny
                || (!only_denies && matches!(rule.scope, RuleScope::Collection { gated: true, .. }))
        });
        let mut decision = DecisionModel::new(self.circuit);
        self.add_collections(&mut decision, view, &rules, Bit::TRUE);
        decision
    }

    /// Whether one of the rules that `is_about` selects allows the path, and none denies it.
    pub fn permits(
        &self,
        rules: &[usize],
        paths: &[Vec<Segment>],
        is_about: impl Fn(&RuleScope) -> bool,
    ) -> Bit {
        let (circuit, rules) = (self.circuit, self.changes.on(self.side, rules));
        let covers = |effect, path: &[Segment]| {
            let own = (rules.iter()).filter(|it| it.1.effect == effect && is_about(&it.1.scope));
            circuit.any(own.filter_map(|(at, rule)| {
                let covers = self.covers(rule.scope.path()?, effect, (path, false), Bit::TRUE);
                Some(circuit.and(self.holds(*at, rule), covers))
            }))
        };
        let any = |effect| circuit.any(paths.iter().map(|path| covers(effect, path)));
        circuit.and(any(Effect::Allow), !any(Effect::Deny))
    }

    fn route_deny(&self, views: &Views, rules: HeldRules) -> Bit {
        let (circuit, view, request) = (self.circuit, &views.own, &views.sent);
        let mut spellings = Methods::of(request.http.method);
        if spellings == Methods::POST && request.actions.contains(Actions::UPDATE) {
            spellings |= Methods::PUT | Methods::PATCH;
        }
        circuit.any(rules.iter().filter_map(|(at, rule)| match &rule.scope {
            RuleScope::Route { path, methods }
                if rule.effect == Effect::Deny && methods.intersects(spellings) =>
            {
                let denies = |place| self.covers(path, Effect::Deny, place, Bit::TRUE);
                let child = circuit.and(
                    request.changes_unnamed_documents().into(),
                    denies((view.collection_segments(), true)),
                );
                Some(circuit.and(
                    self.holds(*at, rule),
                    circuit.or(denies((view.segments, false)), child),
                ))
            }
            _ => None,
        }))
    }

    /// Returns the rule that the request gets, and whether that grants it.
    fn add_acl(
        &self,
        decision: &mut DecisionModel<'a>,
        views: &Views,
        rules: HeldRules<'a, '_>,
    ) -> (AclModel<'a>, Bit) {
        let (circuit, view, request) = (self.circuit, &views.own, &views.own.request);
        let mut own = self.first_in_every_spelling(view, rules);
        if let Some(get) = &views.as_get {
            own = self.or_else(self.first_in_every_spelling(get, rules), own);
        }
        let is = |test: &dyn Fn(&Candidate) -> Bit| {
            circuit.and(
                own.is_matched,
                own.choice
                    .pick(circuit, &|it| it.as_ref().map_or(Bit::FALSE, test)),
            )
        };
        if request.actions.intersects(Actions::WRITE) {
            decision.is_allowed =
                !is(&|it| it.rule.acl().is_some_and(|it| it.replaces_broken).into());
        }
        let is_filtered = !request.is_insert();
        let is_granted = is(&|it| {
            let lacks_flag = self
                .policy()
                .acl_standing(self.caller(), it.rule, request)
                .lacks_flag;
            let resolves = |action| {
                self.resolve((it.at, it.rule), action, is_filtered, view)
                    .resolves
            };
            circuit.all(
                request
                    .actions
                    .iter()
                    .map(resolves)
                    .chain([(!lacks_flag).into()]),
            )
        });
        decision.opens_route = is_granted;
        decision.tests_body = is(&|it| {
            it.rule
                .acl()
                .is_some_and(|it| it.predicate.reads_body())
                .into()
        });
        let mut names = BTreeSet::new();
        (own.choice)
            .for_each(&mut |it| names.extend(it.iter().flat_map(|it| it.rule.parameters())));
        for name in names.into_iter().take_while(|_| !circuit.is_exhausted()) {
            let is_named = is(&|it| it.rule.parameters().any(|it| it == name).into());
            (decision.parameters).insert(name.into_owned(), circuit.and(is_granted, is_named));
        }
        for action in request.actions {
            decision.access_mut(action).grants.push(self.acl_grant(
                &own,
                is_granted,
                (action, is_filtered),
                view,
            ));
        }
        (own, is_granted)
    }

    /// A write's response shows what a GET would.
    fn add_response(
        &self,
        decision: &mut DecisionModel<'a>,
        views: &Views,
        rules: HeldRules<'a, '_>,
        (own, is_granted): (&AclModel, Bit),
    ) {
        let (circuit, view, request) = (self.circuit, &views.own, &views.own.request);
        let cap = own
            .choice
            .map(&|it| it.map_or(FieldSet::all(), |it| it.rule.terms.readable.clone()));
        let mut is_write_only = Bit::TRUE;
        for get in &views.plain_reads {
            let reader = self.first_in_every_spelling(get, rules);
            let applies = circuit.and(is_write_only, reader.is_matched);
            let cap = Some((is_granted, Rc::clone(&cap)));
            decision.read.grants.push(Granted {
                cap,
                ..self.acl_grant(&reader, applies, (Actions::READ, true), get)
            });
            is_write_only = circuit.and(is_write_only, reader.is_unmatched);
        }
        decision.is_write_only = circuit.and(is_granted, is_write_only);
        let is_stored_data = request.kind.has_documents() && request.actions != Actions::CREATE;
        if !is_stored_data {
            let applies = decision.is_write_only;
            decision
                .read
                .grants
                .push(self.acl_grant(own, applies, (Actions::READ, true), view));
        }
    }

    fn acl_grant(
        &self,
        outcome: &AclModel,
        applies: Bit,
        (action, is_filtered): (Actions, bool),
        view: &ModelRequest,
    ) -> Granted {
        let resolve = |it: Candidate| self.resolve((it.at, it.rule), action, is_filtered, view);
        let choice = outcome.choice.map(&|it| it.map(resolve));
        Granted {
            applies,
            choice,
            cap: None,
        }
    }

    /// Returns whether a route permission allows the request.
    fn add_paths(
        &self,
        decision: &mut DecisionModel<'a>,
        view: &ModelRequest,
        rules: HeldRules,
    ) -> Bit {
        let (circuit, request) = (self.circuit, &view.request);
        let (wanted, method) = (
            request.actions | Actions::READ,
            Methods::of(request.http.method),
        );
        let route_allow = circuit.any(rules.iter().filter_map(|(at, rule)| match &rule.scope {
            RuleScope::Route { path, methods }
                if rule.effect == Effect::Allow && methods.contains(method) =>
            {
                let covers = self.covers(
                    path,
                    Effect::Allow,
                    (view.segments, false),
                    self.has_own_id(view),
                );
                Some(circuit.and(self.holds(*at, rule), covers))
            }
            _ => None,
        }));
        let suffices = match request.kind {
            _ if route_allow == Bit::FALSE => Bit::FALSE,
            ResourceKind::Route => route_allow,
            ResourceKind::Management | ResourceKind::Unknown => circuit.and(
                route_allow,
                self.is_unrestricted_everywhere(request.root, wanted),
            ),
            ResourceKind::Documents | ResourceKind::Bulk | ResourceKind::Handler => Bit::FALSE,
        };
        for action in wanted.iter().filter(|_| suffices != Bit::FALSE) {
            decision
                .access_mut(action)
                .add(suffices, Rc::new(GrantModel::of(FieldSet::all())));
        }
        let mut openings = vec![decision.opens_route, route_allow];
        let has_documents = matches!(
            request.kind,
            ResourceKind::Documents | ResourceKind::Bulk | ResourceKind::Handler
        );
        for &(at, rule) in rules {
            let RuleScope::Resource { path, actions } = &rule.scope else {
                continue;
            };
            let covers = |action| {
                circuit.and(
                    self.holds(at, rule),
                    self.capability_covers(path, action, view),
                )
            };
            let opens = circuit.any((request.actions & *actions).iter().map(covers));
            openings.push(opens);
            for action in wanted {
                let own = circuit.and(actions.contains(action).into(), covers(action));
                let applies = circuit.or(
                    own,
                    circuit.and(opens, (action == Actions::READ && !has_documents).into()),
                );
                if applies != Bit::FALSE {
                    decision
                        .access_mut(action)
                        .add(applies, self.resolve((at, rule), action, true, view));
                }
            }
            if wanted.contains(Actions::CREATE) && !rule.terms.stamps.is_empty() {
                let creator = self.resolve((at, rule), Actions::CREATE, false, view);
                let applies = circuit.and(covers(Actions::CREATE), creator.resolves);
                let stamps = creator
                    .stamps
                    .iter()
                    .map(|(stamp, is_set)| (stamp.clone(), circuit.and(applies, *is_set)));
                decision.create.stamps.extend(stamps);
            }
        }
        decision.opens_route = circuit.any(openings);
        route_allow
    }

    /// A user named `count` does not own the count endpoint.
    fn has_own_id(&self, view: &ModelRequest) -> Bit {
        let request = &view.request;
        let is_keyword = request.id.is_none()
            && request.http.path != request.collection_path
            && request.kind != ResourceKind::Handler;
        match view.segments.len().checked_sub(1).filter(|_| is_keyword) {
            Some(last) => !self.is_caller(view.segments, last, false),
            None => Bit::TRUE,
        }
    }

    fn capability_covers(
        &self,
        pattern: &PathPattern,
        action: Actions,
        view: &ModelRequest,
    ) -> Bit {
        let (request, collection) = (&view.request, view.collection_segments());
        if request.kind == ResourceKind::Management || request.changes_unnamed_documents() {
            let covers = self.covers(pattern, Effect::Allow, (collection, false), Bit::TRUE);
            return self.circuit.and(pattern.open_ended.into(), covers);
        }
        if request.id.is_none()
            && request.collection.is_some()
            && pattern.segments.get(collection.len()) == Some(&PatternSegment::Other)
        {
            return Bit::FALSE;
        }
        let makes_child = request.http.method == "POST"
            && request.actions == Actions::CREATE
            && (Actions::CREATE | Actions::READ).contains(action);
        let allows = |with_child| {
            self.covers(
                pattern,
                Effect::Allow,
                (view.segments, with_child),
                self.has_own_id(view),
            )
        };
        self.circuit.or(
            allows(false),
            self.circuit.and(makes_child.into(), allows(true)),
        )
    }

    fn add_collections(
        &self,
        decision: &mut DecisionModel<'a>,
        view: &ModelRequest,
        rules: HeldRules,
        is_gate_open: Bit,
    ) {
        let (circuit, request) = (self.circuit, &view.request);
        let wanted = request.actions | Actions::READ;
        let (grantable, deniable) = match request.kind {
            ResourceKind::Documents | ResourceKind::Bulk => (wanted, wanted),
            ResourceKind::Handler => (Actions::READ, Actions::READ),
            ResourceKind::Management | ResourceKind::Unknown => (Actions::empty(), wanted),
            ResourceKind::Route => return,
        };
        for &(at, rule) in rules {
            let RuleScope::Collection {
                name,
                actions,
                gated,
            } = &rule.scope
            else {
                continue;
            };
            let is_named = name.as_deref().is_none_or(|name| request.is_about(name));
            let (is_held, grant) = (self.holds(at, rule), |action| {
                self.resolve((at, rule), action, true, view)
            });
            match rule.effect {
                Effect::Allow if is_named && !(request.may_be_alias && name.is_some()) => {
                    let applies = circuit.and(is_held, circuit.or(is_gate_open, (!gated).into()));
                    (grantable & *actions)
                        .iter()
                        .for_each(|it| decision.access_mut(it).add(applies, grant(it)));
                }
                Effect::Deny if is_named || view.may_serve_any_collection() => {
                    (deniable & *actions)
                        .iter()
                        .for_each(|it| decision.access_mut(it).denies.push((is_held, grant(it))));
                }
                _ => {}
            }
        }
    }
}
