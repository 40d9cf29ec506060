//! What a caller may do in one action, once every variable has its value.

use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use serde_json::{Value, json};
use smallvec::SmallVec;

use super::condition::Condition;
use super::{Effect, Stamp};
use crate::document::{Document, FieldPath, FieldSet, LookupUse, Reading, Verdict, all_of};
use crate::predicate::RuleInput;

/// Grants add up, denies win, and the default is no.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Access {
    pub grants: Vec<Grant>,
    pub denies: Vec<Grant>,
}

/// Some fields of some documents.
#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    /// `None` is every document.
    pub documents: Option<Condition>,
    /// The conditions of `documents` that name the caller.
    pub ownership: Vec<Condition>,
    /// What a document must match once it has been written.
    pub checks: Vec<Condition>,
    /// What a list must match if the write changes it.
    pub list_checks: Vec<Condition>,
    /// Those of `documents` and of `checks`.
    pub lookups: Vec<Arc<Vec<LookupUse>>>,
    pub fields: FieldSet,
    pub stamps: Vec<Stamp>,
    /// The inputs of `documents` that must stay out of the log, if any.
    pub confidential: Option<Arc<[RuleInput]>>,
}

/// A document that can say whether it matches a grant's filter.
pub trait Matchable {
    fn matches(&self, rule: &Grant, effect: Effect) -> Verdict;
}

impl Matchable for (&Document, Reading) {
    fn matches(&self, rule: &Grant, _: Effect) -> Verdict {
        rule.test(self.0, self.1)
    }
}

impl Access {
    /// These fields of every document.
    pub fn of(fields: FieldSet) -> Self {
        Self {
            grants: vec![Grant::of(fields)],
            denies: Vec::new(),
        }
    }

    /// The same documents, with this field shown in each.
    pub fn showing(mut self, field: &FieldPath) -> Self {
        let shown = FieldSet::only([field.clone()]);
        for grant in &mut self.grants {
            grant.fields = grant.fields.union(&shown);
        }
        for deny in self.denies.iter_mut().filter(|it| !it.fields.is_all()) {
            deny.fields = deny.fields.minus(&shown);
        }
        self
    }

    /// Whether it covers no document at all.
    pub fn is_empty(&self) -> bool {
        self.grants.is_empty()
            || self
                .denies
                .iter()
                .any(|deny| deny.documents.is_none() && deny.fields.is_all())
    }

    pub fn is_unrestricted(&self) -> bool {
        self.denies.is_empty()
            && self
                .grants
                .iter()
                .any(|grant| grant.conditions().next().is_none() && grant.fields.is_all())
            && self.grants.iter().all(|grant| grant.stamps.is_empty())
    }

    /// The condition on the documents that it covers; `None` if that is all of them.
    pub fn condition(&self) -> Option<Condition> {
        if let Some(grant) = self.only_grant() {
            return grant.documents.clone();
        }
        self.filter().and_then(Condition::new)
    }

    /// Whether there is such a condition, without building it.
    pub fn has_condition(&self) -> bool {
        self.grants.iter().all(|grant| grant.documents.is_some())
            || self.denies.iter().any(|deny| deny.fields.is_all())
    }

    /// The condition, as a filter.
    pub fn filter(&self) -> Option<Value> {
        let whole = self.denies.iter().filter(|deny| deny.fields.is_all());
        any_but(self.grants.iter(), whole)
    }

    /// The same, without a copy where that can be helped.
    pub fn into_filter(mut self) -> Option<Value> {
        match self.only_grant() {
            Some(_) => self.grants.pop()?.documents.map(Condition::into_json),
            None => self.filter(),
        }
    }

    /// The usual case: one grant and no deny.
    fn only_grant(&self) -> Option<&Grant> {
        match (self.grants.as_slice(), self.denies.as_slice()) {
            ([grant], []) => Some(grant),
            _ => None,
        }
    }

    /// Whether it covers a document.
    pub fn covers(&self, document: &impl Matchable) -> Verdict {
        let whole = self.denies.iter().filter(|deny| deny.fields.is_all());
        let denied = Verdict::any(whole.map(|deny| document.matches(deny, Effect::Deny)));
        let granted = (self.grants.iter()).map(|grant| document.matches(grant, Effect::Allow));
        Verdict::any(granted).and(!denied)
    }

    /// The grants that cover a document, which is none if a deny covers it whole.
    pub fn covering(&self, document: &impl Matchable) -> Vec<&Grant> {
        if self.denied_in(document).is_all() {
            return Vec::new();
        }
        self.granting(document).collect()
    }

    /// The fields that denies take away in a document. A deny that cannot be decided counts.
    pub fn denied_in(&self, document: &impl Matchable) -> FieldSet {
        let may_apply = |deny: &&Grant| document.matches(deny, Effect::Deny) != Verdict::No;
        fields_of(self.denies.iter().filter(may_apply))
    }

