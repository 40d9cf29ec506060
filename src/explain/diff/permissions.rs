//! Compares what is decided apart from any one path: the permissions that a sandbox or the admin API
//! asks about, and what counts in every collection.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Value, json};
use smol_str::SmolStr;

use super::PolicyComparison;

use super::changes::{Both, Side, Subject};
use super::logic::{Bit, Model};
use super::model::{ModelRequest, Modeller, field_classes};
use super::paths::{self, PathTree, Segment, SegmentKind};
use super::report::{Evidence, Finding};
use super::requests::verb;
use super::sample::Sampler;
use super::search::{Detail, Findings, GainQuery};
use crate::document::{FieldSet, Reading};
use crate::explain::explanation::word;
use crate::policy::{
    AccessRequest, Actions, Caller, Effect, Methods, Policy, ResourceKind, Rule, RuleScope,
};
use crate::predicate::ValueSource;

/// One thing that is asked of the policy, with no request.
struct Permission<'a> {
    action: &'static str,
    path: &'a [Segment],
    /// Goes before the path.
    namespace: &'static str,
    detail: Detail,
}

impl<'a> PolicyComparison<'a> {
    pub(super) fn compare_permissions(&self, more: Side, findings: &mut Findings) {
        self.compare_named(more, findings);
        self.compare_routes(more, findings);
        if more == Side::New {
            self.compare_models(findings);
            self.compare_everywhere(findings);
        }
    }

    /// Such as `/capabilities/network` and `/roles/ROLE/assign`.
    fn compare_named(&self, more: Side, findings: &mut Findings) {
        let (circuit, changes) = (self.circuit, self.changes);
        let rules = changes.select(|it| matches!(it.scope, RuleScope::Named { .. }));
        let mut tree = self.tree_of(&rules);
        tree.add([Some("roles"), None, Some("assign")], None, false);
        tree.add([Some("capabilities"), None], None, false);
        let roles = (changes.policy.old.roles().iter()).chain(changes.policy.new.roles());
        // A rule on either of a role's names counts for both.
        for name in roles
            .filter_map(|it| Some([&it.id, it.title.as_ref()?]))
            .flatten()
        {
            tree.add([Some("roles"), Some(name), Some("assign")], None, false);
        }
        for class in tree.classes(changes, circuit) {
            let path = &class.segments;
            let role = match Vec::from_iter(path.iter().map(|it| it.text.as_str())).as_slice() {
                ["roles", role, "assign"] => Some((*role).to_owned()),
                ["capabilities", _, ..] => None,
                _ => continue,
            };
            let is_usual = path.iter().all(|it| it.kind != SegmentKind::Unusual)
                && path.iter().filter(|it| it.is_open()).count() < 2;
            let detail = match is_usual {
                true => Detail::Always,
                false => Detail::UnlessAnyFinding,
            };
            let words = Actions::WORDS.into_iter();
            for (action, wanted) in words.filter(|it| role.is_none() || it.1 == Actions::WRITE) {
                let holds = |modeller: &Modeller| {
                    let names = role.iter().flat_map(|it| modeller.policy().role_names(it));
                    let mut paths = Vec::from_iter(names.map(|name| renamed(path, name)));
                    paths.extend(role.is_none().then(|| path.clone()));
                    let is_about =
                        |it: &RuleScope| it.actions().is_some_and(|it| it.intersects(wanted));
                    modeller.permits(&rules, &paths, is_about)
                };
                let ask = |policy: &Policy, caller: &Caller, path: &str| match role {
                    Some(_) => policy.may_assign(caller, path.split('/').nth(2).unwrap_or("")),
                    None => policy.permits(caller, path, wanted),
                };
                let permission = Permission {
                    action,
                    path,
                    namespace: "",
                    detail,
                };
                for subject in changes.subjects_of(&class.rules, &[]) {
                    self.compare_permission(&permission, subject, more, &holds, findings, &ask);
                }
            }
        }
    }

    /// `POST /decide` says that a route is open, even if nothing behind it is.
    fn compare_routes(&self, more: Side, findings: &mut Findings) {
        let rules = self
            .changes
            .select(|it| matches!(it.scope, RuleScope::Route { .. }));
        for class in self.tree_of(&rules).classes(self.changes, self.circuit) {
            for subject in self.changes.subjects_of(&class.rules, &[]) {
                for (action, method) in Methods::WORDS {
                    let is_about = |scope: &RuleScope| matches!(scope, RuleScope::Route { methods, .. } if methods.contains(Methods::of(method)));
                    let paths = std::slice::from_ref(&class.segments);
                    let holds = |it: &Modeller| it.permits(&class.rules, paths, is_about);
                    let permission = Permission {
                        action,
                        path: &class.segments,
                        namespace: "/routes",
                        detail: Detail::UnlessAnyFinding,
                    };
                    let opens = |policy: &Policy, caller: &Caller, path: &str| {
                        policy.opens_route(caller, path, method)
                    };
                    self.compare_permission(&permission, subject, more, &holds, findings, &opens);
                }
            }
        }
    }

