//! The gateway on the public edge: transports, faults, reloads, and what an operator sees.

mod addresses;
mod cors;
mod http2;
mod links;
mod observing;
mod overload;
mod reloading;
mod replicas;
mod settings;
mod streams;
mod timeouts;
mod tls;
pub mod tools;
