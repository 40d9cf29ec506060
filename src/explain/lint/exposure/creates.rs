//! Finds callers who are restricted to some documents, but may insert any.

use std::sync::Arc;

use super::checks::{CHANGES, READS, RuleCheck};
use crate::auth::set_claim;
use crate::document::{Document, FieldPath, Identity, Variable};
use crate::explain::lint::{Warning, WarningCode};
use crate::policy::{Actions, FilterClause, Policy, ResourceKind, Rule, StampMode};
use crate::predicate::Predicate;

/// Valid both as text and as an ObjectId.
const SAMPLE: &str = "00000000000000000000beef";

/// Sample values for the claims that rules stamp, and then also for those that they test. A rule
/// allows no create to a caller who lacks them.
pub(super) fn sample_claims(policy: &Policy) -> [Document; 2] {
    let stamps = policy.rules().iter().flat_map(|rule| &rule.terms.stamps);
    let mut stamped = Document::new();
    for variable in stamps.flat_map(|stamp| stamp.value.variables()) {
        if let Variable::User(Some(path)) = variable {
            set_claim(&mut stamped, path.names(), SAMPLE.into()).ok();
        }
    }
    let tested = policy
        .rules()
        .iter()
        .fold(stamped.clone(), with_tested_claims);
    [stamped, tested]
}

pub(super) fn with_claims(identity: Option<&Identity>, claims: &Document) -> Option<Arc<Identity>> {
    Some(Arc::new(Identity {
        id: Some(SAMPLE.to_owned()),
        claims: claims.clone(),
        ..identity?.clone()
    }))
}

/// Only a guess at what satisfies the predicate. The dry run shows whether it does.
fn with_tested_claims(mut claims: Document, rule: &Rule) -> Document {
    for (path, wanted) in rule
        .acl()
        .iter()
        .flat_map(|it| it.predicate.tested_claims())
    {
        if wanted.is_some() || path.find(&claims).is_none() {
            set_claim(&mut claims, path.names(), wanted.unwrap_or(SAMPLE).into()).ok();
        }
    }
    claims
}

impl RuleCheck<'_> {
    pub(super) fn unfiltered_creates(&self, [stamped, tested]: &[Document; 2]) -> Option<Warning> {
        self.unfiltered_creates_by(stamped).or_else(|| {
            let claims = with_tested_claims(tested.clone(), self.rule);
            (claims != *stamped).then(|| self.unfiltered_creates_by(&claims))?
        })
    }

    fn unfiltered_creates_by(&self, claims: &Document) -> Option<Warning> {
        let clauses = ownership_clauses(self.rule);
        if clauses.is_empty() {
            return None;
        }
        let check = RuleCheck {
            identity: with_claims(self.identity.as_deref(), claims),
            ..*self
        };
        let collections = self.collections(&[READS.as_slice(), &CHANGES].concat());
        collections
            .iter()
            .find_map(|path| check.free_insert(path, &clauses))
    }

    fn free_insert(&self, path: &str, clauses: &[FilterClause]) -> Option<Warning> {
        let request = format!("POST {path}");
        let run = self.ask(&request)?;
        let access = &run.granted.as_ref()?.1.create;
        let entries = || {
            self.deciding(&run)
                .filter_map(|rule| Some((rule, rule.acl()?)))
        };
        let route = run.route.as_ref()?;
        // A deny may restrict the field's value.
        if route.subject != ResourceKind::Documents || !access.denies.is_empty() {
            return None;
        }
        let is_free = |field: &FieldPath| {
            let mut stamps = access.grants.iter().flat_map(|grant| &grant.stamps);
            // A file's stamps and predicates name what is inside its metadata.
            let within = (route.endpoint.stored_under).and_then(|root| {
                FieldPath::parse(field.as_str().strip_prefix(root)?.strip_prefix('.')?).ok()
            });
            let sent = within.as_ref().unwrap_or(field);
            stamps.all(|it| it.mode == StampMode::Default || !sent.starts_with(&it.path))
                && !entries().any(|(_, entry)| may_hold(&entry.predicate, sent))
                && (access.grants.iter())
                    .any(|it| it.documents.is_none() && it.fields.covers(field))
        };
        let open = clauses
            .iter()
            .find(|clause| clause.fields.iter().all(is_free))?;
        let field = open.fields.first()?;
        let acl_rule = entries().next().map(|(rule, _)| rule.id.clone());
        let creator = acl_rule.or_else(|| self.unfiltered_rule(&run, Actions::CREATE))?;
        Some(WarningCode::UnfilteredCreates.on(
            self.rule,
            &format!("filters by `{field}`, but `{creator}` lets the same callers insert a document with any `{field}`, as with {request}"),
            "in an ACL rule, stamp the field with `mergeRequest`; in the other models, give creates the same filter",
        ))
    }
}

/// Whether a predicate may restrict the value of a field in the body, or forbid the field.
pub(super) fn may_hold(predicate: &Predicate, field: &FieldPath) -> bool {
    const WHITELIST: &str = "bson-request-whitelist";
    let words = || predicate.words();
    let is_named = (words().flat_map(|word| word.split('.'))).any(|it| it == field.root());
    let tests_body =
        |word: &str| word.starts_with("bson-request") || word.starts_with("@request.body");
    match is_named {
        true => words().any(|word| word != WHITELIST && tests_body(word)),
        false => words().any(|word| word == WHITELIST),
    }
}

/// The clauses that say whose a document is: those that name the caller, or else those on the same
/// fields in both filters of an ACL rule. Others, such as a state that a write starts from, need not hold on insert.
fn ownership_clauses(rule: &Rule) -> Vec<FilterClause> {
    let terms = &rule.terms;
    let [reads, writes] = [&terms.read_filter, &terms.write_filter]
        .map(|filter| filter.as_ref().map_or(Vec::new(), |it| it.clauses()));
    let both = writes.iter().chain(&reads);
    let own = Vec::from_iter(both.filter(|it| it.names_caller).cloned());
    // The other models have one filter for all of a rule's actions.
    if !own.is_empty() || rule.acl().is_none() {
        return own;
    }
    let is_in_both = |write: &FilterClause| reads.iter().any(|read| read.fields == write.fields);
    writes.into_iter().filter(is_in_both).collect()
}
