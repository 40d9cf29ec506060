//! Compares the two decisions of each kind of request to each kind of path.

use std::collections::BTreeSet;

use http::{Method, Uri};

use super::Comparison;
use super::aspects::Decisions;
use super::changes::{Both, Side};
use super::model::{OTHER_METHOD, Views};
use super::paths::{self, PathClass, SegmentKind};
use super::report::Aspect;
use super::sample::Situation;
use super::search::{Detail, Findings, Question};
use crate::gateway::RequestReading;
use crate::policy::{AccessRequest, Actions, Effect, Methods, ResourceKind, Rule, RuleScope};

const USUAL_METHODS: [&str; 5] = ["GET", "POST", "PATCH", "PUT", "DELETE"];
const WRITE_METHODS: [&str; 3] = ["POST", "PATCH", "PUT"];
const STEPS_PER_REQUEST: usize = 50;

/// One kind of request.
struct Cell<'a> {
    path: &'a PathClass,
    method: &'a str,
    query: &'a str,
}

impl Comparison<'_> {
    pub(super) fn compare_requests(
        &self,
        paths: &[PathClass],
        more: Side,
        findings: &mut Findings,
    ) {
        let denies = self.changes.select(|it| {
            it.effect == Effect::Deny && matches!(it.scope, RuleScope::Collection { .. })
        });
        let is_touched = |rules: &[usize]| rules.iter().any(|it| self.changes.is_touched(*it));
        // The usual requests come first, and their findings make many of the others needless. What
        // is lost in those others is not worth the time.
        let passes = [
            Detail::Always,
            Detail::UnlessSameAction,
            Detail::UnlessSameResource,
            Detail::UnlessAnyFinding,
        ];
        for pass in passes
            .into_iter()
            .take(if more == Side::New { passes.len() } else { 2 })
        {
            for path in paths
                .iter()
                .filter(|it| is_touched(&it.rules) || is_touched(&it.parent_rules))
            {
                let encoded = paths::encoded(&path.segments);
                for (method, query) in self.requests_to(path, &encoded, pass) {
                    self.circuit.spend(STEPS_PER_REQUEST);
                    if self.circuit.is_exhausted() {
                        return;
                    }
                    let cell = Cell {
                        path,
                        method: &method,
                        query,
                    };
                    let target = if query.is_empty() {
                        encoded.clone()
                    } else {
                        format!("{encoded}?{query}")
                    };
                    // No client can send what does not parse.
                    let Some((method, uri)) = method
                        .parse::<Method>()
                        .ok()
                        .zip(target.parse::<Uri>().ok())
                    else {
                        continue;
                    };
                    self.simulator
                        .new
                        .for_each_reading(&method, &uri, |reading| {
                            if cell.detail(reading.request) == pass {
                                self.compare_reading(&cell, &reading, &denies, more, findings);
                            }
                        });
                }
            }
        }
    }

    /// Each method with a query.
    fn requests_to(
        &self,
        path: &PathClass,
        encoded: &str,
        pass: Detail,
    ) -> Vec<(String, &'static str)> {
        let mut requests = Vec::from_iter(USUAL_METHODS.map(|it| (it.to_owned(), "")));
        if pass == Detail::Always {
            return requests;
        }
        let rules = path
            .rules
            .iter()
            .filter_map(|it| self.changes.rules.get(*it)?.rule.acl());
        let named =
            rules
                .flat_map(|it| it.predicate.methods())
                .chain(["HEAD", "OPTIONS", OTHER_METHOD]);
        let others = BTreeSet::from_iter(
            named
                .filter(|it| !USUAL_METHODS.contains(it))
                .map(str::to_ascii_uppercase),
        );
        requests.extend(others.into_iter().map(|it| (it, "")));
        let upstream = self.simulator.new.0.upstream_for(encoded);
        for query in upstream.map_or(&[][..], |it| it.config.dialect.special_names().write_modes) {
            requests.extend(WRITE_METHODS.map(|it| (it.to_owned(), *query)));
        }
        requests
    }

    fn compare_reading(
        &self,
        cell: &Cell,
        reading: &RequestReading,
        denies: &[usize],
        more: Side,
        findings: &mut Findings,
    ) {
        let (circuit, changes, request, path) =
            (self.circuit, self.changes, reading.request, cell.path);
        let is_below =
            request.changes_unnamed_documents() && request.http.path != request.collection_path;
        let mut rules = if is_below {
            path.parent_rules.to_vec()
        } else {
            path.rules.to_vec()
        };
        circuit.spend(rules.len() * 10);
        let rule = |at: &usize| changes.rules.get(*at).map(|it| it.rule);
        let views = Views::of(request, &path.segments, rules.iter().filter_map(rule));
        let touched = |at: &usize| {
            changes.is_touched(*at) && rule(at).is_some_and(|it| may_apply(it, &views))
        };
        let touched = Vec::from_iter(rules.iter().copied().filter(touched));
        if views.own.may_serve_any_collection() {
            rules.extend(denies);
            rules.sort_unstable();
            rules.dedup();
        }
        let line = format!(
            "{} {}{}{}",
            cell.method,
            paths::pattern(&path.segments),
            if cell.query.is_empty() { "" } else { "?" },
            cell.query
        );
        let mut resource = views.own.collection_segments();
        while let Some((last, above)) = resource
            .split_last()
            .filter(|_| request.collection.is_none() || request.may_be_alias)
            && last.kind == SegmentKind::Any
            && !above.is_empty()
        {
            resource = above;
        }
        let resource = &paths::pattern(resource);
        for subject in changes.subjects_of(&touched, &rules) {
            if circuit.is_exhausted() {
                return;
            }
            let modeller = &*self.modellers.of(subject);
            let decision = Both::of(|side| modeller.get(side).decide(&views, &rules));
            let decisions = Decisions {
                circuit,
                request,
                more: decision.get(more),
                less: decision.get(more.other()),
            };
            for widening in decisions.widenings() {
                let is_minor = matches!(widening.aspect, Aspect::Response | Aspect::Unrestricted);
                let question = Question {
                    modeller,
                    more,
                    formula: widening.formula,
                    wish: widening.wish,
                    action: action_name(request, widening.action),
                    resource,
                    request: Some(&line),
                    aspect: widening.aspect,
                    fields: &widening.fields,
                    detail: cell.detail(request).max(if is_minor {
                        Detail::UnlessSameResource
                    } else {
                        Detail::Always
                    }),
                };
                let situation = Situation {
                    reading,
                    path: &path.segments,
                    query: cell.query,
                    subject,
                    widening: &widening,
                    decisions: &decisions,
                };
                findings.answer(&question, &|model, roles| {
                    self.confirm(&situation, more, model, roles)
                });
            }
        }
    }
}

