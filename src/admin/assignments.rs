//! The roles in a user's or a tool's record: `roles`, and `temporary_roles`, which end.

use serde_json::{Value, json};

use super::error::{ApiError, ApiResult};
use super::term::Term;
use crate::clock::format_time;
use crate::document::Document;
use crate::policy::{TEMPORARY_ROLES, name_in, names_in, time_in};

const ROLES: &str = "roles";

#[derive(Clone, PartialEq)]
pub(super) struct Assignments(Vec<HeldRole>);

#[derive(Clone, PartialEq)]
struct HeldRole {
    role: String,
    /// Its entry under `temporary_roles`, if it ends.
    entry: Option<Document>,
}

impl Assignments {
    /// Those that hold at `now`.
    pub fn of(body: Option<&Value>, now: i64) -> Self {
        let lasting = body.into_iter().flat_map(|body| names_in(body, ROLES));
        let entries = body.and_then(|body| body.get(TEMPORARY_ROLES)?.as_array());
        let temporary = entries.into_iter().flatten().filter_map(|entry| {
            time_in(entry.get("until")?).filter(|until| now < *until)?;
            Some(HeldRole {
                role: name_in(entry.get("role")?)?.to_owned(),
                entry: entry.as_object().cloned(),
            })
        });
        Self(lasting.map(HeldRole::lasting).chain(temporary).collect())
    }

    pub fn roles(&self) -> impl Iterator<Item = &String> {
        self.0.iter().map(|it| &it.role)
    }

    /// Gives each role another name, or drops it. Of several assignments of a role, the one that
    /// lasts longest is kept.
    pub fn renamed(self, rename: impl Fn(String) -> Option<String>) -> Self {
        let mut kept = Vec::<HeldRole>::new();
        for HeldRole { role, entry } in self.0 {
            let Some(next) = rename(role).map(|role| HeldRole { role, entry }) else {
                continue;
            };
            match kept.iter_mut().find(|it| it.role == next.role) {
                Some(earlier) if earlier.end() < next.end() => *earlier = next,
                Some(_) => {}
                None => kept.push(next),
            }
        }
        Self(kept)
    }

    /// These and the others. Of two assignments of a role, the longer is kept.
    pub fn with(self, others: Self) -> Self {
        Self([self.0, others.0].concat()).renamed(Some)
    }

    /// Exactly these roles. One that is held already keeps its end.
    pub fn only(&self, roles: impl Iterator<Item = String>) -> Self {
        let assignment = |role: String| self.get(&role).cloned().unwrap_or(HeldRole::lasting(role));
        Self(roles.map(assignment).collect()).renamed(Some)
    }

    pub fn assign(&mut self, role: &str, term: &Term) -> ApiResult<()> {
        let entry = term.until.map(|until| {
            let members = [("role", role.into()), ("until", json!(format_time(until)))];
            let reason = (term.reason.as_deref()).map(|reason| ("reason", reason.into()));
            let members = members.into_iter().chain(reason);
            Document::from_iter(members.map(|(key, value)| (key.to_owned(), value)))
        });
        match self.0.iter_mut().find(|it| it.role == role) {
            Some(held) if held.entry.is_none() && entry.is_some() => {
                return Err(ApiError::conflict(format!(
                    "The role `{role}` is held with no end; to give it one, unassign it first"
                )));
            }
            Some(held) => held.entry = entry,
            None => self.0.push(HeldRole {
                role: role.to_owned(),
                entry,
            }),
        }
        Ok(())
    }

    /// The roles that one of the two holds in another way than the other, or not at all.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a String> {
        (self.roles().chain(other.roles())).filter(|role| self.get(role) != other.get(role))
    }

    /// The record with these in place of its own. A list that stays the same is left as written.
    pub fn written_to(&self, mut body: Document) -> Document {
        let lasting = self.0.iter().filter(|it| it.entry.is_none());
        let lasting = Vec::from_iter(lasting.map(|it| it.role.clone()));
        let temporary = Vec::from_iter(self.0.iter().filter_map(|it| {
            let mut entry = it.entry.clone()?;
            entry.insert("role".to_owned(), it.role.as_str().into());
            Some(Value::from(entry))
        }));
        if names_in(&body.clone().into(), ROLES) != lasting {
            body.insert(ROLES.to_owned(), lasting.into());
        }
        match temporary.is_empty() {
            true => body.shift_remove(TEMPORARY_ROLES),
            false => body.insert(TEMPORARY_ROLES.to_owned(), temporary.into()),
        };
        body
    }

    fn get(&self, role: &str) -> Option<&HeldRole> {
        self.0.iter().find(|it| it.role == role)
    }
}

impl HeldRole {
    fn lasting(role: String) -> Self {
        Self { role, entry: None }
    }

    fn end(&self) -> i64 {
        let until = self.entry.as_ref().and_then(|it| time_in(it.get("until")?));
        until.unwrap_or(i64::MAX)
    }
}
