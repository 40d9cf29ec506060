//! WebSockets (RFC 6455) whose messages pass unread.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::{Response, StatusCode};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::frame::{CloseFrame, Frame};

use super::admission::ClientConnection;
use crate::gateway::{CloseReason, StreamReauth};
use crate::net::socket::linger;
use crate::net::{Body, headers};
use crate::sync::lock;
use crate::upstream::PendingUpgrade;

const BUFFER_BYTES: usize = 8 << 10;
pub(super) const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Joins the two sockets once the client has been sent the upstream's 101, which this returns.
pub(super) fn splice(
    mut response: Response<Body>,
    client: OnUpgrade,
    reauth: Box<StreamReauth>,
    connection: Arc<ClientConnection>,
) -> Response<Body> {
    let upstream = response.extensions_mut().remove::<PendingUpgrade>();
    tokio::spawn(async move {
        let (Ok(client), Some(upstream)) = (client.await, upstream) else {
            return;
        };
        let Ok(socket) = upstream.socket.await else {
            return;
        };
        let mut client = TokioIo::new(client);
        let mut frames = FrameTracker::default();
        let end = tokio::select! {
            biased;
            end = reauth.wait(&connection.gateway, &connection.closing) => Some(end),
            end = relay(&mut client, TokioIo::new(socket), &mut frames, upstream.idle_timeout) => end,
        };
        if let Some(end) = end {
            (connection.gateway.telemetry.metrics).count_closed_stream(end.label());
            if frames.is_between() {
                timeout(CLOSE_TIMEOUT, client.write_all(&close_frame(end)))
                    .await
                    .ok();
            }
        }
        linger(client).await;
    });
    headers::add_websocket_upgrade(response.headers_mut());
    response
}

/// `None` if one of the two sides ended it.
async fn relay(
    client: impl AsyncRead + AsyncWrite,
    upstream: impl AsyncRead + AsyncWrite,
    frames: &mut FrameTracker,
    idle_timeout: Duration,
) -> Option<CloseReason> {
    let ((from_client, to_client), (from_upstream, to_upstream)) = (split(client), split(upstream));
    let last_traffic = Mutex::new(Instant::now());
    let note_traffic = || *lock(&last_traffic) = Instant::now();
    let up = async {
        // The upstream may still send after the client's last byte.
        if copy(from_client, to_upstream, |_| note_traffic())
            .await
            .is_ok()
        {
            std::future::pending().await
        }
    };
    let down = copy(from_upstream, to_client, |written| {
        frames.pass(written);
        note_traffic();
    });
    let silence = async {
        let deadline = || *lock(&last_traffic) + idle_timeout;
        while Instant::now() < deadline() {
            sleep_until(deadline()).await;
        }
    };
    tokio::select! {
        () = up => None,
        _ = down => None,
        () = silence => Some(CloseReason::Idle),
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    mut on_written: impl FnMut(&[u8]),
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(BUFFER_BYTES);
    while from.read_buf(&mut buffer).await? > 0 {
        let mut rest = buffer.as_slice();
        while !rest.is_empty() {
            let count = to.write(rest).await?;
            let (written, unwritten) = rest
                .split_at_checked(count)
                .filter(|_| count > 0)
                .ok_or(io::ErrorKind::WriteZero)?;
            on_written(written);
            rest = unwritten;
        }
        to.flush().await?;
        buffer.clear();
    }
    to.shutdown().await
}

pub(super) fn close_reason(end: CloseReason) -> CloseFrame {
    let code = match end {
        CloseReason::Token | CloseReason::Revoked => CloseCode::Policy,
        CloseReason::Failed(cause) if cause.status() == StatusCode::FORBIDDEN => CloseCode::Policy,
        CloseReason::Idle | CloseReason::Shutdown | CloseReason::Ended => CloseCode::Away,
        CloseReason::Slow => CloseCode::Again,
        CloseReason::Failed(_) => CloseCode::Error,
    };
    CloseFrame {
        code,
        reason: end.label().into(),
    }
}

fn close_frame(end: CloseReason) -> Vec<u8> {
    let mut bytes = Vec::new();
    Frame::close(Some(close_reason(end)))
        .format(&mut bytes)
        .ok();
    bytes
}

/// Follows the upstream's frames, so that the gateway's own is never put inside one of them.
#[derive(Default)]
struct FrameTracker {
    header: Vec<u8>,
    payload_left: u64,
}

impl FrameTracker {
    fn is_between(&self) -> bool {
        self.header.is_empty() && self.payload_left == 0
    }

    fn pass(&mut self, mut bytes: &[u8]) {
        loop {
            let skipped = bytes
                .len()
                .min(usize::try_from(self.payload_left).unwrap_or(usize::MAX));
            self.payload_left -= skipped as u64;
            let Some((byte, rest)) = bytes.get(skipped..).and_then(<[u8]>::split_first) else {
                return;
            };
            bytes = rest;
            self.header.push(*byte);
            if let Some(length) = payload_length(&self.header) {
                self.payload_left = length;
                self.header.clear();
            }
        }
    }
}

/// `None` until the header is whole (section 5.2). A server's frames have no masking key.
fn payload_length(header: &[u8]) -> Option<u64> {
    let [_, first, more @ ..] = header else {
        return None;
    };
    match first & 0x7F {
        126 => Some(u16::from_be_bytes(more.try_into().ok()?).into()),
        127 => Some(u64::from_be_bytes(more.try_into().ok()?)),
        length => Some(length.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frame_boundaries_are_found_however_the_bytes_are_split() {
        let frames = [
            vec![0x89, 0],
            [&[0x81, 3][..], b"abc"].concat(),
            [&[0x82, 126, 1, 0][..], &[126; 256]].concat(),
            [&[0x82, 127, 0, 0, 0, 0, 0, 1, 0, 1][..], &[0; 65_537]].concat(),
        ];
        let ends: Vec<usize> = (1..=4)
            .map(|count| frames[..count].concat().len())
            .collect();
        for size in [1, 2, 7, 267, 100_000] {
            let (mut tracker, mut passed) = (FrameTracker::default(), 0);
            for piece in frames.concat().chunks(size) {
                tracker.pass(piece);
                passed += piece.len();
                assert_eq!(
                    tracker.is_between(),
                    ends.contains(&passed),
                    "{size} {passed}"
                );
            }
        }
    }
}
