//! What the tests share. All of it blocks, and panics on anything unexpected.

pub mod admin;
mod app_tests;
mod backend;
mod client;
pub mod commands;
mod documents;
mod gateway;
pub mod json_api;
pub mod operator;
pub mod property;
pub mod proxy;
mod recorder;
pub mod refusal;
pub mod restheart;
pub mod shop;
pub mod stack;
mod tests;
pub mod tls;
mod token;
mod wire;

use std::time::Duration;

pub(crate) use backend::on_every_backend;
pub use backend::{Backend, Kind, Params, mongo};
pub use client::{Client, Connection, Request, Response};
pub use documents::{oid, plain};
pub use gateway::{Gateway, Setup, docgate};
pub use recorder::{Feed, Recorded, Recorder, Reply};
pub use token::{ISSUER, SECRET, token, user};

/// How long anything may take before its test fails. Generous, for busy machines.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// The value of one of the `DOCGATE_TEST_*` variables.
pub fn server(variable: &str) -> String {
    std::env::var(variable)
        .unwrap_or_else(|_| panic!("{variable} is not set: run this test with scripts/test"))
}
