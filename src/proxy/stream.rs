//! Responses that go on for as long as both sides like. They last only while the request that
//! opened them would still be allowed.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Method, Response, StatusCode, Uri, header};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame};
use hyper::upgrade::OnUpgrade;

use super::connection::Peer;
use super::report::unix_millis;
use super::route::Route;
use super::slot::Slot;
use super::{Gateway, Snapshot, Upstream, lock, websocket};
use crate::enforce::{Body, Payload};
use crate::policy::{Caller, Decision, Denial, Policy};
use crate::refusal::{Cause, Refusal};

/// What it takes to decide a request again.
pub(super) struct Tenure {
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    client: IpAddr,
    /// `Connection` can name the token's header, which is then not among `headers`.
    had_token: bool,
    /// The body is gone, so a decision that rested on it stands only while this policy does.
    had_body_under: Option<Weak<Policy>>,
}

#[derive(Clone, Copy)]
pub(super) enum End {
    Token,
    Revoked,
    Idle,
    Shutdown,
}

/// For what changes without a new snapshot: a withdrawn key, or a rule that reads the time.
const REVIEW_INTERVAL: Duration = Duration::from_secs(5);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

impl End {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Token => "bad_token",
            Self::Revoked => "forbidden",
            Self::Idle => "idle",
            Self::Shutdown => "shutdown",
        }
    }
}

impl Tenure {
    pub(super) fn new(
        snapshot: &Snapshot,
        head: &Parts,
        headers: &HeaderMap,
        caller: &Caller,
        has_body: bool,
        client: IpAddr,
    ) -> Box<Self> {
        Box::new(Self {
            method: head.method.clone(),
            uri: head.uri.clone(),
            headers: headers.clone(),
            client,
            had_token: caller.identity.is_some(),
            had_body_under: has_body.then(|| Arc::downgrade(&snapshot.policy)),
        })
    }

    /// Resolves when the stream must close.
    pub(super) async fn end(&self, peer: &Peer) -> End {
        let mut changed = peer.gateway.changed.subscribe();
        let reviews = async {
            loop {
                let interval = match Box::pin(self.review(peer.gateway.snapshot.load_full())).await
                {
                    Ok(interval) => interval,
                    Err(end) => return end,
                };
                tokio::time::timeout(interval, changed.changed()).await.ok();
            }
        };
        peer.closing
            .run_until_cancelled(reviews)
            .await
            .unwrap_or(End::Shutdown)
    }

    /// Returns the time until the next review.
    async fn review(&self, snapshot: Arc<Snapshot>) -> Result<Duration, End> {
        if snapshot.shadow {
            return Ok(REVIEW_INTERVAL);
        }
        let identity = snapshot
            .issuers
            .authenticate(&self.method, &self.headers)
            .await
            .map_err(|_| End::Token)?;
        if self.had_token && identity.is_none() {
            return Err(End::Token);
        }
        let now = SystemTime::now();
        let left = identity
            .as_ref()
            .map(|identity| identity.expires.duration_since(now).unwrap_or_default());
        let caller = snapshot.policy.caller(identity);
        let target = snapshot.target(&self.uri).map_err(|_| End::Revoked)?;
        let route =
            Route::find(&snapshot.upstreams, &self.method, &target).map_err(|_| End::Revoked)?;
        let payload = match self.had_body_under {
            Some(_) => Payload::Unread(Body::default()),
            None => Payload::Absent,
        };
        let call = route.call(
            &caller,
            self.method.clone(),
            self.headers.clone(),
            payload,
            &snapshot.limits,
            unix_millis(now),
        );
        let stands = match snapshot
            .policy
            .decide(&caller, &route.question(&call, self.client))
        {
            Ok(decision) => may_hold(&decision),
            Err(Denial::NeedsBody) => (self.had_body_under.as_ref())
                .is_some_and(|policy| policy.as_ptr() == Arc::as_ptr(&snapshot.policy)),
            Err(Denial::Refused { .. }) => false,
        };
        let interval = left
            .unwrap_or(REVIEW_INTERVAL)
            .clamp(SHORTEST_INTERVAL, REVIEW_INTERVAL);
        stands.then_some(interval).ok_or(End::Revoked)
    }
}

/// No mask or filter applies to a stream, so only a caller with no read limit may hold one.
pub(super) fn may_hold(decision: &Decision) -> bool {
    decision.read.is_unrestricted()
}

/// Puts a WebSocket or an event stream under its tenure. Any other response stays as it is.
pub(super) fn follow(
    response: Response<Body>,
    tenure: Option<Box<Tenure>>,
    upgrade: Option<OnUpgrade>,
    slot: &Slot,
    upstream: &Upstream,
) -> Result<Response<Body>, Refusal> {
    match (tenure, upgrade) {
        (Some(tenure), Some(upgrade)) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
            let (slot, idle) = (slot.clone(), upstream.config.stream_idle_timeout);
            Ok(websocket::splice(response, upgrade, *tenure, slot, idle))
        }
        _ if !is_events(response.headers(), !response.body().is_end_stream()) => Ok(response),
        (Some(tenure), _) => Ok(response.map(|events| guard(events, *tenure, slot.peer()))),
        (None, _) => Err(unmaskable()),
    }
}

/// Whether the body is a stream of server-sent events.
pub(super) fn is_events(headers: &HeaderMap, has_body: bool) -> bool {
    const TYPE: &[u8] = b"text/event-stream";
    let content_type = headers.get(header::CONTENT_TYPE);
    let start = content_type.and_then(|value| value.as_bytes().get(..TYPE.len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case(TYPE)) && has_body
}

pub(super) fn unmaskable() -> Refusal {
    Cause::Unmaskable.because("an event stream cannot be passed while read limits apply")
}

/// Ends the events properly when their time is up. A browser then asks again, and is told why.
fn guard(events: Body, tenure: Tenure, peer: &Arc<Peer>) -> Body {
    let (peer, gateway) = (Arc::clone(peer), Arc::clone(&peer.gateway));
    let end: Ending = Box::pin(async move { tenure.end(&peer).await });
    let open = Mutex::new(Some((events, end)));
    Guarded { open, gateway }.boxed()
}

struct Guarded {
    /// The mutex only makes it `Sync`, as a body must be.
    open: Mutex<Option<(Body, Ending)>>,
    gateway: Arc<Gateway>,
}

type Ending = Pin<Box<dyn Future<Output = End> + Send>>;

impl hyper::body::Body for Guarded {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let mut open = lock(&self.open);
        let Some((events, end)) = &mut *open else {
            return Poll::Ready(None);
        };
        // The end is asked first, so that no event gets past a revocation.
        let end = match end.as_mut().poll(context) {
            Poll::Ready(end) => end,
            Poll::Pending => match ready!(Pin::new(events).poll_frame(context)) {
                Some(Err(error)) if error.kind() == io::ErrorKind::TimedOut => End::Idle,
                frame => return Poll::Ready(frame),
            },
        };
        self.gateway.metrics.count_closed_stream(end);
        *open = None;
        Poll::Ready(None)
    }
}
