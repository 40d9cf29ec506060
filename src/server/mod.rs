//! Listeners, TLS, connections, client timeouts, CORS headers and upgrades. It hands each request
//! to the `gateway`.

mod admission;
mod client_timeout;
mod connection;
mod cors;
mod events;
mod listener;
mod probes;
mod reply;
mod request_body;
mod response_body;
mod service;
mod websocket;
mod worker;

pub use listener::serve;
pub use probes::serve_probes;
