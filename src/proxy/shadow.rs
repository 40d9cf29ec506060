//! Shadow mode: every request is forwarded as it came, and the log says what would have become of it.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame, Incoming, SizeHint};

use super::client::Client;
use super::dry_run::{self, Depth, Outcome, Plan};
use super::exchange::Exchange;
use super::ledger::Ledger;
use super::overrides::Scanner;
use super::rate::Spender;
use super::report::Report;
use super::route::Route;
use super::slot::{self, Slot};
use super::stream::{self, Tenure};
use super::{Snapshot, Target, cors, head, headers, lock, upload, websocket};
use crate::auth::AuthError;
use crate::document::Identity;
use crate::enforce::{Backend, Body, Permit, full};
use crate::refusal::{Cause, Refusal};

/// Of a body, no more is kept for judging than any stream's buffers hold.
const MAX_COPY: usize = 64 << 10;

pub(super) async fn pass(
    snapshot: &Snapshot,
    slot: &Slot,
    ledger: &Ledger,
    mut head: Parts,
    body: Incoming,
    report: &mut Report<'_>,
) -> Result<Response<Body>, Refusal> {
    let (peer, limits) = (slot.peer(), &snapshot.limits);
    // Only what cannot be relayed is refused. The dry run finds every other fault again.
    if let Err(refusal) = head::settle(&mut head, limits)
        && head::cannot_be_relayed(&head)
    {
        return Err(refusal);
    }
    let (client, bad_client) = match Client::of(peer, &head.headers, &snapshot.trusted_proxies) {
        Ok(client) => (client, None),
        Err(refusal) => (Client::peer(peer, &head.headers), Some(refusal)),
    };
    report.note(|entry| entry.client = client.address);
    report.is_preflight = cors::is_preflight(&head);
    if let Some(cors) = snapshot.cors.as_ref().filter(|_| report.is_preflight) {
        return cors::answer_preflight(cors, &head.headers);
    }
    let has_body = !body.is_end_stream();
    let upgrade = websocket::take_upgrade(&mut head).filter(|_| !has_body);
    report.note(|entry| entry.is_websocket = upgrade.is_some());
    let identity = (snapshot.issuers)
        .authenticate(&head.method, &head.headers)
        .await
        .map_err(AuthError::refusal);
    let verified = identity.clone().ok().flatten();
    report.note(|entry| entry.identity.clone_from(&verified));

    let uri = head.uri.clone();
    let (path, query) = (uri.path(), uri.query());
    let target = Target::parse(path, None, snapshot.allow_encoded_slashes)
        .unwrap_or_else(|_| Target::literal(path));
    let (upstream, raw_path) = Route::locate(&snapshot.upstreams, &target)?;
    let mut sent = head.headers.clone();
    if headers::from_client_in_shadow(&mut sent, &client, &report.request_id, upgrade.is_some()) {
        report.forged_identity();
    }
    let known = snapshot.callers.resolve(verified);
    let caller = &known.caller;
    let tenure = Tenure::new(snapshot, &head, &sent, caller, has_body, client.address);
    (known.introduction).make(&mut sent, &upstream.config, &snapshot.issuers);

    let (body, copy) = Tap::on(
        upload::watch(body, ledger, limits),
        Scanner::new(&head.method, &sent),
    );
    let exchange = Exchange {
        upstream,
        client: &client,
        ledger,
    };
    let permit = Permit::in_shadow(head.method.clone(), raw_path, query, sent, body);
    let spend = |identity: Option<Arc<Identity>>| {
        report.spend(snapshot, &Spender::of(identity.as_deref(), client.address))?;
        Ok(identity)
    };
    let admitted = match bad_client {
        _ if report.is_preflight => None,
        _ if !snapshot.is_ready => Some(Err(slot::not_ready())),
        Some(refusal) => Some(Err(refusal)),
        None => Some(identity.and_then(spend)),
    };
    // Without a body to wait for, the verdict is logged even if the client leaves.
    let response = if has_body {
        let response = exchange.forward(permit).await;
        judge(snapshot, admitted, head, &copy, &client, report).await;
        response?
    } else {
        judge(snapshot, admitted, head, &copy, &client, report).await;
        exchange.forward(permit).await?
    };
    // A stream that the policy would refuse must end when shadow mode does.
    stream::follow(response, Some(tenure), upgrade, slot, upstream)
}

