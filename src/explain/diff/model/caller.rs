//! Which rules a caller holds, what their variables stand for, and which paths are their own.

use smol_str::SmolStr;

use super::Modeller;
use crate::document::{Variable, may_be_same_id};
use crate::explain::diff::changes::{SOMEBODY, SubjectKind, reads_roles, takes_token_roles};
use crate::explain::diff::logic::{Bit, Comparand, LogicFact};
use crate::explain::diff::paths::Segment;
use crate::policy::{Effect, PathPattern, PatternSegment, Principal, Rule};
use crate::predicate::ValueSource;

/// The value of `@user._id`.
#[derive(Clone, Copy, Debug)]
pub(super) enum CallerId<'a> {
    Missing,
    Known(&'a str),
    /// Whatever the token says, if it says anything.
    Open,
}

impl<'a> Modeller<'a> {
    pub(super) fn id(&self) -> CallerId<'a> {
        match (self.subject.kind, self.caller().id.as_deref()) {
            (SubjectKind::Person, _) | (SubjectKind::Actor(_), Some(SOMEBODY)) => CallerId::Open,
            (_, Some(id)) => CallerId::Known(id),
            (_, None) => CallerId::Missing,
        }
    }

    pub(super) fn has(&self, source: &ValueSource) -> Bit {
        let has_token = self.subject.kind != SubjectKind::Anonymous;
        match (source, self.id()) {
            (ValueSource::CallerId, CallerId::Missing) => Bit::FALSE,
            (ValueSource::CallerId, CallerId::Known(_)) => Bit::TRUE,
            (ValueSource::Segment(_) | ValueSource::ClientAddress, _) => Bit::TRUE,
            (ValueSource::Tenant, _) if !(has_token && self.has_tenants) => Bit::FALSE,
            (ValueSource::Claim(_), _) if !has_token => Bit::FALSE,
            _ => self.circuit.fact(LogicFact::Has(source.clone())),
        }
    }

    /// Whether the token has an id. Always true for a caller whose id the token does not decide.
    pub fn has_id_if_possible(&self) -> Bit {
        match self.id() {
            CallerId::Open => self.has(&ValueSource::CallerId),
            CallerId::Missing | CallerId::Known(_) => Bit::TRUE,
        }
    }

    /// Whether the source equals the term, assuming that the source has a value.
    pub(super) fn equals(&self, source: &ValueSource, term: Comparand, is_loose: bool) -> Bit {
        if let (ValueSource::CallerId, CallerId::Known(id), Comparand::Text(text)) =
            (source, self.id(), &term)
        {
            return (id == text || (is_loose && may_be_same_id(id, text))).into();
        }
        let fact = |is_loose| {
            let (source, term) = (source.clone(), term.clone());
            self.circuit.fact(LogicFact::Equals {
                source,
                term,
                is_loose,
            })
        };
        match is_loose {
            true => self.circuit.or(fact(false), fact(true)),
            false => fact(false),
        }
    }

    /// Whether the caller has an id, and it is this segment of the path.
    pub(super) fn is_caller(&self, path: &[Segment], at: usize, is_loose: bool) -> Bit {
        let is_same = match (path.get(at), self.id()) {
            (None, _) | (_, CallerId::Missing) => Bit::FALSE,
            (Some(segment), _) if !segment.is_open() => self.equals(
                &ValueSource::CallerId,
                Comparand::Text(segment.text.clone()),
                is_loose,
            ),
            (_, CallerId::Known(id)) => self.equals(
                &ValueSource::Segment(at),
                Comparand::Text(id.to_owned()),
                is_loose,
            ),
            (_, CallerId::Open) => {
                self.equals(&ValueSource::Segment(at), Comparand::CallerId, is_loose)
            }
        };
        self.circuit.and(self.has(&ValueSource::CallerId), is_same)
    }

    /// The roles of a token that give this one. A role that keeps its two names goes by the first.
    pub(super) fn token_roles(&self, role: &str) -> Vec<SmolStr> {
        let mut names = self.policy().role_names(role);
        match takes_token_roles(self.caller()) {
            false => names.clear(),
            true if self.changes.renamed_roles.contains(role) => {}
            true => names.truncate(1),
        }
        names.into_iter().map(SmolStr::new).collect()
    }

    pub fn holds_role(&self, role: &str) -> Bit {
        if self.caller().role_rank(&role.into()).is_some() {
            return Bit::TRUE;
        }
        (self.circuit).any(
            self.token_roles(role)
                .into_iter()
                .map(|it| self.circuit.fact(LogicFact::Role(it))),
        )
    }

    /// `at` is the rule's place among those of both policies.
    pub(super) fn holds(&self, at: usize, rule: &Rule) -> Bit {
        *self.held.borrow_mut().entry(at).or_insert_with(|| {
            let is = |principal: &Principal| match principal {
                Principal::Role(role) => self.holds_role(role),
                other => self.caller().principals().contains(other).into(),
            };
            let tenant = rule.terms.tenant.iter().flat_map(|tenant| {
                let is_it = self.equals(
                    &ValueSource::Tenant,
                    Comparand::Text(tenant.to_string()),
                    false,
                );
                [self.has(&ValueSource::Tenant), is_it]
            });
            (self.circuit).all(tenant.chain([self.circuit.any(rule.principals.iter().map(is))]))
        })
    }

    pub(super) fn is_exempt(&self) -> Bit {
        let roles = self
            .policy()
            .tenancy()
            .into_iter()
            .flat_map(|it| &it.exempt_roles);
        self.circuit.any(roles.map(|role| self.holds_role(role)))
    }

    /// Equal keys stand for equal values in one request, under either policy.
    pub(super) fn variable_key(&self, variable: &Variable, rule: Option<&Rule>) -> String {
        let mut key = format!("{variable:?}");
        match variable {
            Variable::UserId | Variable::User(None) | Variable::Request(_) => {
                key += &format!("{:?}", self.id())
            }
            Variable::RoleId | Variable::RoleName => {
                key += &format!("{:?}", rule.map(|it| &it.principals))
            }
            Variable::MongoPermissions(_) => {
                key.extend(
                    rule.and_then(Rule::acl)
                        .map(|it| it.mongo_permissions().to_string()),
                );
            }
            _ => {}
        }
        let is_own_role = matches!(variable, Variable::RoleId | Variable::RoleName)
            && rule.is_some_and(|it| matches!(&*it.principals, [Principal::Role(role)] if !self.changes.renamed_roles.contains(role.as_str())));
        if reads_roles(variable) && self.subject.has_other_roles() && !is_own_role {
            key += &format!("{:?}", self.side);
        }
        key
    }

    /// As `PathPattern::allows` and `denies`. `has_id` says whether the caller's id counts, and
    /// `with_child` adds a segment that is not known yet.
    pub fn covers(
        &self,
        pattern: &PathPattern,
        effect: Effect,
        (path, with_child): (&[Segment], bool),
        has_id: Bit,
    ) -> Bit {
        let (circuit, length) = (self.circuit, path.len() + usize::from(with_child));
        if length < pattern.segments.len()
            || (length > pattern.segments.len() && !pattern.open_ended)
        {
            return Bit::FALSE;
        }
        let has_id = circuit.and(has_id, self.has(&ValueSource::CallerId));
        circuit.all(pattern.segments.iter().enumerate().map(|(at, wanted)| {
            match (effect, wanted, path.get(at)) {
                (_, PatternSegment::Any, _)
                | (Effect::Deny, PatternSegment::Other, _)
                | (Effect::Deny, _, None) => Bit::TRUE,
                (Effect::Allow, _, None) => Bit::FALSE,
                (Effect::Allow, PatternSegment::Literal(text), Some(found)) => {
                    (*text == found.text).into()
                }
                (Effect::Deny, PatternSegment::Literal(text), Some(found)) => {
                    may_be_same_id(text, &found.text).into()
                }
                (Effect::Allow, PatternSegment::Caller, _) => {
                    circuit.and(has_id, self.is_caller(path, at, false))
                }
                (Effect::Deny, PatternSegment::Caller, _) => {
                    circuit.or(!has_id, self.is_caller(path, at, true))
                }
                (Effect::Allow, PatternSegment::Other, _) => {
                    circuit.and(has_id, !self.is_caller(path, at, true))
                }
            }
        }))
    }
}
