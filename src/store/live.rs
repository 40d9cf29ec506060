//! The one owner of the policy in force: the files' records and the store's, kept up to date.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::{
    Commit, HistoryEntry, HistoryQuery, MAX_DEPTH, Position, RecordChange, Store, StoreError,
    StoreUpdate, timestamp,
};
use crate::document::nests_deeper;
use crate::policy::{Catalog, Edit, Policy};

pub struct LivePolicy {
    store: Box<dyn Store>,
    publish: Box<dyn Fn(Arc<Policy>) + Send + Sync>,
    catalog: ArcSwap<Catalog>,
    /// The store position that the catalog reflects. Hold this lock to replace the catalog.
    position: tokio::sync::Mutex<Option<Position>>,
    sync_state: Mutex<SyncState>,
}

#[derive(Default)]
struct SyncState {
    last_read: Option<Instant>,
    revision: i64,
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
            publish: Box::new(publish),
            catalog: ArcSwap::from_pointee(Catalog::new(files)),
            position: tokio::sync::Mutex::default(),
            sync_state: Mutex::default(),
        }
    }

    /// Keeps applying what others write to the store. Never returns.
    pub async fn follow(self: Arc<Self>) {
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
    pub async fn write<T, E: From<WriteError>>(
        &self,
        actor: &Value,
        plan: impl Fn(&Catalog) -> Result<(ChangeSet, T), E>,
    ) -> Result<T, E> {
        let busy =
            || WriteError::Store(StoreError::Unavailable("other changes kept it busy".into()));
        let started = Instant::now();
        let mut position = timeout(WRITE_TIMEOUT, self.position.lock())
            .await
            .map_err(|_| busy())?;
        while started.elapsed() < WRITE_TIMEOUT {
            let base = self
                .catch_up(&mut position)
                .await
                .map_err(WriteError::Store)?;
            let catalog = self.catalog.load_full();
            let planned =
                plan(&catalog).and_then(|(plan, outcome)| Ok((validate(&catalog, plan)?, outcome)));
            let (changes, next, outcome) = match planned {
                Ok(((changes, next), outcome)) if !changes.is_empty() => (changes, next, outcome),
                // This may be a retry of a change whose first attempt timed out before it was
                // durable. "Not found" or "exists" would then confirm that change, so wait until it
                // is durable.
                nothing_to_write => {
                    self.store
                        .await_durable()
                        .await
                        .map_err(WriteError::Store)?;
                    return nothing_to_write.map(|(_, outcome)| outcome);
                }
            };
            let (time, actor) = (timestamp(), actor.clone());
            match self
                .store
                .commit(
                    &base,
                    Arc::new(Commit {
                        time,
                        actor,
                        changes,
                    }),
                )
                .await
            {
                Ok(reached) => {
                    self.install(next, &self.publish);
                    self.sync_state().revision = reached.revision;
                    *position = Some(reached);
                    return Ok(outcome);
                }
                Err(StoreError::Conflict) => {
                    sleep(Duration::from_millis(fastrand::u64(..20))).await
                }
                Err(error) => return Err(WriteError::Store(error).into()),
            }
        }
        Err(busy().into())
    }

    /// Puts the stored records on top of other files, unless that breaks one. Blocks the thread.
    pub fn replace_files(
        &self,
        files: Arc<Policy>,
        publish: impl FnOnce(Arc<Policy>),
    ) -> Result<(), String> {
        let position = self.position.blocking_lock();
        let current = self.catalog.load();
        let next = current.with_files(files);
        match newly_broken(&current, &next).as_slice() {
            // Before the store is read, the files alone must not allow anything.
            [] if position.is_none() => self.install(next, |_| publish(Arc::default())),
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
        self.sync_state()
            .last_read
            .map(|_| self.catalog.load_full())
    }

    pub async fn history(&self, query: HistoryQuery) -> Result<Vec<HistoryEntry>, StoreError> {
        self.store.history(query).await
    }

    pub fn status(&self) -> StoreStatus {
        let sync_state = self.sync_state();
        StoreStatus {
            age: sync_state.last_read.map(|time| time.elapsed()),
            revision: sync_state.revision,
            broken: self.catalog.load().broken().len(),
            error: sync_state.error.clone(),
        }
    }

    async fn catch_up(&self, position: &mut Option<Position>) -> Result<Position, StoreError> {
        let asked = Instant::now();
        let outcome = self.read(position.as_ref()).await;
        let mut sync_state = self.sync_state();
        match (&outcome, &sync_state.error) {
            (Ok(_), Some(_)) => tracing::info!("the store is back, and the policy is up to date"),
            (Err(error), None) if position.is_some() => {
                tracing::error!("{error}; serving the last policy")
            }
            (Err(error), None) => tracing::error!("{error}; not ready until a policy has loaded"),
            _ => {}
        }
        sync_state.error = outcome.as_ref().err().cloned();
        if let Ok(reached) = &outcome {
            (sync_state.last_read, sync_state.revision) = (Some(asked), reached.revision);
            *position = Some(reached.clone());
        }
        outcome
    }

    async fn read(&self, since: Option<&Position>) -> Result<Position, StoreError> {
        let update = self.store.read(since).await?;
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
            self.install(next, &self.publish);
        }
        Ok(position)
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

    fn sync_state(&self) -> MutexGuard<'_, SyncState> {
        self.sync_state
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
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
fn unseen_edits(catalog: &Catalog, update: StoreUpdate) -> Vec<Edit> {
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
fn validate(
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

fn newly_broken(before: &Catalog, after: &Catalog) -> Vec<String> {
    (after.broken().iter())
        .filter(|(key, _)| !before.broken().contains_key(*key))
        .flat_map(|(_, problems)| problems.iter().cloned())
        .collect()
}
