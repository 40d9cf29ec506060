//! Every integration test, in one binary so that it links once.
//!
//! `gateway` needs no server. `backends` and `oracles` need the servers that `scripts/test` starts,
//! so plain `cargo test` lists them as ignored.

mod admin;
mod backends;
mod caches;
mod edge;
mod gateway;
mod identity;
mod insight;
mod oracles;
mod promise;
mod support;
