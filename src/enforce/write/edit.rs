//! Checks a replace or an update against the stored document that it would change.

use serde_json::Value;

use super::checks::{self, OpenCheck};
use super::reconcile::{Rights, reconcile_fields};
use super::stamps::Stamps;
use super::{ambiguous, update};
use crate::dialect::UpdateStyle;
use crate::document::{
    Document, FieldPath, FieldSet, Operator, Reading, Verdict, all_of, set_at, value_at, values_at,
};
use crate::enforce::collection::Stored;
use crate::enforce::request::RoutedRequest;
use crate::enforce::values::{leaves, project, same, subdocument};
use crate::policy::{Condition, Decision, Grant, fields_of};
use crate::refusal::{Breach, Cause, Refusal};

pub struct Edited {
    pub body: Document,
    /// The client's part of it, where objects are merged.
    pub asked: Document,
    /// The fields whose members the client has named by dotted keys.
    pub dotted: Vec<String>,
    /// What the caller could see of the document before the write.
    pub visible: FieldSet,
    pub writable: FieldSet,
    pub stamps: Vec<(FieldPath, Value)>,
    /// The fields whose values the caller knows.
    pub quotable: FieldSet,
    /// What the document must match afterwards, if it all depends on one grant.
    pub check: Option<Condition>,
    pub open_checks: Vec<OpenCheck>,
}

/// A body to forward, with the document that it would leave behind.
struct Draft {
    body: Document,
    asked: Document,
    after: Document,
    /// Where `after` may be wrong.
    unknown: Vec<FieldPath>,
    given: FieldSet,
}

pub fn check(
    request: &RoutedRequest<'_>,
    decision: &Decision,
    sent: Document,
    found: &Stored,
    replaces: bool,
) -> Result<Edited, Refusal> {
    let (stored, tested) = (&found.document, found.under(&decision.change));
    let visible =
        (found.readable.clone()).unwrap_or_else(|| FieldSet::only([request.id_field().clone()]));
    let mut grants = decision.change.covering(&tested);
    let mut denied = decision.change.denied_in(&tested);
    let stamps = Stamps::of(grants.iter().copied(), request.dialect, &sent)?;

    // A grant counts only if the document is still the caller's afterwards. Each round drops a
    // grant or adds a deny, which may change what is carried over, until nothing changes.
    loop {
        let writable = fields_of(grants.iter().copied()).minus(&denied);
        let rights = Rights {
            visible: &visible,
            writable: &writable,
        };
        let draft = if replaces { replaced } else { updated };
        let draft = draft(request, sent.clone(), stored, &stamps, rights)?;
        let outcome = |condition: &Condition| {
            draft.outcome(condition, stored, request.dialect.typing().incoming())
        };
        let before = grants.clone();
        let (mut open_checks, mut failed_check) = (Vec::new(), None);
        grants.retain(|grant| {
            let checked = draft.check(grant, found, request);
            let checked = checked.map_err(|refusal| failed_check.get_or_insert(refusal));
            let is_kept = |it| outcome(it).is_none_or(|verdict| verdict == Verdict::Yes);
            grant.ownership.iter().all(is_kept)
                && checked.map(|open| open_checks.extend(open)).is_ok()
        });
        let comes_to_apply = |deny: &&Grant| {
            !deny.ownership.is_empty()
                && deny
                    .documents
                    .as_ref()
                    .and_then(outcome)
                    .is_some_and(|verdict| verdict != Verdict::No)
        };
        let now_denied = denied.union(&fields_of(
            decision.change.denies.iter().filter(comes_to_apply),
        ));
        if grants.is_empty() || now_denied.is_all() {
            // The reason that is given must not depend on a hidden value.
            let known = draft.as_known(&visible);
            let conditions = (decision.change.grants.iter())
                .flat_map(|it| it.ownership.iter().chain(&it.checks))
                .chain(decision.change.denies.iter().flat_map(|it| &it.documents))
                .filter(|it| match it.fields() {
                    Some(fields) => fields.iter().any(|it| draft.asked.contains_key(it.root())),
                    None => !draft.asked.is_empty(),
                });
            return Err(ambiguous::explain(
                request,
                failed_check.unwrap_or_else(loses_ownership),
                conditions,
                &known,
            ));
        }
        if grants.len() == before.len() && now_denied == denied {
            let checks = grants
                .iter()
                .filter(|_| grants.len() == 1)
                .flat_map(|it| &it.checks);
            let check = all_of(checks.map(|it| it.json().clone()));
            return Ok(Edited {
                check: check.and_then(|it| Condition::typed(it, request.types)),
                open_checks,
                body: draft.body,
                asked: draft.asked,
                dotted: (sent
                    .keys()
                    .filter_map(|key| Some(key.split_once('.')?.0.to_owned())))
                .collect(),
                quotable: visible.union(&draft.given),
                visible,
                writable,
                stamps: stamps.as_in_policy(),
            });
        }
        denied = now_denied;
    }
}

