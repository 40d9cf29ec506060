//! The ACL model's part of a decision: the first rule whose predicate holds yields the one grant.

use super::decide::{Evaluator, NO_RULE};
use super::{
    AccessRequest, AclEntry, AclFlags, AclOrder, Actions, Caller, Decision, Denial, Grant, Policy,
    ResourceKind, Rule,
};
use crate::document::{
    FieldType, Verdict, has_other_spellings, is_object_id, may_be_same_id, usual_spelling,
};
use crate::predicate::Predicate;

type AclMatch<'a> = (&'a Rule, &'a AclEntry);

enum AclOutcome<'a> {
    Matched(AclMatch<'a>),
    /// With the reason, if a matching rule was skipped because it lacks a flag such as
    /// `allowBulkPatch`.
    NoMatch(Option<&'static str>),
    /// The backend could take the request for one that gets another rule. With the reason.
    Ambiguous(&'static str),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct AclStanding {
    pub is_skipped: bool,
    pub lacks_flag: bool,
    pub restricts: bool,
}

const OTHER_SPELLING: &str = "the backend treats this path as the same as another that has a different rule; spell it as the policy does";
const MISSING_VALUE: &str =
    "the rule for this request needs a value that the token or the request lacks";
const TWO_READINGS: &str = "the gateway cannot tell which rule applies: a value in this request is repeated, has an \
    unexpected type or differs between its documents";
const ROLES_UNSETTLED: &str = "the rule for this request depends on whether `@roles` is a variable; \
                               set `roles_variable` under `[policy]`";

impl<'a> Evaluator<'a> {
    /// Returns why a rule that matched grants nothing, if one did.
    pub(super) fn add_acl(&self, decision: &mut Decision) -> Result<Option<&'static str>, Denial> {
        let request = self.request;
        let writes = request.actions != Actions::READ;
        let own = match self.own_match()? {
            // The broken rule's stamps are not known, and they would also apply to writes that
            // other rules grant. So the write is refused.
            AclOutcome::Matched((rule, entry))
                if entry.replaces_broken && request.actions.intersects(Actions::WRITE) =>
            {
                return Err(Denial::Refused {
                    reason: NO_RULE,
                    rules: vec![rule.id.clone()],
                });
            }
            AclOutcome::Matched(own) => self.grant(own, decision)?.map(|()| own).map_err(Some),
            AclOutcome::NoMatch(refusal_reason) => Err(refusal_reason),
            AclOutcome::Ambiguous(reason) => Err(Some(reason)),
        };
        // A write's response shows only what a GET would, and a replace keeps what a GET would
        // hide.
        let shows_documents = writes && request.kind != ResourceKind::Management;
        let reader = if shows_documents { self.reader() } else { None };
        let (rule, _) = match own {
            Ok(own) => own,
            Err(refusal_reason) => {
                decision.read.grants.extend(reader.flatten());
                return Ok(refusal_reason);
            }
        };
        decision.rules.push(rule.id.clone());
        decision.opens_route = true;
        let is_read = |name: &&String| rule.parameters().any(|it| it == name.as_str());
        let sent = request.http.query.iter().map(|(name, _)| name);
        decision.parameters = sent.filter(is_read).cloned().collect();
        if writes {
            let stored_data = request.kind.has_documents() && request.actions != Actions::CREATE;
            decision.is_write_only = reader.is_none();
            let view = match reader {
                Some(reader) => reader.map(|grant| Grant {
                    fields: grant.fields.intersect(&rule.terms.readable),
                    ..grant
                }),
                // The right to change a document is not the right to read it.
                None if stored_data => None,
                None => rule.resolve(Actions::READ, true, &self.bindings(request, rule)),
            };
            decision.read.grants.extend(view);
        }
        Ok(None)
    }

    /// HEAD reveals what GET does, so it must not slip past GET's rule to a broader one.
    fn own_match(&self) -> Result<AclOutcome<'a>, Denial> {
        if self.request.http.method == "HEAD" {
            let mut as_get = *self.request;
            as_get.http.method = "GET";
            if let outcome @ (AclOutcome::Matched(_) | AclOutcome::Ambiguous(_)) =
                self.first_in_every_spelling(&as_get)?
            {
                return Ok(outcome);
            }
        }
        self.first_in_every_spelling(self.request)
    }

    /// What a plain GET of this document, or else of its collection, would be granted. The outer
    /// `None` means that no rule matches either.
    fn reader(&self) -> Option<Option<Grant>> {
        (self.request.plain_reads()).find_map(|get| match self.first_in_every_spelling(&get) {
            Ok(AclOutcome::Matched((rule, _))) => {
                Some(rule.resolve(Actions::READ, true, &self.bindings(&get, rule)))
            }
            Ok(AclOutcome::NoMatch(_)) => None,
            Ok(AclOutcome::Ambiguous(_)) | Err(_) => Some(None),
        })
    }

    fn first_in_every_spelling(
        &self,
        request: &AccessRequest<'_>,
    ) -> Result<AclOutcome<'a>, Denial> {
        let exact = match self.first(request)? {
            AclOutcome::Matched(exact) => exact,
            other => return Ok(other),
        };
        let differs = |path: &str, ignore_case| {
            let mut respelt = *request;
            (respelt.http.path, respelt.http.ignore_case) = (path, ignore_case);
            let found = self.first(&respelt)?;
            Ok(!matches!(found, AclOutcome::Matched((rule, _)) if std::ptr::eq(rule, exact.0)))
        };
        if request.other_spellings && differs(request.http.path, true)? {
            return Ok(AclOutcome::Ambiguous(OTHER_SPELLING));
        }
        for path in self.other_id_spellings(request) {
            if differs(&path, request.http.ignore_case)? {
                return Ok(AclOutcome::Ambiguous(OTHER_SPELLING));
            }
        }
        Ok(AclOutcome::Matched(exact))
    }

    /// A backend that casts ids takes `/bots/07` for `/bots/7`. Returns the path with each other
    /// spelling of an id in it: those that rules use, and the usual one.
    fn other_id_spellings(&self, request: &AccessRequest<'_>) -> Vec<String> {
        let is_text = request.types.at(request.id_field) == Some(FieldType::String);
        let own = (request.id)
            .filter(|_| request.casts_id || (request.casts.is_some() && !is_text))
            .map(|id| (id, request.casts_id));
        let parents = request.parents.iter().map(|id| (id.as_str(), false));
        let mut paths = Vec::new();
        for (id, is_cast) in own.into_iter().chain(parents) {
            // JavaScript reads dates in too many forms to list, but each has a digit.
            let may_be_cast =
                || id.contains(|c: char| c.is_ascii_digit()) || has_other_spellings(id);
            if is_object_id(id) || self.caller.id.as_deref() == Some(id) || !may_be_cast() {
                continue;
            }
            let entries = self.rules.iter().filter_map(|rule| rule.acl());
            let is_other =
                |word: &&str| *word != id && has_other_spellings(word) && may_be_same_id(word, id);
            let usual = is_cast.then(|| usual_spelling(id)).flatten();
            let words = entries.flat_map(|entry| entry.predicate.path_words());
            let sent = Vec::from_iter(request.http.path.split('/'));
            for other in words.filter(is_other).chain(usual.as_deref()) {
                for at in (0..sent.len()).filter(|at| sent.get(*at) == Some(&id)) {
                    let mut respelt = sent.clone();
                    respelt.splice(at..=at, [other]);
                    paths.push(respelt.join("/"));
                }
            }
        }
        paths
    }

    /// Until `roles_variable` is given, a request gets the lesser of what it would with `@roles` as
    /// the variable and as text.
    fn first(&self, request: &AccessRequest<'_>) -> Result<AclOutcome<'a>, Denial> {
        let as_variable = self.first_by(request, |entry| &entry.predicate)?;
        let mut entries = self.rules.iter().filter_map(|rule| rule.acl());
        if entries.all(|entry| entry.with_roles_as_text.is_none()) {
            return Ok(as_variable);
        }
        let as_text = self.first_by(request, |entry| {
            (entry.with_roles_as_text.as_deref()).unwrap_or(&entry.predicate)
        })?;
        Ok(match (as_variable, as_text) {
            (AclOutcome::Matched(one), AclOutcome::Matched(other)) => {
                let restricts = |(rule, entry)| restricts_request(rule, entry, request);
                if std::ptr::eq(one.0, other.0) || !restricts(other) {
                    AclOutcome::Matched(one)
                } else if !restricts(one) {
                    AclOutcome::Matched(other)
                } else {
                    AclOutcome::Ambiguous(ROLES_UNSETTLED)
                }
            }
            // Not `NoMatch`, after which HEAD and a write's answer would look for another rule.
            (AclOutcome::Matched(_), AclOutcome::NoMatch(_)) => {
                AclOutcome::Ambiguous(ROLES_UNSETTLED)
            }
            (AclOutcome::NoMatch(_), AclOutcome::Matched(_) | AclOutcome::Ambiguous(_)) => {
                AclOutcome::Ambiguous(NO_RULE)
            }
            (AclOutcome::Matched(_), refused) | (refused, _) => refused,
        })
    }

    /// If a restricting rule cannot be decided because the request is ambiguous, no later rule
    /// counts. Otherwise a client could avoid a restriction by, say, repeating a parameter.
    fn first_by(
        &self,
        request: &AccessRequest<'_>,
        predicate_of: fn(&AclEntry) -> &Predicate,
    ) -> Result<AclOutcome<'a>, Denial> {
        let (mut is_earlier_in_doubt, mut refusal_reason) = (false, None);
        for rule in self.rules {
            let Some(entry) = rule.acl() else { continue };
            let (predicate, http) = (predicate_of(entry), &request.http);
            let bindings = self.bindings(request, rule);
            if let Some(flag) = self.skip_reason(entry, request) {
                if predicate.test(http, &bindings) == Verdict::Yes {
                    refusal_reason = Some(flag);
                }
                continue;
            }
            match predicate.test(http, &bindings) {
                Verdict::Yes if is_earlier_in_doubt => {
                    return Ok(AclOutcome::Ambiguous(TWO_READINGS));
                }
                Verdict::Yes => return Ok(AclOutcome::Matched((rule, entry))),
                Verdict::Unknown if predicate.reads_body() && !http.body.is_known() => {
                    return Err(Denial::NeedsBody);
                }
                Verdict::Unknown => {
                    is_earlier_in_doubt |= restricts_request(rule, entry, request)
                        && predicate.is_in_doubt(http, &bindings);
                }
                Verdict::No => {}
            }
        }
        Ok(AclOutcome::NoMatch(refusal_reason))
    }

    /// The flag that the request needs and the rule lacks.
    pub(super) fn missing_flag(
        &self,
        entry: &AclEntry,
        request: &AccessRequest<'_>,
    ) -> Option<&'static str> {
        // RESTHeart reads `wm` only when a document is written. Elsewhere, adding it must not make
        // a rule be skipped.
        let ignores_mode = self.policy.acl_order() == AclOrder::Restheart
            && !(request.kind == ResourceKind::Documents
                && request.actions.intersects(Actions::WRITE));
        missing_flag(entry, request, request.write_mode && !ignores_mode)
    }

    /// In RESTHeart's order, a rule that lacks a needed flag is skipped. Returns the reason.
    pub(super) fn skip_reason(
        &self,
        entry: &AclEntry,
        request: &AccessRequest<'_>,
    ) -> Option<&'static str> {
        // A broken rule may have had the flag.
        if self.policy.acl_order() != AclOrder::Restheart || entry.replaces_broken {
            return None;
        }
        self.missing_flag(entry, request)
    }

    /// Starts a decision with the matching rule's grant for each action, or says why it has none.
    fn grant(
        &self,
        (rule, entry): AclMatch<'_>,
        decision: &mut Decision,
    ) -> Result<Result<(), &'static str>, Denial> {
        let request = self.request;
        if let Some(refusal_reason) = self.missing_flag(entry, request) {
            return Ok(Err(refusal_reason));
        }
        if !request.http.body.is_known() && entry.terms_read_body {
            return Err(Denial::NeedsBody);
        }
        // A `writeFilter` does not apply to plain inserts.
        let filtered = !request.is_insert();
        let bindings = self.bindings(request, rule);
        for action in request.actions {
            let Some(grant) = rule.resolve(action, filtered, &bindings) else {
                *decision = Decision::default();
                return Ok(Err(MISSING_VALUE));
            };
            decision.access(action).grants = vec![grant];
        }
        Ok(Ok(()))
    }
}

