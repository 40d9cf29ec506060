//! Listeners, connections and their limits: TLS, HTTP/2, CORS, streams, timeouts and overload.

mod addresses;
mod bad_input;
mod connection_ends;
mod control_listeners;
mod cors;
mod greedy_callers;
mod http2;
mod limits;
mod overload;
mod raw_queries;
mod streams;
mod timeouts;
mod tls;
