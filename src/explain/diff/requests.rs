//! Compares the two decisions of each kind of request to each kind of path.

use std::collections::BTreeSet;

use foldhash::HashSet;
use http::{Method, Uri};

use super::PolicyComparison;
use super::aspects::Decisions;
use super::changes::{Both, Side};
use super::model::{DecisionKey, OTHER_METHOD, Views};
use super::paths::{self, PathClass, SegmentKind};
use super::sample::SampleGoal;
use super::search::{Detail, Findings, GainQuery};
use crate::gateway::RequestReading;
use crate::policy::{AccessRequest, Actions, Methods, ResourceKind, Rule, RuleScope};

const USUAL_METHODS: [&str; 5] = ["GET", "PATCH", "PUT", "POST", "DELETE"];
const WRITE_METHODS: [&str; 3] = ["PATCH", "PUT", "POST"];
const STEPS_PER_REQUEST: usize = 50;

/// One kind of request, in one of its readings.
pub(super) struct RequestCase<'a> {
    path: &'a PathClass,
    method: Method,
    query: &'static str,
    uri: Uri,
    /// Its place among the request's readings.
    reading: usize,
    detail: Detail,
    /// The rules that may give it something else.
    touched: Vec<usize>,
}

/// The decisions that have been compared, with the subject's address and what the request does.
type Compared = HashSet<(usize, String, u8, u8, [DecisionKey; 2])>;

