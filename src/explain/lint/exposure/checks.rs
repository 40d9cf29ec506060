//! Tries sample requests for one rule and one caller, and turns what they show into warnings.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use futures_util::FutureExt;

use crate::config::UpstreamConfig;
use crate::document::Identity;
use crate::explain::lint::{Warning, WarningCode};
use crate::explain::{DescribedRequest, described};
use crate::gateway::{DryRun, Simulator, Stage};
use crate::policy::{
    Access, Actions, Effect, Methods, PathPattern, ResourceKind, Rule, RuleId, RuleScope, fields_of,
};
use crate::predicate::ANY_SEGMENT;

/// One rule, and one caller who holds it.
pub(super) struct RuleCheck<'a> {
    pub simulator: &'a Simulator,
    pub by_id: &'a HashMap<&'a str, Vec<&'a Rule>>,
    pub rule: &'a Rule,
    pub identity: Option<Arc<Identity>>,
}

pub(super) const READS: [&str; 1] = ["GET"];

pub(super) const CHANGES: [&str; 3] = ["PATCH", "PUT", "DELETE"];

const WRITES: [(&str, Methods); 4] = [
    ("POST", Methods::POST),
    ("PUT", Methods::PUT),
    ("PATCH", Methods::PATCH),
    ("DELETE", Methods::DELETE),
];

