//! The change streams that the gateway reads itself. Subscribers to the same one share a socket, so each
//! event is read and parsed once.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::sync::{Mutex as AsyncMutex, Notify, OwnedMutexGuard, mpsc};
use tokio::time::{Instant, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

use crate::document::{ChangeEvent, Syntax, parse_json, weight_of_text};
use crate::enforce::{Interest, MAX_NESTING};
use crate::net::reservation::{Priority, Reservation};
use crate::sync::lock;

/// By the path and query that the upstream was sent.
#[derive(Default)]
pub struct Feeds {
    running: Mutex<HashMap<String, Feed>>,
    opening: Mutex<HashMap<String, Weak<AsyncMutex<()>>>>,
}

pub(super) enum Joining {
    Joined(Arc<Inbox>),
    /// No feed is running. Others wait for this subscriber to start one, or to fail.
    First(OpeningFeed),
}

pub(super) struct OpeningFeed {
    target: String,
    _opening: OwnedMutexGuard<()>,
}

struct Feed {
    joining: mpsc::WeakUnboundedSender<Weak<Inbox>>,
    last_heard: Arc<Mutex<Instant>>,
}

/// The events that one subscriber has yet to take. The feed runs for as long as it has an inbox.
pub struct Inbox {
    queue: Mutex<InboxQueue>,
    arrival: Notify,
    feed: mpsc::UnboundedSender<Weak<Inbox>>,
}

#[derive(Default)]
struct InboxQueue {
    events: VecDeque<Arc<FeedEvent>>,
    weight: usize,
    end: Option<FeedEnd>,
    interest: Option<Interest>,
}

pub struct FeedEvent {
    pub change: ChangeEvent,
    weight: usize,
    _memory: Reservation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FeedEnd {
    Closed,
    /// The upstream sent something that is no event.
    Unreadable,
    /// The subscriber has fallen too far behind.
    Overflow,
    NoMemory,
}

/// Of the events that wait for one subscriber, once they are parsed. The first may be any size.
const MAX_BACKLOG: usize = 16 << 20;
/// MongoDB's largest event, as JSON.
const MAX_MESSAGE: usize = 64 << 20;
/// A socket that has been silent this long may be dead, and gets no new subscribers.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);

impl Feeds {
    /// RESTHeart can end a stream for all its sockets when one comes or goes during an event, so no
    /// more are opened than are needed.
    pub(super) async fn join(&self, target: String) -> Joining {
        let opening_lock = {
            let mut opening = lock(&self.opening);
            opening.retain(|_, it| it.strong_count() > 0);
            let known = opening.entry(target.clone()).or_default();
            let opening_lock = known.upgrade().unwrap_or_default();
            *known = Arc::downgrade(&opening_lock);
            opening_lock
        };
        let _opening = opening_lock.lock_owned().await;
        let feeds = lock(&self.running);
        let running = feeds
            .get(&target)
            .filter(|it| lock(&it.last_heard).elapsed() < LONGEST_SILENCE);
        match running.and_then(|it| Inbox::join(it.joining.upgrade()?)) {
            Some(inbox) => Joining::Joined(inbox),
            None => Joining::First(OpeningFeed { target, _opening }),
        }
    }

    pub(super) fn start(&self, opening: OpeningFeed, socket: OnUpgrade) -> Arc<Inbox> {
        let mut feeds = lock(&self.running);
        let (joining, joined) = mpsc::unbounded_channel();
        let last_heard = Arc::new(Mutex::new(Instant::now()));
        feeds.retain(|_, feed| feed.joining.strong_count() > 0);
        feeds.insert(
            opening.target,
            Feed {
                joining: joining.downgrade(),
                last_heard: Arc::clone(&last_heard),
            },
        );
        let inbox = Inbox::new(joining);
        tokio::spawn(run(
            socket,
            vec![Arc::downgrade(&inbox)],
            joined,
            last_heard,
        ));
        inbox
    }
}

async fn run(
    socket: OnUpgrade,
    mut inboxes: Vec<Weak<Inbox>>,
    mut joined: mpsc::UnboundedReceiver<Weak<Inbox>>,
    last_heard: Arc<Mutex<Instant>>,
) {
    let config = (WebSocketConfig::default().read_buffer_size(4 << 10))
        .max_message_size(Some(MAX_MESSAGE))
        .max_frame_size(Some(MAX_MESSAGE));
    let mut open = None;
    let relay = async {
        let socket = TokioIo::new(socket.await.map_err(|_| FeedEnd::Closed)?);
        let socket =
            open.insert(WebSocketStream::from_raw_socket(socket, Role::Client, Some(config)).await);
        loop {
            let message = tokio::select! {
                biased;
                inbox = joined.recv() => {
                    // Subscribers may come and go for ever with no event in between.
                    if inboxes.len() == inboxes.capacity() {
                        inboxes.retain(|it| it.strong_count() > 0);
                    }
                    inboxes.push(inbox.ok_or(FeedEnd::Closed)?);
                    continue;
                }
                message = socket.next() => message,
            };
            *lock(&last_heard) = Instant::now();
            let event = match message {
                Some(Ok(Message::Text(text))) => Arc::new(FeedEvent::parse(text.as_bytes())?),
                Some(Ok(Message::Ping(_) | Message::Pong(_))) => continue,
                Some(Ok(Message::Binary(_) | Message::Frame(_))) => {
                    return Err(FeedEnd::Unreadable);
                }
                Some(Ok(Message::Close(_)) | Err(_)) | None => return Err(FeedEnd::Closed),
            };
            inboxes.retain(|it| it.upgrade().is_some_and(|inbox| inbox.push(&event)));
            // Lets the subscribers on this thread run, however fast events come.
            tokio::task::yield_now().await;
        }
    };
    let Err::<std::convert::Infallible, _>(end) = relay.await;
    joined.close();
    inboxes.extend(std::iter::from_fn(|| joined.try_recv().ok()));
    for inbox in inboxes.iter().filter_map(Weak::upgrade) {
        lock(&inbox.queue).end.get_or_insert(end);
        inbox.arrival.notify_one();
    }
    if let Some(mut socket) = open {
        timeout(Duration::from_secs(1), socket.close(None))
            .await
            .ok();
    }
}

impl FeedEvent {
    fn parse(text: &[u8]) -> Result<Self, FeedEnd> {
        let weight = weight_of_text(text);
        let memory = Reservation::new(weight, Priority::Low).ok_or(FeedEnd::NoMemory)?;
        let json = parse_json(text, Syntax::Lenient, MAX_NESTING).ok();
        let change = json
            .and_then(ChangeEvent::parse)
            .ok_or(FeedEnd::Unreadable)?;
        Ok(Self {
            change,
            weight,
            _memory: memory,
        })
    }
}

impl Inbox {
    fn new(feed: mpsc::UnboundedSender<Weak<Self>>) -> Arc<Self> {
        Arc::new(Self {
            queue: Mutex::default(),
            arrival: Notify::new(),
            feed,
        })
    }

    /// `None` if the feed has ended.
    fn join(feed: mpsc::UnboundedSender<Weak<Self>>) -> Option<Arc<Self>> {
        let inbox = Self::new(feed);
        inbox.feed.send(Arc::downgrade(&inbox)).ok().map(|()| inbox)
    }

    /// The oldest event, if one is waiting.
    pub fn take(&self) -> Result<Option<Arc<FeedEvent>>, FeedEnd> {
        let mut queue = lock(&self.queue);
        let Some(event) = queue.events.pop_front() else {
            return queue.end.map_or(Ok(None), Err);
        };
        queue.weight -= event.weight;
        Ok(Some(event))
    }

    /// With `None`, it takes every event.
    pub fn set_interest(&self, interest: Option<Interest>) {
        lock(&self.queue).interest = interest;
    }

    /// Resolves when [`Self::take`] may have something new.
    pub async fn arrival(&self) {
        self.arrival.notified().await;
    }

    /// Returns false, and lets go of all events, if there is no room.
    fn push(&self, event: &Arc<FeedEvent>) -> bool {
        let mut queue = lock(&self.queue);
        if queue
            .interest
            .as_ref()
            .is_some_and(|it| it.excludes(&event.change))
        {
            return true;
        }
        let has_room = queue.events.is_empty() || queue.weight + event.weight <= MAX_BACKLOG;
        if has_room {
            queue.weight += event.weight;
            queue.events.push_back(Arc::clone(event));
        } else {
            *queue = InboxQueue {
                end: Some(FeedEnd::Overflow),
                ..InboxQueue::default()
            };
        }
        self.arrival.notify_one();
        has_room
    }
}
