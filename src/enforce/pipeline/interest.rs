//! Tells which events cannot concern a subscriber, so that it need not be woken for them.

use crate::document::{ChangeEvent, ChangeKind, FieldSet, Reading, Verdict, root_of};
use crate::policy::Access;

pub struct Interest {
    read: Access,
    tested: FieldSet,
}

impl Interest {
    pub(super) fn new(read: Access) -> Self {
        Self {
            tested: read.fields_tested(),
            read,
        }
    }

    /// Whether the event is of a document that was outside the caller's view, and still is.
    pub fn excludes(&self, event: &ChangeEvent) -> bool {
        let ChangeEvent::Document(change) = event else {
            return false;
        };
        let mut keys = change.written.keys().chain(&change.removed);
        let stays = match change.kind {
            ChangeKind::Insert => true,
            ChangeKind::Update => keys.all(|key| self.tested.child(root_of(key)).is_none()),
            ChangeKind::Replace | ChangeKind::Delete => false,
        };
        stays
            && (change.document.as_ref())
                .is_some_and(|it| self.read.covers(&(it, Reading::Exact)) == Verdict::No)
    }
}
