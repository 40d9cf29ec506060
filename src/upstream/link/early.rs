//! The rest of an upload whose response has begun.
//!
//! It has a task of its own, as a client may not read before it has sent everything.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, WriteHalf};
use tokio_util::task::AbortOnDropHandle;

use super::Outbound;
use crate::net::IdleTimer;
use crate::net::socket::Socket;

/// Dropping it stops the upload.
pub(super) struct Early {
    task: AbortOnDropHandle<()>,
    has_failed: Arc<AtomicBool>,
    is_accepted: bool,
}

impl Early {
    /// The upstream may take nothing for as long as `patience`.
    pub(super) fn start(
        mut rest: Outbound,
        mut socket: WriteHalf<Box<dyn Socket>>,
        patience: Duration,
        is_accepted: bool,
    ) -> Self {
        let has_failed = Arc::new(AtomicBool::new(rest.has_failed()));
        let (note, mut stall) = (Arc::clone(&has_failed), IdleTimer::default());
        let task = tokio::spawn(async move {
            let is_sent = poll_fn(|context| {
                let before = rest.written();
                let sent = rest.poll_send(&mut socket, context);
                if rest.written() > before {
                    stall.end();
                }
                match sent {
                    Poll::Pending if rest.awaits_body() => Poll::Pending,
                    Poll::Pending => stall.poll_exceeds(patience, context).map(|()| false),
                    Poll::Ready(sent) => Poll::Ready(sent.is_ok()),
                }
            });
            if !is_sent.await {
                note.store(true, Ordering::Relaxed);
                tokio::time::timeout(patience, socket.shutdown()).await.ok();
            }
        });
        Self {
            task: AbortOnDropHandle::new(task),
            has_failed,
            is_accepted,
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::Relaxed)
    }

    /// The response has ended. If it told the client of a success, the upstream gets the rest.
    pub(super) fn outlast_response(self) {
        if self.is_accepted {
            drop(self.task.detach());
        }
    }
}
