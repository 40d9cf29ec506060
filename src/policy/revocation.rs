//! Tokens that are refused before they expire.

use std::sync::Arc;

use serde_json::Value;

use super::name_in;
use crate::document::Identity;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Revocation {
    pub id: String,
    /// It covers a token that any of them names.
    pub subjects: Vec<(SubjectClaim, String)>,
    /// `None` is every issuer.
    pub issuer: Option<String>,
    /// A person's tokens are covered if they were issued until then. In milliseconds since 1970.
    pub issued_until: i64,
    /// When it ends, likewise.
    pub until: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SubjectClaim {
    /// The id that rules know a caller by, or that of the tool that acts for one.
    User,
    Token,
    Session,
    /// The provider's own id of a person, which is all that a logout gives.
    Sub,
}

/// By the names of their subjects. Persistent, so a copy with one more costs the same at any size.
#[derive(Clone, Debug, Default)]
pub(super) struct Revocations(imbl::HashMap<String, Vec<Arc<Revocation>>>);

impl SubjectClaim {
    pub const ALL: [Self; 4] = [Self::User, Self::Token, Self::Session, Self::Sub];

    /// Its key in a record. Except for `user`, that is also the name of its claim.
    pub fn key(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Token => "jti",
            Self::Session => "sid",
            Self::Sub => "sub",
        }
    }

    fn names_in(self, token: &Identity) -> impl Iterator<Item = &str> {
        let names = match self {
            Self::User => [token.id.as_deref(), token.actor.as_deref()],
            _ => [token.claims.get(self.key()).and_then(name_in), None],
        };
        names.into_iter().flatten()
    }
}

impl Revocation {
    /// All that a record which does not load might have covered. `None` if it names nobody.
    pub(super) fn of_broken(id: &str, body: &Value) -> Option<Self> {
        let named = SubjectClaim::ALL.into_iter().flat_map(|subject| {
            let names = super::names_in(body, subject.key()).into_iter();
            names.map(move |name| (subject, name.trim().to_owned()))
        });
        let subjects = Vec::from_iter(named);
        (!subjects.is_empty()).then(|| Self {
            id: id.to_owned(),
            subjects,
            issuer: None,
            issued_until: i64::MAX,
            until: None,
        })
    }

    fn covers(&self, token: &Identity, now: i64) -> bool {
        let issued = token.claims.get("iat").and_then(Value::as_f64);
        let is_old = issued.is_none_or(|seconds| seconds * 1000.0 <= self.issued_until as f64);
        // The logout of one session leaves the person's others, where their tokens tell them apart.
        let is_by_session = (self.subjects.iter()).any(|(it, _)| *it == SubjectClaim::Session)
            && SubjectClaim::Session.names_in(token).next().is_some();
        let is_named = |(subject, name): &(SubjectClaim, String)| {
            subject.names_in(token).any(|it| it == name)
                && match subject {
                    SubjectClaim::Token | SubjectClaim::Session => true,
                    SubjectClaim::User => is_old,
                    SubjectClaim::Sub => is_old && !is_by_session,
                }
        };
        self.issuer.as_ref().is_none_or(|it| *it == token.issuer)
            && self.until.is_none_or(|until| now < until)
            && self.subjects.iter().any(is_named)
    }
}

impl Revocations {
    pub(super) fn add(&mut self, revocation: &Arc<Revocation>) {
        for (_, name) in &revocation.subjects {
            let named = self.0.entry(name.clone()).or_default();
            named.push(Arc::clone(revocation));
        }
    }

    pub(super) fn remove(&mut self, revocation: &Arc<Revocation>) {
        for (_, name) in &revocation.subjects {
            let mut named = self.0.remove(name).unwrap_or_default();
            named.retain(|it| !Arc::ptr_eq(it, revocation));
            if !named.is_empty() {
                self.0.insert(name.clone(), named);
            }
        }
    }

    /// A revocation is listed once for each of its subjects.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Revocation> {
        self.0.values().flatten().map(Arc::as_ref)
    }

    pub(super) fn covering(&self, token: &Identity, now: i64) -> Option<&Revocation> {
        if self.0.is_empty() {
            return None;
        }
        let names = SubjectClaim::ALL
            .into_iter()
            .flat_map(|it| it.names_in(token));
        let mut named = names.filter_map(|name| self.0.get(name)).flatten();
        named.find(|it| it.covers(token, now)).map(Arc::as_ref)
    }
}
