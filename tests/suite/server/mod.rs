//! Listeners, connections and their limits: TLS, HTTP/2, CORS, streams, timeouts and overload.

mod addresses;
mod bad_input;
mod cors;
mod http2;
mod limits;
mod overload;
mod streams;
mod timeouts;
mod tls;