    fn tree_of(&self, rules: &[usize]) -> PathTree {
        let mut tree = PathTree::default();
        for &at in rules {
            self.changes
                .rule(at)
                .inspect(|rule| tree.add_pattern(at, rule));
        }
        tree
    }

    fn compare_permission(
        &self,
        permission: &Permission,
        subject: &'a Subject<'a>,
        more: Side,
        holds: &dyn Fn(&Modeller) -> Bit,
        findings: &mut Findings,
        ask: &dyn Fn(&Policy, &Caller, &str) -> bool,
    ) {
        if self.circuit.is_exhausted() {
            return;
        }
        let modeller = &*self.modellers.of(subject);
        let [by_more, by_less] = [more, more.other()].map(|side| holds(modeller.get(side)));
        let formula = self.circuit.and(by_more, !by_less);
        let resource = &(permission.namespace.to_owned() + &paths::pattern(permission.path));
        let confirm = |model: &mut Model, roles: &[SmolStr]| {
            let needed = model.needed(Bit::TRUE);
            let mut sampler = Sampler::new(self.circuit, None, subject, roles, &needed);
            let mut path = permission.path.to_vec();
            for (at, segment) in path.iter_mut().enumerate().filter(|it| it.1.is_open()) {
                if let Some(Value::String(text)) = sampler.given(&ValueSource::Segment(at)) {
                    segment.text = text;
                }
            }
            let (path, claims) = (
                paths::decoded(&path),
                sampler.claims(self.simulator.new.issuers()),
            );
            let callers = self.callers_with(&claims, subject.since)?;
            let answer =
                Both::of(|side| ask(self.changes.policy.get(side), callers.get(side), &path));
            let sample = json!({"permission": format!("{}{path}", permission.namespace), "action": permission.action, "claims": claims});
            let outcome = |side| {
                let word = word(*answer.get(side));
                json!({"outcome": word, "text": word, "rules": []})
            };
            (*answer.get(more) && !answer.get(more.other()))
                .then(|| (Evidence::new(sample, outcome), FieldSet::none()))
        };
        let query = GainQuery::plain(
            modeller,
            more,
            formula,
            (permission.action, resource),
            permission.detail,
        );
        findings.answer(&query, &confirm);
    }

    fn callers_with(&self, claims: &Value, now: i64) -> Option<Both<Caller>> {
        let issuers = self.simulator.new.issuers();
        let identity = (claims.as_object()).map(|it| issuers.identity_from_claims(it.clone()));
        let identity = identity.transpose().ok()?.map(Arc::new);
        Some(Both::of(|side| {
            self.changes.policy.get(side).caller(identity.clone(), now)
        }))
    }

