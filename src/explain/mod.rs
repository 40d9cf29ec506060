//! Shows what a policy does before it is enforced: `explain`, `check`'s warnings, `test` and `replay`.
//!
//! Nothing here decides. Every outcome is that of a [`Simulator`](crate::gateway::Simulator), which
//! takes a request through the code that serves real ones.

pub mod cases;
mod explanation;
pub mod lint;
mod probe;
pub mod replay;

pub use explanation::explain;
pub use probe::{Probe, documents};
