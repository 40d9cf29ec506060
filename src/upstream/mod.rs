//! The connections to the backends, on hyper's client. Sending takes a `Permit`.
//!
//! `exchange` redeems the permit, `balancer` picks a `replica` and retries, the replica's `pool`
//! lends an `http1` or `http2` connection, and `download` reads the response's body.

mod balancer;
mod download;
mod error;
mod exchange;
mod feeds;
mod http1;
mod http2;
mod location;
mod origins;
mod pool;
mod replica;
mod request;
mod socket;
mod state;
mod upgrade;

pub use exchange::{Exchange, event_stream_refusal};
pub use feeds::{FeedEnd, Inbox};
pub use origins::Consent;
pub use replica::Replica;
pub use state::Upstream;
pub use upgrade::{PendingFeed, PendingUpgrade};
