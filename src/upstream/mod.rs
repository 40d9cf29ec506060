//! The connections to the backends: pools, replicas and their health. Sending takes a `Permit`.

mod download;
mod exchange;
mod link;
mod location;
mod origins;
mod pool;
mod replica;
mod state;
mod upgrade;

pub use exchange::{Exchange, event_stream_refusal};
pub use origins::Consent;
pub use replica::Replica;
pub use state::Upstream;
pub use upgrade::Upgraded;
