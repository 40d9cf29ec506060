//! The one owner of the policy in force: the files' records and the store's, kept up to date.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures_util::{Stream, stream};
use serde_json::Value;
use tokio::sync::MutexGuard;
use tokio::time::{sleep, timeout};

use super::changes::{ChangeSet, Preview, WriteError, newly_broken, unseen_edits, validate};
use super::checkpoint::Checkpoint;
use super::history::HistoryReader;
use super::{
    Commit, HistoryQuery, Position, RecordChange, Store, StoreError, StoreUpdate, timestamp,
};
use crate::document::Packed;
use crate::policy::{Catalog, Edit, Policy, RecordKind};
use crate::supervisor::CriticalTask;
use crate::sync::lock;

pub struct LivePolicy {
    store: Box<dyn Store>,
    checkpoint: Option<Checkpoint>,
    publish: Box<dyn Fn(Arc<Policy>) + Send + Sync>,
    catalog: ArcSwap<Catalog>,
    /// Whether the catalog has the store's records yet. Hold this lock to replace the catalog. It is
    /// never held while waiting for the store, so that a hung one does not hold up the files.
    is_loaded: Mutex<bool>,
    /// The store position that the catalog reflects. Hold this lock to change the stored records.
    position: tokio::sync::Mutex<Option<Position>>,
    sync_state: Mutex<SyncState>,
}

#[derive(Default)]
struct SyncState {
    last_read: Option<Instant>,
    /// The same moment, as commits name theirs.
    last_read_time: String,
    revision: i64,
    /// Those of which the store has records.
    kinds: Vec<RecordKind>,
    error: Option<StoreError>,
}

#[derive(Debug)]
pub struct StoreStatus {
    /// The time since the policy was last known to match the store; `None` before the first read.
    pub age: Option<Duration>,
    pub revision: i64,
    pub broken: usize,
    /// Why the last read failed, if it did.
    pub error: Option<StoreError>,
}

/// What an operator decides about a store that has lost commits.
#[derive(Clone, Copy, Debug)]
pub enum Resolution {
    /// The policy in force becomes the store's, with the revocations that are in force.
    Accept,
    /// The store gets the records that are in force.
    Repair,
}

/// How long a write may wait for other writes, on this replica or on others.
const WRITE_TIMEOUT: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_millis(250);

impl LivePolicy {
    /// `publish` gets each new policy, starting when the store has first been read.
    pub fn new(
        store: Box<dyn Store>,
        files: Arc<Policy>,
        publish: impl Fn(Arc<Policy>) + Send + Sync + 'static,
    ) -> Self {
        Self {
            store,
            checkpoint: None,
            publish: Box::new(publish),
            catalog: ArcSwap::from_pointee(Catalog::new(files)),
            is_loaded: Mutex::default(),
            position: tokio::sync::Mutex::default(),
            sync_state: Mutex::default(),
        }
    }

    pub fn with_checkpoint(self, checkpoint: Option<Checkpoint>) -> Self {
        Self { checkpoint, ..self }
    }

    /// Keeps applying what others write to the store. Never returns.
    pub async fn follow(self: Arc<Self>) {
        let _task = CriticalTask("following the store");
        loop {
            match self.refresh().await {
                Ok(()) => self.store.changed().await,
                Err(_) => sleep(RETRY).await,
            }
        }
    }

    pub async fn refresh(&self) -> Result<(), StoreError> {
        self.catch_up(&mut *self.position.lock().await)
            .await
            .map(drop)
    }

    /// Validates a change, makes it durable, and puts it in force, in that order.
    ///
    /// `plan` is given the latest catalog, and is asked again if another replica writes first.
    /// This computes without yielding, so it belongs on a thread that may block.
    pub async fn write<T, E: From<WriteError> + From<StoreError>>(
        &self,
        actor: &Value,
        plan: impl Fn(&Catalog) -> Result<(ChangeSet, T), E>,
    ) -> Result<T, E> {
        let started = Instant::now();
        let mut position = self.lock_for_write().await?;
        while started.elapsed() < WRITE_TIMEOUT {
            let base = self.catch_up(&mut position).await?;
            let catalog = self.catalog.load_full();
            let planned =
                plan(&catalog).and_then(|(plan, outcome)| Ok((validate(&catalog, plan)?, outcome)));
            let (changes, next, outcome) = match planned {
                Ok(((changes, next), outcome)) if !changes.is_empty() => (changes, next, outcome),
                // This may be a retry of a change whose first attempt timed out before it was
                // durable. "Not found" or "exists" would then confirm that change, so wait until it
                // is durable.
                nothing_to_write => {
                    self.store.await_durable().await?;
                    return nothing_to_write.map(|(_, outcome)| outcome);
                }
            };
            if let Some(reached) = self.commit(&base, actor, changes, None).await? {
                self.install_stored(next);
                self.advance(&mut position, reached).await;
                return Ok(outcome);
            }
        }
        Err(busy().into())
    }

