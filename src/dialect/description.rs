//! What an operator says of a backend in `[upstream.api]`, and the dialects that are made of that.

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex};

use super::behaviour::Profile;
use super::codec::Dialect;
use super::request::Part;
use crate::document::FieldPath;
use crate::sync::lock;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Description {
    pub id: Option<FieldPath>,
    pub filter: Option<FilterChannel>,
    /// The names of the other parameters.
    pub parameters: Vec<(Part, String)>,
    pub envelope: Option<Envelope>,
    /// Whether a PUT leaves the fields that it does not name.
    pub put_updates: bool,
    /// As Python's `strftime` takes it.
    pub date_format: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FilterChannel {
    pub is_header: bool,
    /// A header's is in lower case.
    pub name: String,
    pub syntax: FilterSyntax,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FilterSyntax {
    Json,
    /// With `{"$oid": …}` and the like.
    ExtendedJson,
    Brackets,
}

/// Where an answer has its parts. One that is not given is the whole answer, or absent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Envelope {
    pub list: Option<FieldPath>,
    pub total: Option<FieldPath>,
    pub one: Option<FieldPath>,
    /// Other members that clients need, and that hold nothing of the documents.
    pub keep: Vec<FieldPath>,
}

/// A key of the description that a dialect cannot take.
#[derive(Debug, PartialEq, Eq)]
pub struct DescriptionError {
    pub key: &'static str,
    pub reason: String,
}

/// The keys that name a parameter.
pub const PARAMETER_KEYS: [(&str, Part); 6] = [
    ("sort", Part::Sort),
    ("select", Part::Projection),
    ("limit", Part::Limit),
    ("skip", Part::Skip),
    ("page", Part::Page),
    ("joins", Part::Joins),
];

/// A dialect is kept for the life of the process, so each is made once, however often it is reloaded.
pub fn described(
    base: &'static dyn Dialect,
    description: Description,
) -> Result<&'static dyn Dialect, DescriptionError> {
    type Made = HashMap<(&'static str, Description), &'static dyn Dialect>;
    static MADE: LazyLock<Mutex<Made>> = LazyLock::new(Mutex::default);
    let (key, mut made) = ((base.name(), description), lock(&MADE));
    if let Some(known) = made.get(&key) {
        return Ok(*known);
    }
    let dialect = base.described(&key.1)?.map_or(base, |it| &*Box::leak(it));
    made.insert(key, dialect);
    Ok(dialect)
}

impl Description {
    /// Whether it says anything, given that it may have only these keys.
    pub(super) fn limited_to(
        &self,
        keys: &[&str],
        dialect: &str,
    ) -> Result<bool, DescriptionError> {
        let plain = [
            ("id", self.id.is_some()),
            ("filter", self.filter.is_some()),
            ("envelope", self.envelope.is_some()),
            ("put", self.put_updates),
            ("date_format", self.date_format.is_some()),
        ];
        let named =
            PARAMETER_KEYS.map(|(key, part)| (key, self.parameters.iter().any(|it| it.0 == part)));
        let given = Vec::from_iter(
            plain
                .into_iter()
                .chain(named)
                .filter(|it| it.1)
                .map(|it| it.0),
        );
        match given.iter().find(|key| !keys.contains(key)) {
            Some(key) => Err(DescriptionError::of(
                key,
                format!("has no effect with the dialect `{dialect}`"),
            )),
            None => Ok(!given.is_empty()),
        }
    }

    /// With the described names in the place of its own.
    pub(super) fn applied_to(&self, base: &Profile) -> Profile {
        let mut profile = base.clone();
        let filter = self
            .filter
            .iter()
            .filter(|it| !it.is_header)
            .map(|it| (Part::Filter, it.name.as_str()));
        let named = Vec::from_iter(
            filter
                .chain(self.parameters.iter().map(|it| (it.0, it.1.as_str())))
                .map(|it| (it.0, leaked(it.1))),
        );
        let others = base
            .parameters
            .iter()
            .filter(|it| named.iter().all(|own| own.0 != it.0));
        profile.parameters = Vec::from_iter(named.iter().chain(others).copied()).leak();
        profile.filter_header = self
            .filter
            .as_ref()
            .filter(|it| it.is_header)
            .map(|it| leaked(&it.name));
        if let Some(id) = self.id.clone().filter(|id| *id != base.fields.id) {
            (profile.fields.id, profile.fields.renamed_id) = (id, None);
        }
        if let Some(filtering) = &mut profile.filtering {
            filtering.is_described = true;
        }
        profile
    }
}

impl DescriptionError {
    pub(super) fn of(key: &'static str, reason: impl Into<String>) -> Self {
        Self {
            key,
            reason: reason.into(),
        }
    }
}

pub(super) fn leaked(text: &str) -> &'static str {
    text.to_owned().leak()
}
