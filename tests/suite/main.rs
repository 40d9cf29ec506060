//! Every integration test, in one binary so that it links once. The modules follow those of `src/`.
//!
//! Plain `cargo test` lists as ignored the tests that need the servers that `scripts/test` starts.

mod admin;
mod auth;
mod cli;
mod config;
mod dialect;
mod discover;
mod enforce;
mod explain;
mod gateway;
mod observe;
mod oracles;
mod policy;
mod promise;
mod server;
mod store;
mod support;
mod upstream;
