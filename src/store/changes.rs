//! Works out and validates what a set of edits changes in a catalog.

use super::{MAX_DEPTH, RecordChange, StoreError, StoreUpdate, packed};
use crate::document::{Packed, nests_deeper};
use crate::policy::{Catalog, Edit};

/// Edits that are committed together or not at all.
pub struct ChangeSet {
    pub edits: Vec<Edit>,
    /// Whether a record may start to refer to a role that does not exist.
    pub allow_unknown_roles: bool,
}

/// A valid change that was not made.
pub struct Preview {
    /// That of `before`.
    pub revision: i64,
    pub changes: Vec<RecordChange>,
    pub before: Catalog,
    pub after: Catalog,
}

#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("{}", .0.join("; "))]
    Invalid(Vec<String>),
    #[error(transparent)]
    Store(#[from] StoreError),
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
pub(super) fn unseen_edits(catalog: &Catalog, update: StoreUpdate) -> Vec<Edit<Packed>> {
    let replaced = update.whole.iter().flat_map(|kind| catalog.stored(*kind));
    effective(
        catalog,
        replaced
            .map(|record| (record.key.clone(), None))
            .chain(update.edits),
    )
}

/// The last edit of each record, if it changes anything.
fn effective(
    catalog: &Catalog,
    edits: impl IntoIterator<Item = Edit<Packed>>,
) -> Vec<Edit<Packed>> {
    let mut edits = Vec::from_iter(edits);
    edits.reverse();
    edits.sort_by(|a, b| a.0.cmp(&b.0));
    edits.dedup_by(|a, b| a.0 == b.0);
    // As text, since the order of keys matters in a filter on a whole object.
    edits.retain(|(key, body)| {
        catalog.stored_packed(key).map(Packed::text) != body.as_ref().map(Packed::text)
    });
    edits
}

/// A record that was already broken blocks a change only if the change writes to it.
pub(super) fn validate(
    catalog: &Catalog,
    plan: ChangeSet,
) -> Result<(Vec<RecordChange>, Catalog), WriteError> {
    let written = Vec::from_iter(plan.edits.iter().map(|(key, _)| key.clone()));
    let too_deep: Vec<_> = (plan.edits.iter())
        .filter(|(_, body)| body.iter().any(|it| nests_deeper(it, MAX_DEPTH)))
        .map(|(key, _)| format!("{key}: nested deeper than {MAX_DEPTH} levels"))
        .collect();
    let edits = effective(catalog, plan.edits.into_iter().map(packed));
    let next = catalog.with(edits.clone());
    let mut problems = newly_broken(catalog, &next);
    problems.extend(too_deep);
    for key in &written {
        let still_broken = next
            .broken()
            .get(key)
            .filter(|_| catalog.broken().contains_key(key));
        problems.extend(still_broken.into_iter().flatten().cloned());
        if !plan.allow_unknown_roles {
            let unknown = next.new_unknown_roles(key, catalog).into_iter();
            problems.extend(
                unknown.map(|(role, advice)| format!("{key}: unknown role `{role}` ({advice})")),
            );
        }
    }
    if !problems.is_empty() {
        return Err(WriteError::Invalid(problems));
    }
    let changes = edits.into_iter().map(|(key, after)| RecordChange {
        before: catalog.stored_packed(&key).map(Packed::unpack),
        key,
        after: after.as_ref().map(Packed::unpack),
    });
    Ok((changes.collect(), next))
}

pub(super) fn newly_broken(before: &Catalog, after: &Catalog) -> Vec<String> {
    (after.broken().iter())
        .filter(|(key, _)| !before.broken().contains_key(*key))
        .flat_map(|(_, problems)| problems)
        .chain(after.lookup_problems().difference(before.lookup_problems()))
        .cloned()
        .collect()
}
