//! Connections to upstreams, and replicas.

mod connection_reuse;
mod header_case;
mod http2;
mod replicas;
