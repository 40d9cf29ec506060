//! Reads the ids and the counts off the upstream's answer to a write, before any mask is applied.

use std::pin::Pin;
use std::sync::OnceLock;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::header::LOCATION;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame, SizeHint};
use smallvec::SmallVec;
use smol_str::SmolStr;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::SeenAnswer;
use super::json::{Item, KeyScanner};
use super::seen::{SeenBody, Shared};
use super::tap::{BodyObserver, Tap, Unreadable};
use crate::dialect::{Dialect, Endpoint, Operation, WriteResult, percent_decode};
use crate::net::Body;
use crate::net::headers::is_event_stream;

/// How long the rest of an answer is waited for once nobody else wants it.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn watch<H: Send + Sync + Unpin + 'static>(
    response: Response<Body>,
    dialect: &'static dyn Dialect,
    endpoint: &Endpoint,
    answer: &OnceLock<SeenAnswer>,
    held: H,
) -> Response<Body> {
    let (status, headers) = (response.status(), response.headers());
    let location = headers.get(LOCATION).and_then(|it| it.to_str().ok());
    let answer = answer.get_or_init(|| SeenAnswer {
        status,
        id_in_location: (location
            .filter(|_| status.is_success())
            .and_then(last_segment))
        // RESTHeart links an id that no path can spell as `_`.
        .filter(|id| id != endpoint.collection_name() && id != "_"),
        body: Shared::default(),
    });
    let operation = endpoint.operation;
    let has_documents = !matches!(
        operation,
        Operation::Manage | Operation::Unknown | Operation::Handler
    );
    let has_body = !response.body().is_end_stream();
    if !(has_documents && has_body && status.is_success()) || is_event_stream(headers, has_body) {
        return response;
    }
    let reader = ResultIds {
        dialect,
        operation,
        scanner: KeyScanner::default(),
    };
    let tap = Tap::new(reader, headers, true, answer.body.clone());
    response.map(|body| {
        let reading = Some((tap, held));
        WatchedAnswer { body, reading }.boxed()
    })
}

struct ResultIds {
    dialect: &'static dyn Dialect,
    operation: Operation,
    scanner: KeyScanner,
}

impl BodyObserver for ResultIds {
    fn read(&mut self, bytes: &[u8], found: &mut SeenBody) -> Result<(), Unreadable> {
        let (dialect, operation) = (self.dialect, self.operation);
        self.scanner.scan(bytes, &mut |keys, item| match item {
            Item::List => found.is_list |= keys.is_empty(),
            Item::Scalar(value) => {
                let keys: SmallVec<[&str; 8]> = keys.iter().map(SmolStr::as_str).collect();
                match dialect.write_result(operation, &keys) {
                    Some(WriteResult::Id) => {
                        let id = dialect.fields().as_in_filter(&value.text().into());
                        found.ids.add(id.as_str().unwrap_or_default());
                    }
                    Some(WriteResult::Link) => {
                        last_segment(&value.text()).inspect(|id| found.ids.add(id));
                    }
                    Some(WriteResult::Count(name)) => {
                        (found.counts).extend(value.text().parse().map(|count| (name, count)));
                    }
                    None => {}
                }
            }
            Item::Object | Item::Key => {}
        })
    }

    fn is_whole(&self) -> bool {
        self.scanner.has_ended()
    }
}

fn last_segment(link: &str) -> Option<String> {
    let path = link.split(['?', '#']).next()?.trim_end_matches('/');
    let (_, segment) = path.rsplit_once('/')?;
    Some(percent_decode(segment).ok()?.into_owned())
}

/// If it is dropped early, as when the client has left, the rest is read all the same.
struct WatchedAnswer<H: Send + 'static> {
    body: Body,
    /// `None` once there is no more to learn.
    reading: Option<(Tap, H)>,
}

impl<H: Send + Unpin> hyper::body::Body for WatchedAnswer<H> {
    type Data = Bytes;
    type Error = std::io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<std::io::Result<Frame<Bytes>>>> {
        let Self { body, reading } = self.get_mut();
        let frame = ready!(Pin::new(&mut *body).poll_frame(context));
        reading.take_if(|(tap, _)| {
            tap.see(frame.as_ref(), body.is_end_stream());
            tap.is_done()
        });
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl<H: Send> Drop for WatchedAnswer<H> {
    fn drop(&mut self) {
        let (Some((mut tap, held)), Ok(runtime)) = (self.reading.take(), Handle::try_current())
        else {
            return;
        };
        let mut body = std::mem::take(&mut self.body);
        let drain = async move {
            while !tap.is_done() {
                let frame = body.frame().await;
                tap.see(frame.as_ref(), body.is_end_stream());
            }
        };
        runtime.spawn(async move {
            timeout(DRAIN_TIMEOUT, drain).await.ok();
            drop(held);
        });
    }
}
