//! docgate is a reverse proxy that adds route, document and field authorization to an existing
//! MongoDB REST API. `docs/code-map.md` walks through the modules in request order.
//!
//! The supported interface is the `docgate` command; the library exists to serve it.

#![cfg_attr(
    not(test),
    deny(
        clippy::unwrap_used,
        clippy::expect_used,
        clippy::panic,
        clippy::unreachable,
        clippy::indexing_slicing,
        clippy::string_slice
    )
)]

// Tests and benchmarks reach the modules through `internals`, which is not a stable interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub mod admin {
        pub use crate::admin::*;
    }
    pub mod config {
        pub use crate::config::*;
    }
    pub mod document {
        pub use crate::document::*;
    }
    pub mod diff {
        pub use crate::explain::diff::*;
        pub use crate::gateway::Simulator;
    }
    pub mod policy {
        pub use crate::policy::*;
    }
    pub mod predicate {
        pub use crate::predicate::*;
    }
    pub mod store {
        pub use crate::store::*;
    }
}

mod admin;
mod auth;
mod cli;
mod clock;
mod config;
mod dialect;
mod discover;
mod document;
mod enforce;
mod explain;
mod gateway;
mod net;
mod observe;
mod policy;
mod predicate;
#[cfg(test)]
#[path = "../tests/suite/support/property.rs"]
mod property;
mod refusal;
mod server;
mod source;
mod store;
mod supervisor;
mod sync;
mod upstream;

pub use cli::run;