/// Decides and checks the request as enforcement would, short of any lookup. `admitted` is how the
/// steps before the policy ended; a preflight takes none of them.
async fn judge(
    snapshot: &Snapshot,
    admitted: Option<Result<Option<Arc<Identity>>, Refusal>>,
    head: Parts,
    copy: &Mutex<Kept>,
    client: &Client,
    report: &mut Report<'_>,
) {
    let identity = match admitted {
        None => return,
        Some(Err(refusal)) => {
            return report.would(refusal.cause.code(), Some(&refusal));
        }
        Some(Ok(identity)) => identity,
    };
    let body = lock(copy).take_whole();
    let in_stream = lock(copy).refusal.take();
    let lacks_body = body.is_none();
    let unreadable = || {
        let failure = futures_util::stream::iter([Err(io::ErrorKind::UnexpectedEof.into())]);
        StreamBody::new(failure).boxed()
    };
    let request = Request::from_parts(head, body.map_or_else(unreadable, full));
    let plan = Plan::new(Depth::Permit, client.address, report.unix_millis());
    let run = dry_run::run(snapshot, identity, request, plan).await;
    report.note(|entry| {
        entry.rules = run.rules;
        if let Some((actions, decision)) = &run.granted {
            entry.granted(decision, *actions);
        }
    });
    // Enforcement scans a body that a rule reads, or that is let through.
    let needs_body = |refusal: &Refusal| lacks_body && refusal.cause == Cause::BadBody;
    let outcome = match (run.outcome, in_stream) {
        (Outcome::Refused(refusal), _) if !needs_body(&refusal) => Outcome::Refused(refusal),
        (_, Some(refusal)) => return report.would(refusal.cause.code(), Some(&refusal)),
        (outcome, None) => outcome,
    };
    match &outcome {
        Outcome::Refused(refusal) if needs_body(refusal) => {
            report.would("needs_body", None);
        }
        Outcome::Refused(refusal) => report.would(outcome.code(), Some(refusal)),
        other => report.would(other.code(), None),
    }
}

/// Lets a body stream on, scans it, and keeps a copy if it is small.
struct Tap {
    body: Body,
    scanner: Scanner,
    copy: Arc<Mutex<Kept>>,
}

struct Kept {
    /// `None` once the body has turned out too large.
    bytes: Option<Vec<u8>>,
    has_ended: bool,
    /// What the scanner found.
    refusal: Option<Refusal>,
}

impl Tap {
    fn on(body: Body, scanner: Scanner) -> (Body, Arc<Mutex<Kept>>) {
        let copy = Arc::new(Mutex::new(Kept {
            bytes: Some(Vec::new()),
            has_ended: body.is_end_stream(),
            refusal: None,
        }));
        let tap = Self {
            body,
            scanner,
            copy: Arc::clone(&copy),
        };
        (tap.boxed(), copy)
    }
}

impl Kept {
    fn take_whole(&mut self) -> Option<Bytes> {
        self.bytes
            .take()
            .filter(|_| self.has_ended)
            .map(Bytes::from)
    }
}

impl hyper::body::Body for Tap {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        let frame = ready!(Pin::new(&mut this.body).poll_frame(context));
        let mut copy = lock(&this.copy);
        match frame
            .as_ref()
            .map(|frame| frame.as_ref().map(Frame::data_ref))
        {
            Some(Ok(Some(data))) => {
                copy.bytes
                    .take_if(|bytes| bytes.len() + data.len() > MAX_COPY);
                if let Some(bytes) = &mut copy.bytes {
                    bytes.extend_from_slice(data);
                }
                if copy.refusal.is_none() {
                    copy.refusal = this.scanner.scan(data).err();
                }
                copy.has_ended = this.body.is_end_stream();
            }
            // Trailers come last.
            None | Some(Ok(None)) => copy.has_ended = true,
            Some(Err(_)) => copy.bytes = None,
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
