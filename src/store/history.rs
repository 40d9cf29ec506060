//! Reads a page of the history, one change at a time, since a page can be larger than memory.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::{ChangeId, HistoryEntry, Store, StoreError, StoredChange, decode, delta};

/// Give it the entries newest first.
#[derive(Default)]
pub(super) struct HistoryReader {
    /// The `before` of changes that an older one may refer to.
    befores: HashMap<ChangeId, String>,
    bytes: usize,
}

const CACHE_BYTES: usize = 4 << 20;

impl HistoryReader {
    /// The entry, with its record before and after.
    pub(super) async fn read(
        &mut self,
        store: &dyn Store,
        entry: HistoryEntry,
    ) -> Result<Value, StoreError> {
        let StoredChange { before, mut after } = store.change(entry.id).await?;
        if let Some(later) = after.as_deref().and_then(delta::referent) {
            after = Some(match self.befores.remove(&later) {
                Some(text) => text,
                None => delta::before_of(later, |id| store.change(id)).await?,
            });
            self.bytes = self.befores.values().map(String::len).sum();
        }
        let before =
            before.map(|before| delta::expand(before, after.as_deref().unwrap_or_default()));
        let (before, key) = (before.transpose()?, &entry.key);
        let record = |text: &Option<String>| text.as_ref().map(|text| decode(text.as_bytes()));
        let json = json!({
            "revision": entry.id.revision, "time": entry.time, "actor": entry.actor,
            "kind": key.kind.name(), "id": key.id,
            "issuer": key.kind.is_account().then_some(&key.issuer),
            "before": record(&before), "after": record(&after),
        });
        if self.bytes > CACHE_BYTES {
            *self = Self::default();
        }
        self.bytes += before.as_ref().map_or(0, String::len);
        self.befores.extend(before.map(|text| (entry.id, text)));
        Ok(json)
    }
}