    /// A `/models/` permission counts in `POST /decide` and the admin API with no route to it, and a
    /// deny on one collection counts on every path that may serve any.
    fn compare_models(&self, findings: &mut Findings) {
        let (circuit, changes) = (self.circuit, self.changes);
        let name_of = |rule: &'a Rule| match &rule.scope {
            RuleScope::Collection { name, gated, .. } if *gated || rule.effect == Effect::Deny => {
                Some(name.as_deref())
            }
            _ => None,
        };
        let all = changes.rules.iter().enumerate();
        let rules = Vec::from_iter(all.filter_map(|(at, it)| Some((at, name_of(it.rule)?))));
        let touched = rules.iter().filter(|it| changes.is_touched(it.0));
        let mut names = BTreeSet::from_iter(touched.map(|it| it.1));
        if names.contains(&None) {
            names.extend(rules.iter().map(|it| it.1));
        }
        let denies = changes.collection_denies();
        // The last stands for the paths that may serve any collection.
        let names = names.into_iter().map(Some).chain([None]);
        for name in names.take_while(|_| !circuit.is_exhausted()) {
            circuit.spend(rules.len());
            let about = rules
                .iter()
                .filter(|it| it.1.is_none() || Some(it.1) == name);
            let (rules, kind) = match name {
                Some(_) => (about.map(|it| it.0).collect(), ResourceKind::Documents),
                None => (denies.clone(), ResourceKind::Unknown),
            };
            let collection = name.map(|it| it.unwrap_or("*"));
            let subjects = changes.subjects_of(&rules, &[]);
            let each = |action| subjects.iter().map(move |it| (action, *it));
            for (action, subject) in Actions::all().iter().flat_map(each) {
                let request = AccessRequest {
                    actions: action,
                    kind,
                    collection,
                    ..AccessRequest::bare("", "")
                };
                let view = ModelRequest::new(request, &[], true, [].into_iter());
                let modeller = &*self.modellers.of(subject);
                let decision = Both::of(|side| {
                    modeller
                        .get(side)
                        .model_access(&view, &rules, name.is_none())
                });
                let (old, new) = (decision.old.access(action), decision.new.access(action));
                let is_wider = |fields: FieldSet| match name {
                    Some(_) => circuit.and(new.keeps(&fields), !old.keeps(&fields)),
                    None => circuit.and(old.denies(&fields), !new.denies(&fields)),
                };
                let is_freed =
                    circuit.all([name.is_none().into(), old.has_deny(), !new.has_deny()]);
                let classes = field_classes(circuit, [old, new]).into_iter();
                let formula = circuit.any(classes.map(is_wider).chain([is_freed]));
                let resource = &collection
                    .map_or("paths that may serve any collection".to_owned(), |it| {
                        format!("/models/{it}")
                    });
                let confirm = |model: &mut Model, roles: &[SmolStr]| {
                    self.confirm_model(subject, (collection?, action), model, roles)
                };
                findings.answer(&lesser_gain(modeller, formula, action, resource), &confirm);
            }
        }
    }

    fn confirm_model(
        &self,
        subject: &Subject,
        (collection, action): (&str, Actions),
        model: &mut Model,
        roles: &[SmolStr],
    ) -> Option<(Evidence, FieldSet)> {
        let needed = model.needed(Bit::TRUE);
        let mut sampler = Sampler::new(self.circuit, None, subject, roles, &needed);
        let (stored, written) = sampler.documents(&needed, collection, action);
        let is_new = action == Actions::CREATE;
        let document = if is_new { written } else { stored };
        let claims = sampler.claims(self.simulator.new.issuers());
        let callers = self.callers_with(&claims, subject.since)?;
        let fields = Both::of(|side| {
            let (policy, caller) = (self.changes.policy.get(side), callers.get(side));
            let access = policy.model_access(caller, collection, action, subject.since);
            let fields = access.fields_in(&(&document, Reading::Exact));
            fields.unwrap_or(FieldSet::none())
        });
        let gained = fields.new.minus(&fields.old);
        let outcome = |side| {
            let fields = fields.get(side);
            let text = format!("fields: {}", fields.in_words());
            json!({"outcome": word(!fields.is_none()), "text": text, "rules": []})
        };
        let sample = json!({"permission": format!("/models/{collection}/*"), "action": verb(action), "claims": claims, "stored": [document]});
        (!gained.is_none()).then(|| (Evidence::new(sample, outcome), gained))
    }

    /// Joins that the backend makes, and its services, pass only for a caller whom nothing restricts.
    fn compare_everywhere(&self, findings: &mut Findings) {
        let (circuit, changes) = (self.circuit, self.changes);
        let all = changes.select(|_| true);
        let upstreams = self.simulator.new.0.upstreams.iter();
        let with_collections = upstreams.filter(|it| it.config.dialect.filtering().is_some());
        let roots = BTreeSet::from_iter(with_collections.map(|it| &it.root));
        let may_grant_all = |at: &usize| {
            let scope = changes.rule(*at).map(|it| &it.scope);
            matches!(scope, Some(RuleScope::Resource { path, .. }) if path.open_ended)
        };
        let broad = Vec::from_iter(all.iter().copied().filter(may_grant_all));
        for subject in changes.subjects_of(&all, &broad) {
            let modeller = &*self.modellers.of(subject);
            let each = |root| Actions::all().iter().map(move |it| (root, it));
            let pairs = roots.iter().copied().flat_map(each);
            for (root, action) in pairs.take_while(|_| !circuit.is_exhausted()) {
                let is_free =
                    Both::of(|side| modeller.get(side).is_unrestricted_everywhere(root, action));
                let resource = &format!(
                    "every collection under {root}/, as through a join or a service of the backend"
                );
                let formula = circuit.and(is_free.new, !is_free.old);
                let query = lesser_gain(modeller, formula, action, resource);
                findings.answer(&query, &|_, _| None);
            }
        }
        let (old, is_changed) = (
            changes.policy.old,
            all.iter().any(|it| changes.is_touched(*it)),
        );
        let used = old.rules().iter().flat_map(|it| it.terms.lookups());
        let used = (used.chain(old.lookups().flat_map(|it| &it.uses))).map(|it| &it.name);
        for name in BTreeSet::from_iter(used.filter(|it| is_changed && old.lookup(it).is_none())) {
            findings.add(Finding::noted(&format!("the old policy lacks the lookup `{name}`, so requests that need it fail whatever other rules allow")));
        }
    }
}

/// A gain that is reported only if the same callers have no other finding.
fn lesser_gain<'a, 'm>(
    modeller: &'a Both<Modeller<'m>>,
    formula: Bit,
    action: Actions,
    resource: &'a str,
) -> GainQuery<'a, 'm> {
    let about = (verb(action), resource);
    GainQuery::plain(
        modeller,
        Side::New,
        formula,
        about,
        Detail::UnlessAnyFinding,
    )
}

/// `/roles/ROLE/assign` under another of the role's names.
fn renamed(path: &[Segment], name: &str) -> Vec<Segment> {
    let mut path = path.to_vec();
    if let Some(role) = path.get_mut(1) {
        role.text = name.replace('/', "%2F");
    }
    path
}