impl PolicyComparison<'_> {
    /// The usual requests come first, as their findings make many of the others needless.
    pub(super) fn request_kinds<'p>(&self, paths: &'p [PathClass]) -> Vec<RequestCase<'p>> {
        let mut kinds = Vec::new();
        for path in paths.iter().take_while(|_| !self.circuit.is_exhausted()) {
            self.circuit
                .spend(path.rules.len() + path.parent_rules.len());
            let [own, above] = [&path.rules, &path.parent_rules].map(|rules| {
                Vec::from_iter(
                    rules
                        .iter()
                        .copied()
                        .filter(|it| self.changes.is_touched(*it)),
                )
            });
            let encoded = paths::encoded(&path.segments);
            for (method, query) in self.requests_to(path, &encoded) {
                self.circuit.spend(STEPS_PER_REQUEST + own.len());
                let target = [encoded.as_str(), query].join("?");
                // No client can send what does not parse.
                let (Ok(method), Ok(uri)) = (
                    method.parse::<Method>(),
                    target.trim_end_matches('?').parse::<Uri>(),
                ) else {
                    continue;
                };
                self.simulator.new.for_each_reading(
                    &method,
                    &uri,
                    |reading, RequestReading { request, .. }| {
                        let views = self.views(request, path);
                        let mut touched = if is_below_collection(request) {
                            above.clone()
                        } else {
                            own.clone()
                        };
                        let applies = |rule| may_apply(rule, &views);
                        touched.retain(|at| self.changes.rule(*at).is_some_and(applies));
                        if !touched.is_empty() {
                            let (method, uri, detail) =
                                (method.clone(), uri.clone(), detail(path, query, request));
                            kinds.push(RequestCase {
                                path,
                                method,
                                query,
                                uri,
                                reading,
                                detail,
                                touched,
                            });
                        }
                    },
                );
            }
        }
        kinds.sort_by_key(|it| it.detail);
        kinds
    }

    pub(super) fn compare_requests(
        &self,
        kinds: &[RequestCase],
        more: Side,
        findings: &mut Findings,
    ) {
        let denies = self.changes.collection_denies();
        let mut compared = Compared::default();
        // What is lost in the unusual requests is not worth the time.
        let is_wanted =
            |it: &&RequestCase| more == Side::New || it.detail <= Detail::UnlessSameAction;
        for kind in kinds
            .iter()
            .filter(is_wanted)
            .take_while(|_| !self.circuit.is_exhausted())
        {
            self.simulator
                .new
                .for_each_reading(&kind.method, &kind.uri, |at, reading| {
                    if at == kind.reading {
                        self.compare_reading(
                            (kind, &reading),
                            &denies,
                            more,
                            &mut compared,
                            findings,
                        );
                    }
                });
        }
    }

    fn views<'v>(&self, request: &AccessRequest<'v>, path: &'v PathClass) -> Views<'v> {
        let rules = path.rules.iter().filter_map(|at| self.changes.rule(*at));
        Views::of(request, &path.segments, rules)
    }

    /// Each method with a query.
    fn requests_to(&self, path: &PathClass, encoded: &str) -> Vec<(String, &'static str)> {
        let mut requests = Vec::from_iter(USUAL_METHODS.map(|it| (it.to_owned(), "")));
        let rules = path
            .rules
            .iter()
            .filter_map(|it| self.changes.rule(*it)?.acl());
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
        (kind, reading): (&RequestCase, &RequestReading),
        denies: &[usize],
        more: Side,
        compared: &mut Compared,
        findings: &mut Findings,
    ) {
        let (circuit, changes, request, path) =
            (self.circuit, self.changes, reading.request, kind.path);
        let mut rules = if is_below_collection(request) {
            path.parent_rules.to_vec()
        } else {
            path.rules.to_vec()
        };
        circuit.spend(rules.len() * 10);
        let views = self.views(request, path);
        if views.own.may_serve_any_collection() {
            rules.extend(denies);
            rules.sort_unstable();
            rules.dedup();
        }
        let line = format!(
            "{} {}{}{}",
            kind.method,
            paths::pattern(&path.segments),
            if kind.query.is_empty() { "" } else { "?" },
            kind.query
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
        for subject in changes.subjects_of(&kind.touched, &rules) {
            if circuit.is_exhausted() {
                return;
            }
            let modeller = &*self.modellers.of(subject);
            let decision = Both::of(|side| modeller.get(side).decide(&views, &rules));
            let keys = Side::BOTH.map(|side| decision.get(side).key());
            let is_same = matches!(&keys, [old, new] if old == new);
            let key = (
                std::ptr::from_ref(subject).addr(),
                resource.clone(),
                request.kind as u8,
                request.actions.bits(),
                keys,
            );
            // A usual request is listed even if another has shown the same.
            if is_same || !(compared.insert(key) || kind.detail == Detail::Always) {
                continue;
            }
            let decisions = Decisions {
                has_id: modeller.get(more).has_id_if_possible(),
                circuit,
                request,
                upstream: reading.upstream,
                more: decision.get(more),
                less: decision.get(more.other()),
            };
            for widening in decisions.widenings() {
                let query = GainQuery {
                    modeller,
                    more,
                    formula: widening.formula,
                    preference: widening.preference,
                    action: action_name(request, widening.action),
                    resource,
                    request: Some(&line),
                    aspect: widening.aspect,
                    fields: &widening.fields,
                    detail: kind.detail.max(if widening.is_minor {
                        Detail::UnlessSameResource
                    } else {
                        Detail::Always
                    }),
                };
                let goal = SampleGoal {
                    reading,
                    path: &path.segments,
                    query: kind.query,
                    subject,
                    widening: &widening,
                    decisions: &decisions,
                };
                findings.answer(&query, &|model, roles| {
                    self.confirm(&goal, more, model, roles)
                });
            }
        }
    }
}

/// Whether it is a bulk write at a path of its own, which the rules on single documents bear on too.
fn is_below_collection(request: &AccessRequest) -> bool {
    request.changes_unnamed_documents() && request.http.path != request.collection_path
}

fn detail(path: &PathClass, query: &str, request: &AccessRequest) -> Detail {
    let has = |kind| path.segments.iter().any(|it| it.kind == kind);
    let is_usual = USUAL_METHODS.contains(&request.http.method) && query.is_empty();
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