impl Policy {
    /// What the flags and terms of an ACL rule mean for a request, should its predicate hold.
    pub fn acl_standing(
        &self,
        caller: &Caller,
        rule: &Rule,
        request: &AccessRequest<'_>,
    ) -> AclStanding {
        let evaluator = Evaluator::new(self, caller, request, &[]);
        rule.acl()
            .map_or_else(AclStanding::default, |entry| AclStanding {
                is_skipped: evaluator.skip_reason(entry, request).is_some(),
                lacks_flag: evaluator.missing_flag(entry, request).is_some(),
                restricts: restricts_request(rule, entry, request),
            })
    }
}

fn missing_flag(
    entry: &AclEntry,
    request: &AccessRequest<'_>,
    write_mode: bool,
) -> Option<&'static str> {
    let lacks = |flag| !entry.flags.contains(flag);
    match request.kind {
        ResourceKind::Management if lacks(AclFlags::MANAGEMENT) => {
            Some("management requests are not allowed")
        }
        ResourceKind::Bulk
            if request.actions == Actions::DELETE && lacks(AclFlags::BULK_DELETE) =>
        {
            Some("bulk deletes are not allowed")
        }
        ResourceKind::Bulk if request.actions != Actions::DELETE && lacks(AclFlags::BULK_PATCH) => {
            Some("bulk updates are not allowed")
        }
        _ if write_mode && lacks(AclFlags::WRITE_MODE) => {
            Some("choosing a write mode with `wm` is not allowed")
        }
        _ => None,
    }
}

fn restricts_request(rule: &Rule, entry: &AclEntry, request: &AccessRequest<'_>) -> bool {
    let terms = &rule.terms;
    terms.filters().next().is_some()
        || !terms.readable.is_all()
        || !terms.writable.is_all()
        || !terms.stamps.is_empty()
        || missing_flag(entry, request, request.write_mode).is_some()
}
