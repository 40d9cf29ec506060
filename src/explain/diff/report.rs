//! The result of a comparison, and its JSON. `docs/reference/diff.md` describes the members.

use std::fmt;

use serde_json::{Value, json};

use super::changes::Side;
use crate::document::FieldSet;

pub struct Diff {
    /// Gains, then what cannot be told, then losses.
    pub findings: Vec<Finding>,
    /// False if the budget ran out.
    pub is_complete: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conclusion {
    NoGain,
    Gain,
    CannotTell,
}

pub struct Finding {
    pub change: AccessChange,
    pub who: Who,
    /// Such as `read` or `bulk delete`.
    pub action: &'static str,
    /// A collection's or a route's path, a permission's path, or a role.
    pub resource: String,
    pub aspect: Aspect,
    /// Those that the aspect is about.
    pub fields: FieldSet,
    /// The kinds of request for which it was found.
    pub requests: Vec<String>,
    pub evidence: Option<Evidence>,
    /// What the other members cannot say.
    pub note: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AccessChange {
    Gain,
    CannotTell,
    Loss,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Who {
    /// `anonymous`, `signed_in`, `user`, `tool` or `anyone`.
    pub kind: &'static str,
    pub id: Option<String>,
    /// Those that the token needs, all at once.
    pub roles: Vec<String>,
}

/// In what way one policy allows more than the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Aspect {
    Request,
    Documents,
    /// What an update may leave in a document.
    Values,
    Fields,
    /// A stamp that only the other policy sets.
    Unstamped,
    /// A stamp that writes what the caller could not.
    Stamped,
    /// What the response to a write shows.
    Response,
    /// A query parameter that a rule names, and that so passes unchecked under a restriction.
    Parameter,
    /// No restriction applies, so the request passes unread.
    Unrestricted,
    Assignment,
    Revocation,
}

/// A sample, and what each policy makes of it.
pub struct Evidence {
    pub sample: Value,
    pub old: Value,
    pub new: Value,
}

impl Diff {
    pub fn conclusion(&self) -> Conclusion {
        match (
            self.count(AccessChange::Gain),
            self.count(AccessChange::CannotTell),
        ) {
            (0, 0) => Conclusion::NoGain,
            (0, _) => Conclusion::CannotTell,
            _ => Conclusion::Gain,
        }
    }

    pub fn count(&self, change: AccessChange) -> usize {
        self.findings
            .iter()
            .filter(|it| it.change == change)
            .count()
    }

    pub fn to_json(&self) -> Value {
        json!({
            "verdict": self.conclusion().name(),
            "complete": self.is_complete,
            "gains": self.count(AccessChange::Gain),
            "cannot_tell": self.count(AccessChange::CannotTell),
            "losses": self.count(AccessChange::Loss),
            "findings": Value::from_iter(self.findings.iter().map(Finding::to_json)),
        })
    }
}

impl Evidence {
    pub(super) fn new(sample: Value, outcome: impl Fn(Side) -> Value) -> Self {
        let [old, new] = Side::BOTH.map(outcome);
        Self { sample, old, new }
    }
}

impl Conclusion {
    pub fn name(self) -> &'static str {
        match self {
            Self::NoGain => "no_gain",
            Self::Gain => "gain",
            Self::CannotTell => "cannot_tell",
        }
    }
}

impl Finding {
    /// A doubt about all callers, which only its note describes.
    pub(super) fn noted(note: &str) -> Self {
        Self {
            change: AccessChange::CannotTell,
            who: Who {
                kind: "anyone",
                id: None,
                roles: Vec::new(),
            },
            action: "any",
            resource: "/".to_owned(),
            aspect: Aspect::Request,
            fields: FieldSet::none(),
            requests: Vec::new(),
            evidence: None,
            note: Some(note.to_owned()),
        }
    }

    /// What changes for `who`, such as `can now update /invoices with values that were refused`.
    pub fn summary(&self) -> String {
        if let Some(note) = &self.note {
            return note.clone();
        }
        let (can, was) = match self.change {
            AccessChange::Gain => ("can now", "were"),
            AccessChange::CannotTell => ("may now be able to", "were"),
            AccessChange::Loss => ("can no longer", "are now"),
        };
        let fields = self.fields.in_words();
        let how = match self.aspect {
            Aspect::Request | Aspect::Assignment | Aspect::Revocation => String::new(),
            Aspect::Documents => format!(", for documents that {was} refused"),
            Aspect::Values if self.fields.is_none() => format!(" with values that {was} refused"),
            Aspect::Values => format!(" with values of {fields} that {was} refused"),
            Aspect::Fields => format!(", in these fields: {fields}"),
            Aspect::Unstamped => format!(" without the stamp on {fields}"),
            Aspect::Stamped => format!(" with a stamp that sets {fields}"),
            Aspect::Response => format!(" and see in the response these fields: {fields}"),
            Aspect::Parameter if self.fields.is_none() => {
                " with an unchecked query parameter".to_owned()
            }
            Aspect::Parameter => format!(" with these query parameters unchecked: {fields}"),
            Aspect::Unrestricted => " with no restriction".to_owned(),
        };
        format!("{can} {} {}{how}", self.action, self.resource)
    }

    fn to_json(&self) -> Value {
        let evidence = self.evidence.as_ref();
        json!({
            "change": self.change.name(),
            "who": {"kind": self.who.kind, "id": self.who.id, "roles": self.who.roles, "text": self.who.to_string()},
            "summary": self.summary(),
            "action": self.action,
            "resource": self.resource,
            "aspect": format!("{:?}", self.aspect).to_lowercase(),
            "fields": (!self.fields.is_none()).then(|| self.fields.describe()),
            "requests": self.requests,
            "sample": evidence.map(|it| &it.sample),
            "old": evidence.map(|it| &it.old),
            "new": evidence.map(|it| &it.new),
        })
    }
}

impl AccessChange {
    /// The kind of change if the policy `more` allows more than the other.
    pub(super) fn toward(more: Side) -> Self {
        match more {
            Side::New => Self::Gain,
            Side::Old => Self::Loss,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gain => "gain",
            Self::CannotTell => "cannot_tell",
            Self::Loss => "loss",
        }
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let roles = match self.roles.as_slice() {
            [] => None,
            [only] => Some(format!("role {only}")),
            several => Some(format!("roles {} together", several.join(" and "))),
        };
        match (&self.id, roles, self.kind) {
            (Some(id), Some(roles), kind) => write!(f, "{kind} {id}, with {roles}"),
            (Some(id), None, kind) => write!(f, "{kind} {id}"),
            (None, Some(roles), _) => f.write_str(&roles),
            (None, None, "anonymous") => f.write_str("anonymous callers"),
            (None, None, "signed_in") => f.write_str("any signed-in caller"),
            (None, None, _) => f.write_str("any caller"),
        }
    }
}
