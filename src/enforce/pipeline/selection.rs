//! The filter by which a stream's own stages select events.

use serde_json::Value;

use crate::document::{
    ChangeEvent, ChangeKind, Document, FieldPath, FieldSet, Filter, OPERATION_TYPE, Reading,
    Verdict, conjuncts,
};
use crate::refusal::{Cause, Refusal};

#[derive(Clone)]
pub(super) struct Selection {
    filter: Filter,
    paths: Vec<FieldPath>,
    /// Whether it can select more than inserts.
    pub has_changes: bool,
    /// Whether it can pass over some changes to a document, and select later ones.
    pub has_gaps: bool,
    pub json: Value,
}

impl Selection {
    pub(super) fn parse(json: Value) -> Result<Self, Refusal> {
        use ChangeKind::{Delete, Insert, Replace, Update};
        let unknown = |what: String| {
            Cause::Unenforceable.because(format!(
                "the gateway cannot tell which fields this change stream selects by ({what}); use plain conditions in its `$match`"
            ))
        };
        let filter = Filter::parse(&json).map_err(|error| unknown(error.to_string()))?;
        let paths = filter
            .fields()
            .map_err(|operator| unknown(format!("`{operator}`")))?;
        let on_type = (conjuncts(json.clone())
            .into_iter()
            .filter_map(|it| Filter::parse(&it).ok()))
        .filter(|it| {
            it.fields()
                .is_ok_and(|paths| paths.iter().all(|it| it.as_str() == OPERATION_TYPE))
        });
        let on_type = Vec::from_iter(on_type);
        let takes = |kind: ChangeKind| {
            let event = Document::from_iter([(OPERATION_TYPE.to_owned(), kind.name().into())]);
            on_type
                .iter()
                .all(|it| it.test(&event, Reading::Exact) != Verdict::No)
        };
        let has_changes = [Update, Replace, Delete].into_iter().any(takes);
        let has_gaps = ![Insert, Update, Replace].into_iter().all(takes)
            || paths.iter().any(|it| it.as_str() != OPERATION_TYPE);
        Ok(Self {
            filter,
            paths,
            has_changes,
            has_gaps,
            json,
        })
    }

    /// Which events arrive would otherwise tell what a hidden field holds.
    pub(super) fn require_within(&self, visible: &FieldSet) -> Result<(), Refusal> {
        let Some(path) = self
            .paths
            .iter()
            .find(|it| !ChangeEvent::reads_only(it, visible))
        else {
            return Ok(());
        };
        let message = "this change stream selects by something that the caller may not read; its `$match` may use \
                       only `operationType` and visible fields";
        Err(Cause::Unenforceable
            .because(message)
            .with_detail(Some(format!("{message} (it uses `{path}`)"))))
    }

    pub(super) fn selects(&self, event: &Document) -> bool {
        // The gateway's own events do not say where they are from.
        let by_place = self.paths.iter().any(|it| it.root() == "ns");
        by_place || self.filter.test(event, Reading::Exact) != Verdict::No
    }
}