    /// Plans and validates a change as [`Self::write`] does, and stops there.
    pub async fn preview<T, E: From<WriteError> + From<StoreError>>(
        &self,
        plan: impl Fn(&Catalog) -> Result<(ChangeSet, T), E>,
    ) -> Result<(Preview, T), E> {
        let mut position = self.lock_for_write().await?;
        let base = self.catch_up(&mut position).await?;
        let before = Catalog::clone(&self.catalog.load());
        drop(position);
        let (plan, outcome) = plan(&before)?;
        let (changes, after) = validate(&before, plan)?;
        Ok((
            Preview {
                revision: base.revision,
                changes,
                before,
                after,
            },
            outcome,
        ))
    }

    /// Ends a [`StoreError::RolledBack`], on every replica. Returns how many records differed
    /// between the store and the policy in force, or `None` if there was no rollback.
    pub async fn resolve_rollback(
        &self,
        actor: &Value,
        resolution: Resolution,
    ) -> Result<Option<usize>, StoreError> {
        let started = Instant::now();
        let mut position = self.lock_for_write().await?;
        while started.elapsed() < WRITE_TIMEOUT {
            let lost = match self.catch_up(&mut position).await {
                Err(StoreError::RolledBack) => position.as_ref().map(|it| it.commit_id.clone()),
                other => return other.map(|_| None),
            };
            let (catalog, stored) = (self.catalog.load_full(), self.store.read(None).await?);
            let base = stored.position.clone();
            let edits = unseen_edits(&catalog, stored);
            // Accepting an earlier policy must not lift a revocation.
            let is_kept = |(key, _): &Edit<Packed>| match resolution {
                Resolution::Accept => {
                    key.kind == RecordKind::Revocations && catalog.stored_packed(key).is_some()
                }
                Resolution::Repair => true,
            };
            let (kept, accepted): (Vec<_>, Vec<_>) = edits.into_iter().partition(is_kept);
            let differences = match resolution {
                Resolution::Accept => accepted.len(),
                Resolution::Repair => kept.len(),
            };
            let undo = |(key, before): Edit<Packed>| RecordChange {
                after: catalog.stored_packed(&key).map(Packed::unpack),
                key,
                before: before.as_ref().map(Packed::unpack),
            };
            let changes = kept.into_iter().map(undo).collect();
            let next = (!accepted.is_empty()).then(|| catalog.with(accepted));
            if let Some(reached) = self.commit(&base, actor, changes, lost).await? {
                tracing::warn!("the store's rollback is resolved by {actor}: {resolution:?}");
                if let Some(next) = next {
                    self.install_stored(next);
                }
                self.advance(&mut position, reached).await;
                return Ok(Some(differences));
            }
        }
        Err(busy())
    }

    /// Puts the stored records on top of other files, unless that breaks one. Blocks the thread.
    pub fn replace_files(
        &self,
        files: Arc<Policy>,
        publish: impl FnOnce(Arc<Policy>),
    ) -> Result<(), String> {
        let is_loaded = lock(&self.is_loaded);
        let current = self.catalog.load();
        let next = current.with_files(files);
        match newly_broken(&current, &next).as_slice() {
            // Before the store is read, the files alone must not allow anything.
            [] if !*is_loaded => self.install(next, |_| publish(Arc::default())),
            [] => self.install(next, publish),
            problems => {
                return Err(format!(
                    "the files do not fit the stored records: {}",
                    problems.join("; ")
                ));
            }
        }
        Ok(())
    }

    /// `None` until the store has been read once.
    pub fn catalog(&self) -> Option<Arc<Catalog>> {
        lock(&self.sync_state)
            .last_read
            .map(|_| self.catalog.load_full())
    }

    /// Each change as JSON, newest first. The records are read as the stream is polled.
    pub async fn history(
        self: Arc<Self>,
        query: HistoryQuery,
    ) -> Result<impl Stream<Item = Result<Value, StoreError>>, StoreError> {
        let entries = self.store.history(query).await?.into_iter();
        let state = (self, entries, HistoryReader::default());
        Ok(stream::try_unfold(
            state,
            |(live, mut entries, mut reader)| async move {
                let Some(entry) = entries.next() else {
                    return Ok(None);
                };
                let json = reader.read(&*live.store, entry).await?;
                Ok(Some((json, (live, entries, reader))))
            },
        ))
    }

    pub fn status(&self) -> StoreStatus {
        let sync_state = lock(&self.sync_state);
        StoreStatus {
            age: sync_state.last_read.map(|time| time.elapsed()),
            revision: sync_state.revision,
            broken: self.catalog.load().broken().len(),
            error: sync_state.error.clone(),
        }
    }