fn replaced(
    request: &RoutedRequest<'_>,
    sent: Document,
    stored: &Document,
    stamps: &Stamps,
    rights: Rights<'_>,
) -> Result<Draft, Refusal> {
    let sent = update::document(request, sent, stamps)?;
    let is_the_backends = |key: &str| {
        key == request.id_field().as_str() || request.dialect.fields().is_bookkeeping(key)
    };
    let (mut after, replaced): (Document, Document) = stored
        .clone()
        .into_iter()
        .partition(|(key, _)| is_the_backends(key));
    let mut body = reconcile_fields("", &sent, &replaced, rights)?;
    stamps.apply(&mut body, Some(stored))?;
    after.extend(body.clone());
    Ok(Draft {
        body,
        asked: sent,
        after,
        unknown: Vec::new(),
        given: FieldSet::none(),
    })
}

fn updated(
    request: &RoutedRequest<'_>,
    sent: Document,
    stored: &Document,
    stamps: &Stamps,
    rights: Rights<'_>,
) -> Result<Draft, Refusal> {
    let asked = update::parse(request, sent, stamps)?;
    let mut update = update::check_against(request, &asked, stored, rights)?;
    let values = update.changes.iter().filter(|change| {
        change.operator == Operator::Set && subdocument(&change.operand).is_none()
    });
    let given = FieldSet::only(values.map(|change| change.path.clone()));
    let asked = match request.dialect.writes().style {
        UpdateStyle::Merge => update::render(request, update.clone())?,
        UpdateStyle::Operators => Document::new(),
    };
    stamps.apply_to(&mut update)?;
    let (after, unknown) = update.apply(stored);
    Ok(Draft {
        body: update::render(request, update)?,
        asked,
        after,
        unknown,
        given,
    })
}

impl Draft {
    /// The document afterwards, as far as the caller sees it or has sent it.
    fn as_known(&self, visible: &FieldSet) -> Document {
        let mut known = project(visible, &self.after);
        for (field, value) in leaves(&self.asked) {
            set_at(&mut known, &field, value.clone()).ok();
        }
        known
    }

    /// Returns what only the backend can say of the grant's checks.
    fn check(
        &self,
        grant: &Grant,
        stored: &Stored,
        request: &RoutedRequest<'_>,
    ) -> Result<Vec<OpenCheck>, Refusal> {
        let unchanged = checks::after_write(grant, request.dialect.typing(), |it, reading| {
            self.outcome(it, &stored.document, reading)
        })?;
        let mut open = Vec::new();
        for check in &grant.checks {
            if !unchanged.contains(&check) {
                let is_absent = |it: &&FieldPath| {
                    [&stored.document, &self.after]
                        .iter()
                        .all(|doc| values_at(doc, it).is_empty() && value_at(doc, it).is_none())
                };
                let fields = check
                    .fields()
                    .filter(|_| stored.is_served())
                    .unwrap_or_default();
                open.extend(
                    fields
                        .iter()
                        .filter(is_absent)
                        .map(|it| OpenCheck::absent(check, it)),
                );
                continue;
            }
            match stored.test(check) {
                Verdict::Yes => {}
                Verdict::Unknown if stored.is_served() => open.push(OpenCheck::unchanged(check)),
                _ => return Err(checks::failed(check)),
            }
        }
        Ok(open)
    }

    /// Whether a condition holds afterwards; `None` if the write leaves all that it tests alone.
    fn outcome(
        &self,
        condition: &Condition,
        stored: &Document,
        reading: Reading,
    ) -> Option<Verdict> {
        if condition.may_depend_on(&self.unknown) {
            return Some(Verdict::Unknown);
        }
        let is_kept = |key: &str| match (stored.get(key), self.after.get(key)) {
            (Some(before), Some(after)) => same(before, after),
            (before, after) => before.is_none() && after.is_none(),
        };
        let is_untouched = match condition.fields() {
            Some(fields) => fields.iter().all(|field| is_kept(field.root())),
            None => stored
                .keys()
                .chain(self.after.keys())
                .all(|key| is_kept(key)),
        };
        (!is_untouched).then(|| condition.test(&self.after, reading))
    }
}

pub fn loses_ownership() -> Refusal {
    Cause::Forbidden
        .because(
            "this write could move the document outside the filter that lets the caller change it",
        )
        .with_breach(Breach::Ownership)
}
