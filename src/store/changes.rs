//! Works out and validates what a set of edits changes in a catalog.

use std::collections::BTreeMap;

use serde_json::Value;

use super::{MAX_DEPTH, RecordChange, StoreError, StoreUpdate};
use crate::document::nests_deeper;
use crate::policy::{Catalog, Edit};

/// Edits that are committed together or not at all.
pub struct ChangeSet {
    pub edits: Vec<Edit>,
    /// Whether a record may start to refer to a role that does not exist.
    pub allow_unknown_roles: bool,
}

#[derive(Debug)]
pub enum WriteError {
    Invalid(Vec<String>),
    Store(StoreError),
}

impl From<Vec<Edit>> for ChangeSet {
    fn from(edits: Vec<Edit>) -> Self {
        Self {
            edits,
            allow_unknown_roles: false,
        }
    }
}

/// The edits of an update that the catalog does not have yet.
pub(super) fn unseen_edits(catalog: &Catalog, update: StoreUpdate) -> Vec<Edit> {
    let replaced = update.whole.iter().flat_map(|kind| catalog.stored(*kind));
    effective(
        catalog,
        replaced
            .map(|record| (record.key.clone(), None))
            .chain(update.edits),
    )
}

/// The last edit of each record, if it changes anything.
fn effective(catalog: &Catalog, edits: impl IntoIterator<Item = Edit>) -> Vec<Edit> {
    let mut last = BTreeMap::new();
    last.extend(edits);
    let differs = |(key, body): &Edit| match (catalog.stored_body(key), body) {
        // As text, since the order of keys matters in a filter on a whole object.
        (Some(old), Some(new)) => {
            let [old, new] = [old, new].map(Value::to_string);
            old != new
        }
        (old, new) => old.is_some() || new.is_some(),
    };
    last.into_iter().filter(differs).collect()
}

/// A record that was already broken blocks a change only if the change writes to it.
pub(super) fn validate(
    catalog: &Catalog,
    plan: ChangeSet,
) -> Result<(Vec<RecordChange>, Catalog), WriteError> {
    let written = plan
        .edits
        .iter()
        .map(|(key, _)| key.clone())
        .collect::<Vec<_>>();
    let edits = effective(catalog, plan.edits);
    let next = catalog.with(edits.clone());
    let mut problems = newly_broken(catalog, &next);
    let too_deep = (edits.iter()).filter(|(_, body)| {
        body.as_ref()
            .is_some_and(|body| nests_deeper(body, MAX_DEPTH))
    });
    problems
        .extend(too_deep.map(|(key, _)| format!("{key}: nested deeper than {MAX_DEPTH} levels")));
    for key in &written {
        let still_broken = next
            .broken()
            .get(key)
            .filter(|_| catalog.broken().contains_key(key));
        problems.extend(still_broken.into_iter().flatten().cloned());
        if !plan.allow_unknown_roles {
            problems.extend(next.new_unknown_roles(key, catalog));
        }
    }
    if !problems.is_empty() {
        return Err(WriteError::Invalid(problems));
    }
    let changes = edits.into_iter().map(|(key, after)| RecordChange {
        before: catalog.stored_body(&key).cloned(),
        key,
        after,
    });
    Ok((changes.collect(), next))
}

pub(super) fn newly_broken(before: &Catalog, after: &Catalog) -> Vec<String> {
    (after.broken().iter())
        .filter(|(key, _)| !before.broken().contains_key(*key))
        .flat_map(|(_, problems)| problems.iter().cloned())
        .collect()
}
