//! Shows what a policy does before it is enforced: `explain`, `check`'s warnings, `test`, `replay`
//! and `diff`.
//!
//! Nothing here decides. Every outcome is that of a [`Simulator`](crate::gateway::Simulator), which
//! takes a request through the code that serves real ones.

pub mod cases;
mod described;
pub mod diff;
mod example;
mod explanation;
pub mod lint;
pub mod replay;

pub use described::{DescribedRequest, documents, samples};
pub use example::refused_example;
pub use explanation::explain;
