//! The HTTP and socket code that the client's side and the upstream's side share. It knows no policy.

mod body;
mod body_state;
mod client;
pub mod headers;
mod idle_timer;
mod memory;
mod metered_socket;
mod offload;
pub mod reservation;
mod send_queue;
pub mod socket;
pub mod usage;

pub use body::{Body, full, streamed, watched};
pub use body_state::BodyState;
pub use client::{Client, Peer};
pub use idle_timer::IdleTimer;
pub use metered_socket::{MeteredSocket, ReadBacklog};
pub use offload::{offload, offload_when_large};
pub use send_queue::SendQueue;