    async fn lock_for_write(&self) -> Result<MutexGuard<'_, Option<Position>>, StoreError> {
        let locked = timeout(WRITE_TIMEOUT, self.position.lock()).await;
        locked.map_err(|_| busy())
    }

    /// `None`, after a short pause, if another commit came first.
    async fn commit(
        &self,
        base: &Position,
        actor: &Value,
        changes: Vec<RecordChange>,
        lost_commit_id: Option<String>,
    ) -> Result<Option<Position>, StoreError> {
        let commit = Commit {
            time: timestamp(),
            actor: actor.clone(),
            changes,
            lost_commit_id,
        };
        match self.store.commit(base, Arc::new(commit)).await {
            Err(StoreError::Conflict) => {
                sleep(Duration::from_millis(fastrand::u64(..20))).await;
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Notes that the policy in force is the store's at `reached`.
    async fn advance(&self, position: &mut Option<Position>, reached: Position) {
        let catalog = self.catalog.load_full();
        let has_records = |kind: &RecordKind| catalog.stored(*kind).next().is_some();
        let kinds = Vec::from_iter(RecordKind::ALL.into_iter().filter(has_records));
        let state = SyncState {
            last_read: Some(Instant::now()),
            last_read_time: timestamp(),
            revision: reached.revision,
            kinds: kinds.clone(),
            error: None,
        };
        let is_new = std::mem::replace(&mut *lock(&self.sync_state), state).kinds != kinds
            || (position.as_ref()).is_none_or(|it| it.commit_id != reached.commit_id);
        let reached = position.insert(reached);
        if let Some(checkpoint) = self.checkpoint.as_ref().filter(|_| is_new) {
            checkpoint.write(reached, &kinds).await;
        }
    }

    async fn catch_up(&self, position: &mut Option<Position>) -> Result<Position, StoreError> {
        let outcome = self.read(position.as_ref()).await;
        let error = outcome.as_ref().err();
        let earlier = std::mem::replace(&mut lock(&self.sync_state).error, error.cloned());
        match (error, earlier) {
            (None, None) => {}
            (None, Some(_)) => tracing::info!("the store is back, and the policy is up to date"),
            (Some(error), Some(earlier)) if error.is_rollback() == earlier.is_rollback() => {}
            (Some(error), _) if position.is_some() => {
                tracing::error!("{error}; serving the last policy");
            }
            (Some(error), _) => tracing::error!("{error}; not ready until a policy has loaded"),
        }
        let reached = outcome?;
        self.advance(position, reached.clone()).await;
        Ok(reached)
    }

    /// What is new in the store, unless it was rolled back and nobody has resolved that.
    async fn read_unless_rolled_back(
        &self,
        since: Option<&Position>,
    ) -> Result<StoreUpdate, StoreError> {
        if let Some(since) = since {
            let update = self.store.read(Some(since)).await?;
            if !update.is_rollback(since, |kind| self.catalog.load().stored(kind).count()) {
                return Ok(update);
            }
            let last_read_time = lock(&self.sync_state).last_read_time.clone();
            let resolved = self.store.last_resolved_rollback().await?;
            resolved
                .filter(|it| it.settles(since, &last_read_time))
                .ok_or(StoreError::RolledBack)?;
        } else if let Some(checkpoint) = &self.checkpoint {
            checkpoint.check(&*self.store).await?;
        }
        match self.store.read(None).await? {
            update if !update.has_lost_commits => Ok(update),
            _ if since.is_some() => Err(StoreError::RolledBack),
            _ => Err(StoreError::Unusable(
                "it has commits, but their changes are gone; restore it, or drop it to start anew"
                    .to_owned(),
            )),
        }
    }

    async fn read(&self, since: Option<&Position>) -> Result<Position, StoreError> {
        let update = self.read_unless_rolled_back(since).await?;
        let (position, is_first) = (update.position.clone(), since.is_none());
        if update.edits.is_empty() && update.whole.is_empty() {
            return Ok(position);
        }
        let catalog = self.catalog.load_full();
        let next = tokio::task::spawn_blocking(move || {
            let edits = unseen_edits(&catalog, update);
            (is_first || !edits.is_empty()).then(|| catalog.with(edits))
        });
        if let Some(next) = next
            .await
            .map_err(|error| StoreError::Unavailable(error.to_string()))?
        {
            self.install_stored(next);
        }
        Ok(position)
    }

    /// The files may have been replaced since `next` was worked out.
    fn install_stored(&self, mut next: Catalog) {
        let mut is_loaded = lock(&self.is_loaded);
        let files = Arc::clone(self.catalog.load().files());
        if !Arc::ptr_eq(next.files(), &files) {
            next = next.with_files(files);
        }
        self.install(next, &self.publish);
        *is_loaded = true;
    }

    fn install(&self, next: Catalog, publish: impl FnOnce(Arc<Policy>)) {
        for problem in newly_broken(&self.catalog.load(), &next) {
            tracing::error!(
                "a stored record is broken, so everything that it might restrict is refused: {problem}"
            );
        }
        publish(Arc::clone(next.policy()));
        self.catalog.store(Arc::new(next));
    }
}

fn busy() -> StoreError {
    StoreError::Unavailable("other changes kept it busy".to_owned())
}
