//! Charges the frames that hyper has yet to write to the connections' budget. When that is short,
//! a body gets one frame at a time, and so waits for a slow peer instead of queueing.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::task::AtomicWaker;

use super::reservation::{self, Priority, Reservation};

#[derive(Default)]
pub struct SendQueue(Option<Arc<Queue>>);

#[derive(Default)]
struct Queue {
    frames: AtomicUsize,
    waker: AtomicWaker,
}

/// hyper drops it once it is written.
struct QueuedFrame<T> {
    data: Bytes,
    queue: Arc<Queue>,
    _reservation: Option<Reservation>,
    _owner: T,
}

/// A last frame of this size is not worth tracking.
const SMALL_BYTES: usize = 8 << 10;
/// A larger frame is a checked body, which `limits.buffered_bytes` has counted.
const LARGEST_CHARGE: usize = 256 << 10;

impl SendQueue {
    pub fn poll_ready(&self, context: &Context<'_>) -> Poll<()> {
        let Some(queue) = self.0.as_ref().filter(|_| reservation::is_short()) else {
            return Poll::Ready(());
        };
        queue.waker.register(context.waker());
        match queue.frames.load(Ordering::Acquire) {
            0 => Poll::Ready(()),
            _ => Poll::Pending,
        }
    }

    /// The same bytes, for hyper. `owner` lives until they are written.
    pub fn track<T: Clone + Send + 'static>(
        &mut self,
        data: Bytes,
        is_last: bool,
        owner: &T,
    ) -> Bytes {
        if is_last && data.len() <= SMALL_BYTES {
            return data;
        }
        let queue = Arc::clone(self.0.get_or_insert_default());
        queue.frames.fetch_add(1, Ordering::Relaxed);
        // A request's own reservation covers one frame at a time.
        let charge = (!reservation::is_short()).then(|| data.len().min(LARGEST_CHARGE));
        Bytes::from_owner(QueuedFrame {
            _reservation: charge.and_then(|bytes| Reservation::new(bytes, Priority::Forced)),
            _owner: owner.clone(),
            data,
            queue,
        })
    }
}

impl<T> AsRef<[u8]> for QueuedFrame<T> {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl<T> Drop for QueuedFrame<T> {
    fn drop(&mut self) {
        self.queue.frames.fetch_sub(1, Ordering::Release);
        self.queue.waker.wake();
    }
}
