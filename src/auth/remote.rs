//! Keys that a provider publishes. One task fetches them; requests only ask it to and wait.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout};

use super::fetch::FetchedKeys;
use super::{Algorithm, AuthError, Jwt, KeyProvider};
use crate::supervisor::CriticalTask;

/// An error may quote the provider, which must not be able to flood the log.
const MAX_LOGGED_CHARS: usize = 500;

pub struct RemoteKeys {
    algorithms: Vec<Algorithm>,
    shared: Arc<KeyFetcher>,
    task: OnceLock<AbortHandle>,
}

#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    /// The floor and the ceiling on how long a set is used before it is fetched again.
    pub min_age: Duration,
    pub max_age: Duration,
    /// The least time between fetches that tokens cause, and the pause after a failure.
    pub refetch: Duration,
    pub timeout: Duration,
}

struct KeyFetcher {
    provider: KeyProvider,
    schedule: Schedule,
    /// The last good set. Nothing empties it.
    current: ArcSwapOption<FetchedKeys>,
    /// Incremented after `current` is replaced, and read before `current` is. So a token that old
    /// keys verified is never cached under a newer version.
    version: AtomicU64,
    progress: watch::Sender<FetchState>,
}

struct FetchState {
    /// A fetch is under way, or is about to be.
    fetching: bool,
    /// When a token last caused one.
    demanded: Option<Instant>,
}

impl Default for Schedule {
    fn default() -> Self {
        Self {
            min_age: Duration::from_secs(60),
            max_age: Duration::from_secs(3600),
            refetch: Duration::from_secs(10),
            timeout: Duration::from_secs(5),
        }
    }
}

impl RemoteKeys {
    /// Only tokens signed with one of `algorithms` are considered.
    pub fn new(provider: KeyProvider, schedule: Schedule, algorithms: Vec<Algorithm>) -> Self {
        let progress = FetchState {
            fetching: true,
            demanded: None,
        };
        Self {
            algorithms,
            shared: Arc::new(KeyFetcher {
                provider,
                schedule,
                current: ArcSwapOption::empty(),
                version: AtomicU64::new(0),
                progress: watch::Sender::new(progress),
            }),
            task: OnceLock::new(),
        }
    }

    pub(super) async fn verify(&self, token: &Jwt<'_>) -> Result<u64, AuthError> {
        if !token.algorithm.is_some_and(|it| self.allows(it)) {
            return Err(AuthError::Algorithm);
        }
        self.start();
        let mut tried = self.version();
        let mut outcome = self.verify_with_current(token);
        // Any failure triggers a fetch: a token may have no `kid`, or a new key may reuse one. Try
        // twice, because a fetch that was already running may have missed the new key.
        for _ in 0..2 {
            if outcome.is_ok() {
                break;
            }
            let is_own_fetch = self.shared.demand_fetch(tried).await;
            let version = self.version();
            if version != tried {
                (tried, outcome) = (version, self.verify_with_current(token));
            }
            if is_own_fetch || outcome == Err(AuthError::KeysUnavailable) {
                break;
            }
        }
        outcome.map(|()| tried)
    }

    pub(super) fn version(&self) -> u64 {
        self.shared.version()
    }

    pub(super) fn allows(&self, algorithm: Algorithm) -> bool {
        self.algorithms.contains(&algorithm)
    }

    pub(super) fn current(&self) -> Option<Arc<FetchedKeys>> {
        self.shared.current.load_full()
    }

    pub(super) fn is_loaded(&self) -> bool {
        self.shared.current.load().is_some()
    }

    pub(super) fn inherit(&self, old: &Self) {
        if self.task.get().is_none()
            && self.shared.provider == old.shared.provider
            && let Some(fetched) = old.shared.current.load_full()
        {
            self.shared.replace(fetched);
        }
    }

    pub(super) fn start(&self) {
        if self.task.get().is_none()
            && let Ok(runtime) = Handle::try_current()
        {
            let refresh = Arc::clone(&self.shared).keep_fresh();
            self.task
                .get_or_init(|| runtime.spawn(refresh).abort_handle());
        }
    }

    fn verify_with_current(&self, token: &Jwt) -> Result<(), AuthError> {
        match &*self.shared.current.load() {
            Some(fetched) => fetched.keys.verify(token),
            None => Err(AuthError::KeysUnavailable),
        }
    }
}

impl KeyFetcher {
    async fn keep_fresh(self: Arc<Self>) {
        let _task = CriticalTask("fetching an issuer's keys");
        let Schedule {
            min_age,
            max_age,
            refetch,
            ..
        } = self.schedule;
        let mut progress = self.progress.subscribe();
        let mut failure = None;
        loop {
            let outcome = self.refresh().await;
            let pause = match outcome {
                Ok(fresh_for) => fresh_for.max(min_age).min(max_age),
                Err(_) => refetch,
            };
            // An outage is logged when it starts, changes and ends, not at every attempt.
            if outcome.as_ref().err() != failure.as_ref() {
                failure = outcome.err();
                self.report(failure.as_deref());
            }
            self.progress.send_modify(|state| state.fetching = false);
            drop(timeout(pause, progress.wait_for(|state| state.fetching)).await);
            self.progress.send_modify(|state| state.fetching = true);
        }
    }

    /// Says how long the provider lets the set be cached.
    async fn refresh(&self) -> Result<Duration, String> {
        let (url, limit) = (self.provider.location.url(), self.schedule.timeout);
        let fetched = (timeout(limit, self.provider.fetch()).await)
            .map_err(|_| format!("{url}: no answer within {limit:?}"))??;
        let fresh_for = fetched.fresh_for;
        if (self.current.load().as_ref()).is_none_or(|current| current.body != fetched.body) {
            let ids = format!("{:?}", fetched.keys.ids().collect::<Vec<_>>());
            self.replace(Arc::new(fetched));
            tracing::info!("using the keys {ids:.MAX_LOGGED_CHARS$} from {url}");
        }
        Ok(fresh_for)
    }

    fn report(&self, failure: Option<&str>) {
        let effect = match *self.current.load() {
            Some(_) => "the last good keys stay in use",
            None => "this issuer's tokens get 503",
        };
        match failure {
            Some(why) => {
                tracing::warn!("cannot fetch keys from {why:.MAX_LOGGED_CHARS$}; {effect}")
            }
            None => tracing::info!("{} answers again", self.provider.location.url()),
        }
    }

    /// Waits for the fetch under way, or for a new one unless a token has lately caused one.
    /// Says whether it was a new one.
    async fn demand_fetch(&self, tried: u64) -> bool {
        let is_new = self.progress.send_if_modified(|state| {
            let is_due = (state.demanded).is_none_or(|at| at.elapsed() >= self.schedule.refetch);
            let starts = is_due && !state.fetching && self.version() == tried;
            if starts {
                state.fetching = true;
                state.demanded = Some(Instant::now());
            }
            starts
        });
        let mut progress = self.progress.subscribe();
        let done = progress.wait_for(|state| !state.fetching);
        // The task has its own timeout; this one is for a task whose runtime has gone.
        drop(timeout(self.schedule.timeout * 2, done).await);
        is_new
    }

    fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    fn replace(&self, fetched: Arc<FetchedKeys>) {
        self.current.store(Some(fetched));
        self.version.fetch_add(1, Ordering::Release);
    }
}

impl Drop for RemoteKeys {
    fn drop(&mut self) {
        if let Some(task) = self.task.get() {
            task.abort();
        }
    }
}

impl fmt::Debug for RemoteKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_tuple("RemoteKeys"))
            .field(&self.shared.provider.location)
            .finish()
    }
}
