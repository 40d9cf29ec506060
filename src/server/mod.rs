//! Listeners, TLS, connections, client timeouts, CORS headers and upgrades. It hands each request
//! to the `gateway`.

mod admission;
mod client_timeout;
mod connection;
mod control;
mod cors;
mod events;
mod listener;
mod raw_query;
mod reply;
mod request_body;
mod response_body;
mod service;
mod subscriber;
mod websocket;
mod worker;

pub use control::ControlListener;
pub use listener::serve;
