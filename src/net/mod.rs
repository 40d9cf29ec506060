//! The HTTP and socket code that the client's side and the upstream's side share. It knows no policy.

mod body;
mod body_state;
mod client;
pub mod headers;
mod idle_timer;
mod memory;
mod offload;
pub mod socket;
pub mod usage;

pub use body::{Body, full, watched};
pub use body_state::BodyState;
pub use client::{Client, Peer};
pub use idle_timer::IdleTimer;
pub use offload::offload_when_large;