impl Cell<'_> {
    fn detail(&self, request: &AccessRequest) -> Detail {
        let has = |kind| self.path.segments.iter().any(|it| it.kind == kind);
        let is_usual = USUAL_METHODS.contains(&self.method) && self.query.is_empty();
        match request.kind {
            _ if has(SegmentKind::Unusual) || request.may_be_alias => Detail::UnlessAnyFinding,
            ResourceKind::Unknown if request.collection.is_none() => Detail::UnlessAnyFinding,
            ResourceKind::Unknown => Detail::UnlessSameResource,
            ResourceKind::Route | ResourceKind::Handler if !is_usual => Detail::UnlessSameResource,
            ResourceKind::Bulk | ResourceKind::Route if is_usual => Detail::Always,
            ResourceKind::Documents | ResourceKind::Handler
                if is_usual && !has(SegmentKind::Keyword) =>
            {
                Detail::Always
            }
            _ => Detail::UnlessSameAction,
        }
    }
}

/// A quick test, which spares most requests their formulas.
fn may_apply(rule: &Rule, views: &Views) -> bool {
    let (request, wanted) = (
        &views.own.request,
        views.own.request.actions | Actions::READ,
    );
    match &rule.scope {
        RuleScope::Predicate(_) => views.all().any(|view| view.may_match(rule)),
        RuleScope::Route { methods, .. } => {
            methods.contains(Methods::of(request.http.method)) || views.sent.http.method == "POST"
        }
        RuleScope::Resource { actions, .. } => {
            actions.intersects(wanted) || !rule.terms.stamps.is_empty()
        }
        RuleScope::Collection { actions, .. } => actions.intersects(wanted),
        RuleScope::Named { .. } => false,
    }
}

fn action_name(request: &AccessRequest, action: Actions) -> &'static str {
    match (request.kind, action) {
        (ResourceKind::Management, _) => "manage",
        (ResourceKind::Unknown | ResourceKind::Route | ResourceKind::Handler, _) => "call",
        (ResourceKind::Bulk, Actions::DELETE) => "bulk delete",
        (ResourceKind::Bulk, _) => "bulk update",
        (_, action) => verb(action),
    }
}

pub(super) fn verb(action: Actions) -> &'static str {
    match action {
        Actions::READ => "read",
        Actions::CREATE => "create",
        Actions::UPDATE => "update",
        Actions::DELETE => "delete",
        _ => "write",
    }
}
