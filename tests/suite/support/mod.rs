//! What the tests share. All of it blocks, and panics on anything unexpected.

pub mod admin;
mod app_tests;
mod backend;
pub mod board;
mod client;
pub mod commands;
pub mod documents;
mod gateway;
pub mod json_api;
pub mod manual;
pub mod nginx;
pub mod operator;
pub mod policies;
pub mod property;
pub mod proxy;
mod recorder;
pub mod refusal;
pub mod relay;
pub mod restheart;
pub mod shop;
pub mod stack;
pub mod subscriber;
pub mod teams;
mod tests;
pub mod tls;
mod token;
pub mod tracker;
mod wire;

use std::time::{Duration, Instant};

pub use backend::{Backend, Kind, Params, mongo};
pub(crate) use backend::{on_every_backend, on_frameworks};
pub use client::{Client, Connection, Request, Response};
pub use documents::{extended, oid, plain};
pub use gateway::{Gateway, Setup, docgate};
pub use recorder::{Feed, Recorded, Recorder, Reply};
pub use token::{ISSUER, SECRET, ann, token, user};
pub use wire::gzip;

/// How long anything may take before its test fails. Generous, for busy machines.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// The value of one of the `DOCGATE_TEST_*` variables.
pub fn server(variable: &str) -> String {
    std::env::var(variable)
        .unwrap_or_else(|_| panic!("{variable} is not set: run this test with scripts/test"))
}

/// Waits for a condition that nothing announces.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "not true within {PATIENCE:?}");
        std::thread::sleep(Duration::from_millis(20));
    }
}
