//! Compares what is decided apart from any one path: the permissions that a sandbox or the admin API
//! asks about, and what counts in every collection.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Value, json};
use smol_str::SmolStr;

use super::Comparison;

use super::changes::{Both, Side, Subject};
use super::logic::{Bit, Model};
use super::model::{Modeller, View, field_classes};
use super::paths::{self, PathTree, Segment, SegmentKind};
use super::report::{Evidence, Finding};
use super::requests::verb;
use super::sample::Sampler;
use super::search::{Detail, Findings, GainQuery};
use crate::document::{FieldSet, Reading};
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

impl<'a> Comparison<'a> {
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
        for role in Side::BOTH
            .iter()
            .flat_map(|it| changes.policy.get(*it).roles())
            .filter(|it| it.title.is_some())
        {
            // A rule on either of a role's names counts for both.
            let names = [Some(role.id.as_str()), role.title.as_deref()]
                .into_iter()
                .flatten();
            names.for_each(|name| {
                tree.add([Some("roles"), Some(name), Some("assign")], None, false)
            });
        }
        for class in tree.classes(changes, circuit) {
            let path = &class.segments;
            let role = match Vec::from_iter(path.iter().map(|it| it.text.as_str())).as_slice() {
                ["roles", role, "assign"] => Some((*role).to_owned()),
                ["capabilities", _, ..] => None,
                _ => continue,
            };
            let words = Actions::WORDS
                .into_iter()
                .filter(|it| role.is_none() || it.1 == Actions::WRITE);
            for ((action, wanted), subject) in words.flat_map(|word| {
                changes
                    .subjects_of(&class.rules, &[])
                    .into_iter()
                    .map(move |it| (word, it))
            }) {
                let holds = |modeller: &Modeller| {
                    let names = role.iter().flat_map(|it| modeller.policy().role_names(it));
                    let mut paths = Vec::from_iter(names.map(|name| renamed(path, name)));
                    paths.extend(role.is_none().then(|| path.clone()));
                    let any = |effect| {
                        circuit.any(paths.iter().map(|path| {
                            modeller.any_pattern(&rules, effect, path, |rule| match &rule.scope {
                                RuleScope::Named { path, actions }
                                    if actions.intersects(wanted) =>
                                {
                                    Some(path)
                                }
                                _ => None,
                            })
                        }))
                    };
                    circuit.and(any(Effect::Allow), !any(Effect::Deny))
                };
                let is_usual = path.iter().all(|it| it.kind != SegmentKind::Unusual)
                    && path.iter().filter(|it| it.is_open()).count() < 2;
                let detail = if is_usual {
                    Detail::Always
                } else {
                    Detail::UnlessAnyFinding
                };
                let permission = Permission {
                    action,
                    path,
                    namespace: "",
                    detail,
                };
                self.compare_permission(
                    &permission,
                    subject,
                    more,
                    &holds,
                    findings,
                    &|policy, caller, path| match &role {
                        Some(_) => {
                            policy.may_assign(caller, path.split('/').nth(2).unwrap_or_default())
                        }
                        None => policy.permits(caller, path, wanted),
                    },
                );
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
                    let holds = |modeller: &Modeller| {
                        let any = |effect| {
                            modeller.any_pattern(&class.rules, effect, &class.segments, |rule| {
                                match &rule.scope {
                                    RuleScope::Route { path, methods }
                                        if methods.contains(Methods::of(method)) =>
                                    {
                                        Some(path)
                                    }
                                    _ => None,
                                }
                            })
                        };
                        self.circuit.and(any(Effect::Allow), !any(Effect::Deny))
                    };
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
        let formula = self.circuit.and(
            holds(modeller.get(more)),
            !holds(modeller.get(more.other())),
        );
        let resource = &format!(
            "{}{}",
            permission.namespace,
            paths::pattern(permission.path)
        );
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
            (*answer.get(more) && !answer.get(more.other()))
                .then(|| (Evidence::of_answers(sample, answer), FieldSet::none()))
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
        let identity = match claims.as_object() {
            Some(claims) => Some(Arc::new(
                self.simulator
                    .new
                    .issuers()
                    .identity_from_claims(claims.clone())
                    .ok()?,
            )),
            None => None,
        };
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
        let rules = Vec::from_iter(
            changes
                .rules
                .iter()
                .enumerate()
                .filter_map(|(at, it)| Some((at, name_of(it.rule)?))),
        );
        let mut names = BTreeSet::from_iter(
            rules
                .iter()
                .filter(|it| changes.is_touched(it.0))
                .map(|it| it.1),
        );
        if names.contains(&None) {
            names.extend(rules.iter().map(|it| it.1));
        }
        let denies = changes.collection_denies();
        for name in names
            .into_iter()
            .map(Some)
            .chain([None])
            .take_while(|_| !circuit.is_exhausted())
        {
            circuit.spend(rules.len());
            let about = rules
                .iter()
                .filter(|it| it.1.is_none() || Some(it.1) == name)
                .map(|it| it.0);
            let rules = if name.is_some() {
                Vec::from_iter(about)
            } else {
                denies.clone()
            };
            let collection = name.map(|it| it.unwrap_or("*"));
            for (action, subject) in Actions::all().iter().flat_map(|action| {
                changes
                    .subjects_of(&rules, &[])
                    .into_iter()
                    .map(move |it| (action, it))
            }) {
                let kind = if name.is_some() {
                    ResourceKind::Documents
                } else {
                    ResourceKind::Unknown
                };
                let request = AccessRequest {
                    actions: action,
                    kind,
                    collection,
                    ..AccessRequest::bare("", "")
                };
                let (view, modeller) = (
                    View::new(request, &[], true, [].into_iter()),
                    &*self.modellers.of(subject),
                );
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
                let formula = circuit.any(
                    field_classes(circuit, [old, new])
                        .into_iter()
                        .map(is_wider)
                        .chain([is_freed]),
                );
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
        let document = if action == Actions::CREATE {
            written
        } else {
            stored
        };
        let claims = sampler.claims(self.simulator.new.issuers());
        let callers = self.callers_with(&claims, subject.since)?;
        let fields = Both::of(|side| {
            let access = self.changes.policy.get(side).model_access(
                callers.get(side),
                collection,
                action,
                subject.since,
            );
            access
                .fields_in(&(&document, Reading::Exact))
                .unwrap_or(FieldSet::none())
        });
        let gained = fields.new.minus(&fields.old);
        let outcome = |side| json!({"outcome": if fields.get(side).is_none() { "refused" } else { "allowed" }, "text": format!("fields: {}", fields.get(side).in_words()), "rules": []});
        let sample = json!({"permission": format!("/models/{collection}/*"), "action": verb(action), "claims": claims, "stored": [document]});
        (!gained.is_none()).then(|| {
            (
                Evidence {
                    sample,
                    old: outcome(Side::Old),
                    new: outcome(Side::New),
                },
                gained,
            )
        })
    }

    /// Joins that the backend makes, and its services, pass only for a caller whom nothing restricts.
    fn compare_everywhere(&self, findings: &mut Findings) {
        let (circuit, changes) = (self.circuit, self.changes);
        let all = changes.select(|_| true);
        let roots = BTreeSet::from_iter(
            self.simulator
                .new
                .0
                .upstreams
                .iter()
                .filter(|it| it.config.dialect.filtering().is_some())
                .map(|it| &it.root),
        );
        let may_grant_all = |at: &usize| {
            let scope = changes.rule(*at).map(|it| &it.scope);
            matches!(scope, Some(RuleScope::Resource { path, .. }) if path.open_ended)
        };
        for subject in changes.subjects_of(
            &all,
            &Vec::from_iter(all.iter().copied().filter(may_grant_all)),
        ) {
            let modeller = &*self.modellers.of(subject);
            for (root, action) in roots
                .iter()
                .flat_map(|root| Actions::all().iter().map(move |it| (root, it)))
                .take_while(|_| !circuit.is_exhausted())
            {
                let is_free =
                    Both::of(|side| modeller.get(side).is_unrestricted_everywhere(root, action));
                let resource = &format!(
                    "every collection under {root}/, as through a join or a service of the backend"
                );
                let formula = circuit.and(is_free.new, !is_free.old);
                findings.answer(
                    &lesser_gain(modeller, formula, action, resource),
                    &|_, _| None,
                );
            }
        }
        let is_missing = |side, name: &SmolStr| changes.policy.get(side).lookup(name).is_none();
        let used = changes
            .policy
            .old
            .rules()
            .iter()
            .flat_map(|it| it.terms.lookups());
        let used = used.chain(changes.policy.old.lookups().flat_map(|it| &it.uses));
        let missing = BTreeSet::from_iter(
            used.map(|it| &it.name)
                .filter(|it| is_missing(Side::Old, it)),
        );
        for name in missing
            .into_iter()
            .filter(|_| all.iter().any(|it| changes.is_touched(*it)))
        {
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

impl Evidence {
    fn of_answers(sample: Value, is_allowed: Both<bool>) -> Self {
        let outcome = |is_allowed| {
            let word = if is_allowed { "allowed" } else { "refused" };
            json!({"outcome": word, "text": word, "rules": []})
        };
        Self {
            sample,
            old: outcome(is_allowed.old),
            new: outcome(is_allowed.new),
        }
    }
}