impl RuleCheck<'_> {
    pub fn cancelled_restriction(&self) -> Option<Warning> {
        let terms = &self.rule.terms;
        let reads = || {
            let restriction = match terms.read_filter {
                Some(_) => "read filter",
                None if terms.readable.is_all() => return None,
                None => "field mask",
            };
            Some((restriction, self.unrestricted_request(&READS)?))
        };
        let changes = || {
            terms.write_filter.as_ref()?;
            Some(("write filter", self.unrestricted_request(&CHANGES)?))
        };
        let (restriction, (request, broader)) = match self.rule.scope {
            // `owner: crud` beside `all: r` is the usual way to say who may write.
            RuleScope::Collection {
                actions,
                gated: false,
                ..
            } if actions.intersects(Actions::UPDATE | Actions::DELETE) => changes(),
            _ => reads().or_else(changes),
        }?;
        let finding = format!(
            "has a {restriction} that `{broader}` cancels: it gives the same callers {request} without it"
        );
        let advice =
            "grants add up, and of ACL rules the first match decides; narrow the broader rule";
        Some(WarningCode::CancelledRestriction.on(self.rule, &finding, advice))
    }

    /// A request for the rule's documents that escapes its restriction, and the rule that allows
    /// this.
    fn unrestricted_request(&self, methods: &[&str]) -> Option<(String, RuleId)> {
        self.requests(methods).into_iter().find_map(|request| {
            let run = self.ask(&request)?;
            let (action, access) = own_access(&run)?;
            let terms = &self.rule.terms;
            let restricted = match (&self.rule.scope, action) {
                (RuleScope::Collection { actions, .. }, _) if !actions.contains(action) => {
                    return None;
                }
                (_, Actions::READ) => &terms.readable,
                _ => &terms.writable,
            };
            let everywhere = fields_of(access.grants.iter().filter(|it| it.documents.is_none()));
            let is_cancelled = match terms.filter(action).is_some() {
                true => !everywhere.is_none() && restricted.minus(&everywhere).is_none(),
                false => everywhere.is_all(),
            };
            let broader = self
                .unfiltered_rule(&run, action)
                .filter(|_| is_cancelled)?;
            Some((request, broader)).filter(|(_, broader)| *broader != self.rule.id)
        })
    }

    pub fn unfiltered_writes(&self) -> Option<Warning> {
        let filter = self.rule.terms.read_filter.as_ref();
        let reads = match self.rule.scope {
            RuleScope::Collection { actions, .. } => actions.contains(Actions::READ),
            _ => true,
        };
        if !reads || !filter?.names_caller() {
            return None;
        }
        let mut collections = self.collections(&READS).into_iter();
        let (request, writer) = collections.find_map(|path| {
            CHANGES.into_iter().find_map(|method| {
                let request = format!("{method} {path}/{ANY_SEGMENT}");
                let run = self.ask(&request)?;
                let (action, _) = own_access(&run).filter(|(_, it)| it.filter().is_none())?;
                Some((request, self.unfiltered_rule(&run, action)?))
            })
        })?;
        let finding = format!(
            "lets callers read only their own documents, but `{writer}` lets them change anyone's, as with {request}"
        );
        let advice = "give the writes the same filter; in an ACL rule, that is `writeFilter`";
        Some(WarningCode::UnfilteredWrites.on(self.rule, &finding, advice))
    }

    /// A custom handler, such as a login, is there to be called without a token.
    pub fn anonymous_write(&self) -> Option<Warning> {
        let requests = |paths: &[String], wanted: Methods| {
            let methods = WRITES.iter().filter(|(_, method)| wanted.contains(*method));
            (methods.flat_map(|(name, _)| paths.iter().map(move |path| format!("{name} {path}"))))
                .collect::<Vec<_>>()
        };
        let methods = WRITES.map(|(name, _)| name);
        let candidates = match &self.rule.scope {
            RuleScope::Predicate(_) => self.matching(&methods),
            RuleScope::Route { path, methods } => requests(&paths(path), *methods),
            RuleScope::Resource { path, .. } => requests(&paths(path), Methods::all()),
            RuleScope::Collection { .. } => self.requests(&methods),
            RuleScope::Named { .. } => return None,
        };
        let request = candidates.into_iter().find(|request| {
            let Some(run) = self.ask(request) else {
                return false;
            };
            let subject = run.route.as_ref().map(|route| route.subject);
            let action = run.granted.as_ref().map(|(actions, _)| *actions);
            let applies = run.rules.contains(&self.rule.id) && action.is_some();
            match self.rule.scope {
                // Its predicate may want a body or a header that this request lacks.
                RuleScope::Predicate(_) => subject.is_some_and(|it| it != ResourceKind::Handler),
                RuleScope::Route { .. } => applies && subject == Some(ResourceKind::Route),
                RuleScope::Resource { actions, .. } | RuleScope::Collection { actions, .. } => {
                    applies && action.is_some_and(|it| it.intersects(actions))
                }
                RuleScope::Named { .. } => false,
            }
        })?;
        Some(WarningCode::AnonymousWrite.on(
            self.rule,
            &format!("lets callers with no token write, as with {request}"),
            "allow only reads, or give it to a role",
        ))
    }

    pub fn collection_drop(&self) -> Option<Warning> {
        let RuleScope::Resource { path, actions } = &self.rule.scope else {
            return None;
        };
        if !actions.contains(Actions::DELETE) || !path.open_ended {
            return None;
        }
        let mut requests = paths(path).into_iter().map(|path| format!("DELETE {path}"));
        let request = requests.find(|request| {
            self.ask(request).is_some_and(|run| {
                run.granted.is_some()
                    && run.rules.contains(&self.rule.id)
                    && (run.route).is_some_and(|route| route.subject == ResourceKind::Management)
            })
        })?;
        Some(WarningCode::CollectionDrop.on(
            self.rule,
            &format!(
                "also allows management requests, such as {request}, which drops all that is there"
            ),
            "end the path in `{any}` to cover only the documents",
        ))
    }

    /// Requests that an ACL rule's predicate may match.
    fn matching(&self, methods: &[&str]) -> Vec<String> {
        let samples = self.rule.acl().map(|entry| entry.predicate.samples());
        (samples.iter().flatten())
            .filter(|sample| methods.contains(&sample.method.as_str()))
            .map(ToString::to_string)
            .collect()
    }

    /// Requests for the rule's collections and for a document in each. Those of an ACL rule have
    /// only the methods that it matches.
    fn requests(&self, methods: &[&str]) -> Vec<String> {
        let mut requests = Vec::new();
        for method in methods {
            for path in self.collections(&[method]) {
                requests.push(format!("{method} {path}"));
                requests.push(format!("{method} {path}/{ANY_SEGMENT}"));
            }
        }
        requests
    }

    /// The public paths of the collections that the rule is about.
    pub fn collections(&self, methods: &[&str]) -> BTreeSet<String> {
        if let RuleScope::Collection { name, .. } = &self.rule.scope {
            return self.paths_of(name.as_deref().unwrap_or(ANY_SEGMENT));
        }
        (self.matching(methods).iter())
            .filter_map(|request| self.ask(request)?.route)
            .filter(|route| route.subject == ResourceKind::Documents)
            .map(|route| route.collection_path)
            .collect()
    }

    /// Where each upstream would have a collection of this name.
    pub fn paths_of(&self, name: &str) -> BTreeSet<String> {
        let path = |upstream: &UpstreamConfig| upstream.public_path(name, ANY_SEGMENT);
        self.simulator.upstreams().map(path).collect()
    }

    pub fn deciding(&self, run: &DryRun) -> impl Iterator<Item = &Rule> {
        let by_id = run.rules.iter().filter_map(|id| self.by_id.get(&**id));
        by_id.flatten().copied()
    }

    /// The broadest of the deciding rules that grant `action` on every document.
    pub fn unfiltered_rule(&self, run: &DryRun, action: Actions) -> Option<RuleId> {
        let granting = self.deciding(run).filter(|rule| {
            let grants = match rule.scope {
                RuleScope::Collection { actions, .. } | RuleScope::Resource { actions, .. } => {
                    actions.contains(action)
                }
                RuleScope::Predicate(_) => true,
                RuleScope::Route { .. } | RuleScope::Named { .. } => false,
            };
            grants && rule.effect == Effect::Allow && rule.terms.filter(action).is_none()
        });
        let broadest = granting.min_by_key(|rule| !rule.terms.readable.is_all())?;
        Some(broadest.id.clone())
    }

    /// With no body to wait for, a decision is ready at once.
    pub fn ask(&self, request: &str) -> Option<DryRun> {
        let (method, uri) = described::request_line(request)?;
        let described = DescribedRequest::new(self.identity.clone(), method, uri);
        described
            .run(self.simulator, Stage::Decision, 0, None)
            .now_or_never()
    }
}

/// What a request that was allowed may do to stored documents.
fn own_access(run: &DryRun) -> Option<(Actions, &Access)> {
    let (actions, decision) = run.granted.as_ref()?;
    let subject = run.route.as_ref()?.subject;
    let wanted = *actions - Actions::CREATE;
    let (action, access) = decision.accesses(*actions).find(|it| it.0 == wanted)?;
    (subject.has_documents() && !access.is_empty()).then_some((action, access))
}

/// A path that the pattern covers, with its ancestors and a child.
fn paths(pattern: &PathPattern) -> Vec<String> {
    let mut path = String::new();
    let mut paths = Vec::new();
    let segments = pattern.shape().map(|it| it.unwrap_or(ANY_SEGMENT));
    for segment in segments.chain([ANY_SEGMENT]) {
        path = format!("{path}/{segment}");
        paths.push(path.clone());
    }
    paths
}
