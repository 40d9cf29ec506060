//! Compares who holds which roles, and whose tokens are revoked. A backend is told a caller's roles,
//! so a new one is a gain even if no rule names it.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::PolicyComparison;
use super::changes::{Side, SubjectKind};
use super::report::{AccessChange, Aspect, Finding};
use super::search::Findings;
use crate::clock::format_time;
use crate::policy::Revocation;

impl PolicyComparison<'_> {
    pub(super) fn compare_assignments(&self, more: Side, findings: &mut Findings) {
        let (changes, mut of_everybody, mut listed) =
            (self.changes, BTreeSet::new(), HashSet::new());
        for subject in changes
            .subjects
            .iter()
            .filter(|it| !matches!(it.kind, SubjectKind::Actor(_)))
        {
            let (policy, other) = (changes.policy.get(more), subject.caller.get(more.other()));
            let is_new = |role: &&str| {
                policy
                    .role_names(role)
                    .iter()
                    .all(|name| other.role_rank(&(*name).into()).is_none())
            };
            let held = subject.caller.get(more).roles().filter(is_new);
            let mut roles = BTreeSet::from_iter(held.map(|it| policy.role_id(it)));
            match subject.kind {
                SubjectKind::Person => of_everybody.clone_from(&roles),
                SubjectKind::User(_) => roles.retain(|it| !of_everybody.contains(it)),
                _ => {}
            }
            let (who, account) = (subject.kind.who(), subject.kind.account());
            for role in roles
                .into_iter()
                .filter(|role| listed.insert((who.kind, account, *role)))
            {
                let end = format_time(subject.since);
                let note = match (more, subject.since > self.now) {
                    (Side::New, false) => format!("now holds the role {role}"),
                    (Side::New, true) => format!("now keeps the role {role} after {end}"),
                    (Side::Old, false) => format!("no longer holds the role {role}"),
                    (Side::Old, true) => format!("now loses the role {role} at {end}"),
                };
                findings.add(Finding {
                    change: AccessChange::toward(more),
                    who: who.clone(),
                    action: "hold",
                    resource: role.to_owned(),
                    aspect: Aspect::Assignment,
                    ..Finding::noted(&note)
                });
            }
        }
    }

    pub(super) fn compare_revocations(&self, more: Side, findings: &mut Findings) {
        let subjects = |it: &Revocation| {
            Vec::from_iter(
                it.subjects
                    .iter()
                    .map(|(subject, name)| format!("{} {name}", subject.key())),
            )
            .join(" or ")
        };
        let mut kept = HashMap::<_, Vec<_>>::new();
        for revocation in self.changes.policy.get(more).revocations() {
            kept.entry(subjects(revocation))
                .or_default()
                .push(revocation);
        }
        let end = |it: &Revocation| it.until.unwrap_or(i64::MAX);
        let is_lifted = |old: &&Revocation| {
            let covers = |it: &&Revocation| {
                (it.issuer.is_none() || it.issuer == old.issuer)
                    && it.issued_until >= old.issued_until
                    && end(it) >= end(old)
            };
            end(old) > self.now && !kept.get(&subjects(old)).into_iter().flatten().any(covers)
        };
        let lifted = self
            .changes
            .policy
            .get(more.other())
            .revocations()
            .filter(is_lifted);
        for subjects in BTreeSet::from_iter(lifted.map(subjects)) {
            let note = match more {
                Side::New => format!("can use revoked tokens of {subjects} again, or sooner"),
                Side::Old => format!("can no longer use the tokens of {subjects}"),
            };
            findings.add(Finding {
                change: AccessChange::toward(more),
                action: "use",
                resource: subjects,
                aspect: Aspect::Revocation,
                ..Finding::noted(&note)
            });
        }
    }
}
