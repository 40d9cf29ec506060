//! An open change stream under a restriction: the upstream's events as its caller may see them, under
//! a decision that is kept up to date.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, stream};
use tokio::sync::watch;
use tokio::time::{Instant, Sleep, sleep, sleep_until};

use super::lookups::LookupActivity;
use super::reauth::{CloseReason, StreamReauth};
use super::state::Gateway;
use crate::enforce::{self, StreamView};
use crate::refusal::{Cause, Refusal};
use crate::upstream::{FeedEnd, Inbox, PendingFeed};

pub struct Subscription {
    reauth: StreamReauth,
    view: StreamView,
    inbox: Arc<Inbox>,
    pub idle_timeout: Duration,
}

/// A subscription whose client has been answered.
struct Running {
    subscription: Box<Subscription>,
    gateway: Arc<Gateway>,
    new_snapshot: watch::Receiver<()>,
    next_check: Pin<Box<Sleep>>,
    next_resume: Instant,
    activity: Arc<LookupActivity>,
    /// The collections that lookups read, and how many writes they had seen at the last check.
    looked_up: (Vec<String>, u64),
    /// The caller's events that are still to be sent.
    pending: VecDeque<String>,
}

/// How soon a quiet stream shows what a changed lookup gives or takes.
const LOOKUP_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two attempts to open the upstream's stream again.
const RESUME_INTERVAL: Duration = Duration::from_secs(1);

impl Subscription {
    pub(super) async fn open(
        reauth: StreamReauth,
        mut view: StreamView,
        feed: PendingFeed,
    ) -> Result<Box<Self>, Refusal> {
        view.load().await?;
        let PendingFeed {
            inbox,
            idle_timeout,
        } = feed;
        Ok(Box::new(Self {
            reauth,
            view,
            inbox,
            idle_timeout,
        }))
    }

    /// Each event as JSON. Stop reading at the first error.
    pub fn events(
        self: Box<Self>,
        gateway: Arc<Gateway>,
    ) -> impl Stream<Item = Result<String, CloseReason>> + Send {
        let mut new_snapshot = gateway.changed.subscribe();
        // The decision may have changed while the stream was being opened.
        new_snapshot.mark_changed();
        let running = Box::new(Running {
            subscription: self,
            new_snapshot,
            next_check: Box::pin(sleep(Duration::ZERO)),
            next_resume: Instant::now(),
            activity: Arc::clone(&gateway.snapshot().lookups.activity),
            gateway,
            looked_up: (Vec::new(), 0),
            pending: VecDeque::new(),
        });
        stream::unfold(running, |mut running| async move {
            Some((running.next().await, running))
        })
    }
}

impl Running {
    async fn next(&mut self) -> Result<String, CloseReason> {
        loop {
            let taken = self
                .pending
                .is_empty()
                .then(|| self.subscription.inbox.take());
            let event = match taken.unwrap_or(Ok(None)) {
                Err(FeedEnd::Closed) => Box::pin(self.resume()).await.map(|()| None)?,
                taken => taken.map_err(closed)?,
            };
            // Checked after taking the event, so that a change of rights before the event applies
            // to it.
            if self.is_outdated() {
                Box::pin(self.decide_again()).await?;
            }
            if let Some(event) = &event {
                let shown = self.subscription.view.apply(&event.change).await;
                self.pending.extend(shown.map_err(failed)?);
            }
            match self.pending.pop_front() {
                Some(event) => return Ok(event),
                None if event.is_some() => tokio::task::consume_budget().await,
                None => tokio::select! {
                    biased;
                    () = self.subscription.inbox.arrival() => {}
                    _ = self.new_snapshot.changed() => self.new_snapshot.mark_changed(),
                    () = &mut self.next_check => {}
                },
            }
        }
    }

    /// RESTHeart drops its subscribers over an event that it cannot print, such as one with a DBRef. That
    /// may be of a hidden document, so the caller's stream must go on.
    async fn resume(&mut self) -> Result<(), CloseReason> {
        sleep_until(self.next_resume).await;
        self.next_resume = Instant::now() + RESUME_INTERVAL;
        self.decide_again().await?;
        let Subscription {
            reauth,
            view,
            inbox,
            ..
        } = &mut *self.subscription;
        let reopened = reauth.reopen(&self.gateway.snapshot()).await;
        let (_, feed) =
            (reopened.filter(|it| view.can_resume_as(&it.0))).ok_or(CloseReason::Ended)?;
        *inbox = feed.inbox;
        self.pending.extend(view.catch_up().await.map_err(failed)?);
        Ok(())
    }

    fn is_outdated(&self) -> bool {
        self.new_snapshot.has_changed().unwrap_or(true)
            || self.next_check.deadline() <= Instant::now()
            || self.writes() != self.looked_up.1
    }

    fn writes(&self) -> u64 {
        self.looked_up
            .0
            .iter()
            .map(|it| self.activity.writes_to(it))
            .sum()
    }

    async fn decide_again(&mut self) -> Result<(), CloseReason> {
        self.new_snapshot.mark_unchanged();
        let snapshot = self.gateway.snapshot();
        let sources = snapshot
            .policy
            .lookups()
            .filter_map(|it| it.from.trim_end_matches('/').rsplit('/').next());
        self.looked_up.0 = sources.map(str::to_owned).collect();
        self.looked_up.1 = self.writes();

        let Subscription {
            reauth,
            view,
            inbox,
            ..
        } = &mut *self.subscription;
        inbox.set_interest(None);
        let recheck = reauth.check(&snapshot, true).await?;
        let mut due = Instant::now() + recheck.interval();
        if let Some(read) = recheck.read {
            self.pending
                .extend(view.set_access(read).await.map_err(failed)?);
        }
        inbox.set_interest(view.interest());
        match view.has_lookups() {
            true => due = due.min(Instant::now() + LOOKUP_INTERVAL),
            false => self.looked_up = (Vec::new(), 0),
        }
        self.next_check.as_mut().reset(due);
        Ok(())
    }
}

fn closed(end: FeedEnd) -> CloseReason {
    match end {
        FeedEnd::Closed => CloseReason::Ended,
        FeedEnd::Overflow => CloseReason::Slow,
        FeedEnd::Unreadable => {
            failed(Cause::Unmaskable.because("the upstream sent something that is no change event"))
        }
        FeedEnd::NoMemory => CloseReason::Failed(Cause::Overloaded),
    }
}

fn failed(refusal: Refusal) -> CloseReason {
    enforce::warn(format!(
        "a change stream was closed: {}",
        refusal.for_operator()
    ));
    CloseReason::Failed(refusal.cause)
}
