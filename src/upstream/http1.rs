//! One HTTP/1.1 connection to an upstream, and the rules on when it may be used again.
//!
//! Callers share connections, so one is reused only if the end of neither message is in doubt.
//! hyper closes it on `Connection: close`, on a body that is left unread, and on any byte past a
//! response. The other rules are here.

use std::sync::Arc;
use std::time::Duration;

use http::header::{self, HeaderValue};
use http::{Method, Response, StatusCode, Version};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::error::SendError;
use super::request::{RequestBody, UpstreamRequest};
use super::socket::{SocketState, WatchedSocket};
use crate::net::MeteredSocket;
use crate::net::headers::has_other_coding;
use crate::net::socket::Socket;

/// Dropping it closes it.
pub(super) struct Http1Connection {
    sender: SendRequest<RequestBody>,
    task: AbortOnDropHandle<hyper::Result<()>>,
    socket: Arc<SocketState>,
    after: AfterResponse,
    pub opened: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum AfterResponse {
    Reuse,
    Close,
    /// The upstream has accepted an upload or an upgrade that hyper has yet to complete.
    Finish,
}

/// Bounds a response's head, and what is read ahead of a slow peer.
const BUFFER_BYTES: usize = 128 << 10;

impl Http1Connection {
    pub(super) async fn handshake(socket: Box<dyn Socket>) -> hyper::Result<Self> {
        let (socket, state) = WatchedSocket::new(MeteredSocket::new(socket, None));
        let (sender, connection) = Builder::new()
            .preserve_header_case(true)
            .title_case_headers(true)
            .max_buf_size(BUFFER_BYTES)
            .handshake(TokioIo::new(socket))
            .await?;
        Ok(Self {
            sender,
            task: AbortOnDropHandle::new(tokio::spawn(connection.with_upgrades())),
            socket: state,
            after: AfterResponse::Close,
            opened: Instant::now(),
        })
    }

    pub(super) fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    pub(super) async fn send(
        &mut self,
        request: &UpstreamRequest<'_>,
        host: &HeaderValue,
    ) -> Result<Response<Incoming>, SendError> {
        let is_last = must_be_last(request);
        let response = {
            let mut attempt = request.attempt(Some(host));
            if is_last {
                let close = HeaderValue::from_static("close");
                attempt.headers_mut().insert(header::CONNECTION, close);
            }
            self.after = AfterResponse::Close;
            self.socket.watch_for_length();
            self.sender.try_send_request(attempt)
        };
        let response = response.await?;

        let had_length = self.socket.saw_length();
        let is_early = request.is_uploading() || self.socket.blocked_since().is_some();
        self.after = match response.status() {
            StatusCode::SWITCHING_PROTOCOLS => AfterResponse::Finish,
            status if is_early && status.is_success() => AfterResponse::Finish,
            _ if is_early || is_last || request.is_upgrade() => AfterResponse::Close,
            _ if allows_reuse(&response, had_length) => AfterResponse::Reuse,
            _ => AfterResponse::Close,
        };
        Ok(response)
    }

    /// Ends an exchange, and returns the connection if another request may follow.
    pub(super) fn release(self, stall_timeout: Duration) -> Option<Self> {
        match self.after {
            AfterResponse::Reuse if !self.is_closed() => return Some(self),
            AfterResponse::Finish => {
                let finish = run_until_stalled(self.task, self.socket, stall_timeout);
                Handle::try_current().ok()?.spawn(finish);
            }
            _ => {}
        }
        None
    }
}

/// A backend may answer a HEAD with a body, or leave a body that it does not expect unread. Whatever
/// came next on the connection would then be taken for something else.
fn must_be_last(request: &UpstreamRequest<'_>) -> bool {
    match *request.method() {
        Method::HEAD => true,
        Method::POST | Method::PUT | Method::PATCH => false,
        _ => request.has_body(),
    }
}

fn allows_reuse(response: &Response<Incoming>, had_length: bool) -> bool {
    let headers = response.headers();
    let has_coding = headers.contains_key(header::TRANSFER_ENCODING);
    let mut lengths = headers.get_all(header::CONTENT_LENGTH).iter();
    let is_in_doubt = match response.status() {
        // A backend that announces a body where none may be might also send it.
        StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => {
            has_coding || lengths.any(|length| length != "0")
        }
        _ => (has_coding && had_length) || has_other_coding(headers),
    };
    // hyper would go on in HTTP/1.0, and so leave out a body of unknown length.
    !is_in_doubt && response.version() == Version::HTTP_11
}

/// Lets hyper finish, unless the upstream takes nothing for `limit`.
async fn run_until_stalled(
    mut task: AbortOnDropHandle<hyper::Result<()>>,
    socket: Arc<SocketState>,
    limit: Duration,
) {
    loop {
        let now = Instant::now();
        let deadline = socket.blocked_since().unwrap_or(now) + limit;
        if deadline <= now || timeout_at(deadline, &mut task).await.is_ok() {
            return;
        }
    }
}
