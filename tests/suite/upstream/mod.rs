//! Connections to upstreams, and replicas.

mod connection_reuse;
mod replicas;