    /// The fields that it covers in a document; `None` if it does not cover the document.
    pub fn fields_in(&self, document: &impl Matchable) -> Option<FieldSet> {
        let denied = self.denied_in(document);
        let mut covering = self.granting(document).peekable();
        (covering.peek().is_some() && !denied.is_all()).then(|| fields_of(covering).minus(&denied))
    }

    fn granting(&self, document: &impl Matchable) -> impl Iterator<Item = &Grant> {
        (self.grants.iter()).filter(|grant| document.matches(grant, Effect::Allow) == Verdict::Yes)
    }

    /// The fields that it covers in every document that it covers.
    pub fn fields_always(&self) -> FieldSet {
        if let Some(grant) = self.only_grant() {
            return grant.fields.clone();
        }
        let mut open = self
            .grants
            .iter()
            .filter(|it| it.documents.is_none())
            .peekable();
        let common = match self.grants.as_slice() {
            _ if open.peek().is_some() => fields_of(open),
            [first, others @ ..] if others.iter().all(|it| it.fields == first.fields) => {
                first.fields.clone()
            }
            _ => FieldSet::intersection_of(self.fields_by_filter().map(|(_, fields)| fields))
                .unwrap_or(FieldSet::none()),
        };
        common.minus(&fields_of(
            self.denies
                .iter()
                .filter(|deny| deny.documents.is_none() || !deny.fields.is_all()),
        ))
    }

    /// The fields that the grants with each filter give together.
    pub fn fields_by_filter(&self) -> impl Iterator<Item = (Option<&Value>, FieldSet)> {
        let mut alike = HashMap::<_, SmallVec<[_; 1]>>::with_capacity(self.grants.len());
        for grant in &self.grants {
            let filter = grant.documents.as_ref().map(Condition::json);
            alike.entry(filter).or_default().push(grant.fields.clone());
        }
        (alike.into_iter()).map(|(filter, sets)| (filter, FieldSet::union_of(sets)))
    }

    /// The fields that it can cover in some document.
    pub fn fields_ever(&self) -> FieldSet {
        if let Some(grant) = self.only_grant() {
            return grant.fields.clone();
        }
        fields_of(self.grants.iter()).minus(&fields_of(
            self.denies.iter().filter(|deny| deny.documents.is_none()),
        ))
    }

    /// The top-level fields that its filters look at.
    pub fn fields_tested(&self) -> FieldSet {
        let conditions = (self.grants.iter().chain(&self.denies)).flat_map(Grant::conditions);
        FieldSet::union_of(conditions.map(Condition::roots))
    }

    /// The same, down to the paths that the filters name.
    pub fn paths_tested(&self) -> FieldSet {
        let conditions = (self.grants.iter().chain(&self.denies)).flat_map(Grant::conditions);
        let paths: Option<Vec<_>> = conditions.map(Condition::fields).collect();
        paths.map_or_else(FieldSet::all, |paths| {
            FieldSet::only(paths.into_iter().flatten())
        })
    }
}

impl Grant {
    /// These fields of every document.
    pub fn of(fields: FieldSet) -> Self {
        Self {
            documents: None,
            ownership: Vec::new(),
            checks: Vec::new(),
            list_checks: Vec::new(),
            lookups: Vec::new(),
            fields,
            stamps: Vec::new(),
            confidential: None,
        }
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.documents.iter().chain(&self.checks)
    }

    pub fn test(&self, document: &Document, reading: Reading) -> Verdict {
        self.documents
            .as_ref()
            .map_or(Verdict::Yes, |condition| condition.test(document, reading))
    }
}

pub fn fields_of<'a>(mut grants: impl Iterator<Item = &'a Grant>) -> FieldSet {
    // After a grant of all fields, the later ones need not be tested.
    let mut is_open = true;
    let sets = std::iter::from_fn(|| {
        let fields = &is_open.then(|| grants.next())??.fields;
        is_open = !fields.is_all();
        Some(fields.clone())
    });
    FieldSet::union_of(sets)
}

/// The filter for documents that one of `grants` covers and none of `denies` does.
pub fn any_but<'a>(
    grants: impl Iterator<Item = &'a Grant>,
    denies: impl Iterator<Item = &'a Grant>,
) -> Option<Value> {
    let json = |grant: &Grant| {
        grant
            .documents
            .as_ref()
            .map(|condition| condition.json().clone())
    };
    let nothing = || json!({"_id": {"$in": []}});
    let Some(denied) = denies.map(json).collect::<Option<Vec<_>>>() else {
        return Some(nothing());
    };
    let allowed = grants
        .map(json)
        .collect::<Option<Vec<_>>>()
        .map(|mut branches| {
            branches.dedup();
            match branches.len() {
                0 | 1 => branches.pop().unwrap_or_else(nothing),
                _ => Value::from_iter([("$or", branches)]),
            }
        });
    all_of(
        allowed
            .into_iter()
            .chain((!denied.is_empty()).then(|| Value::from_iter([("$nor", denied)]))),
    )
}
