//! The collection that is being probed, and what is known of it.

use std::collections::BTreeSet;

use super::usage::PolicyUsage;
use crate::config::UpstreamConfig;
use crate::discover::remote::Remote;
use crate::discover::sample::Sample;
use crate::document::FieldPath;

pub struct ProbeSubject<'a> {
    pub remote: Remote,
    pub usage: PolicyUsage<'a>,
    pub sample: Sample,
    /// The known collections of its database.
    pub neighbours: Vec<String>,
    /// Fields that are served, and not stored.
    pub computed: Vec<FieldPath>,
}

impl ProbeSubject<'_> {
    pub fn config(&self) -> &UpstreamConfig {
        self.remote.site.config()
    }

    /// The fields that are served or named, less the backend's own.
    pub fn known_fields(&self) -> BTreeSet<&FieldPath> {
        let system = self.remote.dialect.fields();
        let all = self.sample.fields.iter().chain(&self.usage.named);
        all.filter(|it| !system.contains(it.root())).collect()
    }

    /// Whether the field is stored, and is neither a list nor inside one.
    pub fn is_stored_alone(&self, field: &FieldPath) -> bool {
        let mut paths = field.and_ancestors();
        !paths.any(|it| self.computed.contains(&it) || self.sample.is_list(&it))
    }

    pub fn protected_fields(&self) -> Vec<&FieldPath> {
        let stored = self
            .known_fields()
            .into_iter()
            .filter(|it| !self.computed.contains(it));
        stored.filter(|it| self.usage.protects(it)).collect()
    }
}
