//! Finds callers who can add to a lookup's values, or take from those of a deny, by writing to the
//! collection that it reads.

use std::collections::BTreeSet;

use super::checks::{READS, RuleCheck};
use super::creates::may_hold;
use crate::document::FieldPath;
use crate::explain::lint::{Warning, WarningCode};
use crate::gateway::DryRun;
use crate::policy::{Effect, Grant, Lookup, MAX_LOOKUP_DEPTH, Rule, StampMode};
use crate::predicate::ANY_SEGMENT;

impl RuleCheck<'_> {
    pub(super) fn self_grant(&self) -> Option<Warning> {
        let (policy, is_deny) = (self.simulator.policy(), self.rule.effect == Effect::Deny);
        let mut used = BTreeSet::from_iter(
            self.rule
                .terms
                .lookups()
                .map(|it| (&it.name, it.is_negated != is_deny)),
        );
        for _ in 1..MAX_LOOKUP_DEPTH {
            for (name, is_negated) in used.clone() {
                let inner = policy.lookup(name).into_iter().flat_map(|it| &it.uses);
                used.extend(inner.map(|it| (&it.name, it.is_negated != is_negated)));
            }
        }
        let (lookup, request) = used.into_iter().find_map(|(name, is_negated)| {
            let lookup = policy.lookup(name)?;
            let mut paths = self.sources(lookup).into_iter();
            Some((
                lookup,
                paths.find_map(|path| self.free_write(lookup, &path, is_negated))?,
            ))
        })?;
        Some(WarningCode::SelfGrant.on(
            self.rule,
            &format!(
                "uses the lookup `{}`, whose values the same callers can change in their favour, as with {request}",
                lookup.name
            ),
            "restrict those writes with `checkFilter` and `writeFilter`, or leave them to another role",
        ))
    }

    /// The public paths at which the lookup's collection may be.
    fn sources(&self, lookup: &Lookup) -> BTreeSet<String> {
        if lookup.from.starts_with('/') {
            return [lookup.from.clone()].into();
        }
        let own = self.collections(&[&READS[..], &["POST", "PATCH", "PUT", "DELETE"]].concat());
        let beside = own
            .iter()
            .filter_map(|path| Some(format!("{}/{}", path.rsplit_once('/')?.0, lookup.from)));
        beside.chain(self.paths_of(&lookup.from)).collect()
    }

    fn free_write(&self, lookup: &Lookup, path: &str, is_negated: bool) -> Option<String> {
        let (create, item) = (format!("POST {path}"), format!("{path}/{ANY_SEGMENT}"));
        let changes = ["PATCH", "PUT", "DELETE"].map(|method| format!("{method} {item}"));
        [create].into_iter().chain(changes).find(|request| {
            let Some(run) = self.ask(request) else {
                return false;
            };
            let Some(((_, decision), route)) = run.granted.as_ref().zip(run.route.as_ref()) else {
                return false;
            };
            let selects_id = lookup.select == route.dialect.fields().id;
            let is_open = |grant: &Grant, field: &FieldPath| self.is_free(&run, grant, field);
            let reaches_any = |grant: &Grant| grant.documents.is_none();
            let can_match = |grant: &Grant| {
                lookup
                    .tested_fields()
                    .iter()
                    .any(|it| grant.fields.touches(it))
            };
            let mut changes = decision.change.grants.iter();
            match request.split(' ').next() {
                _ if !(decision.create.denies.is_empty() && decision.change.denies.is_empty()) => {
                    false
                }
                // A new document has a new id, which nothing refers to.
                Some("POST") => {
                    !is_negated
                        && !selects_id
                        && decision
                            .create
                            .grants
                            .iter()
                            .any(|it| is_open(it, &lookup.select))
                }
                Some("DELETE") => is_negated && changes.any(reaches_any),
                _ => changes.any(|it| {
                    (reaches_any(it) && can_match(it))
                        || (!is_negated && !selects_id && is_open(it, &lookup.select))
                }),
            }
        })
    }

    /// Whether a write under the grant can give the field any value.
    fn is_free(&self, run: &DryRun, grant: &Grant, field: &FieldPath) -> bool {
        let is_create = run
            .granted
            .as_ref()
            .is_some_and(|(_, it)| it.change.is_empty());
        let tests = |rule: &Rule| {
            let is_tested = |fields: &[FieldPath]| fields.iter().any(|it| it.overlaps(field));
            let mut clauses = (rule.terms.write_filter.iter()).flat_map(|it| it.clauses());
            let has_filter = grant.documents.is_some() && !(is_create && rule.acl().is_some());
            rule.terms
                .check_filter
                .as_ref()
                .is_some_and(|it| is_tested(&it.fields()))
                || (has_filter
                    && clauses.any(|it| (is_create || it.names_caller) && is_tested(&it.fields)))
                || rule.acl().is_some_and(|it| may_hold(&it.predicate, field))
        };
        grant.fields.covers(field)
            && (grant.stamps.iter())
                .all(|it| it.mode == StampMode::Default || !it.path.overlaps(field))
            && !self.deciding(run).any(tests)
    }
}
