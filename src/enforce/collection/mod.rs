//! The gateway's own requests to a collection, and the cache of what they found.

mod aliases;
mod backend;
mod blocklist;
mod client;
mod collation;
pub mod coverage;
pub mod description;
pub mod errors;
mod facts;
mod fallback;
mod locks;
mod long_lists;
mod lost_types;
pub mod path_name;
mod prefetch;
pub mod probe;
mod schema;
pub mod version;
mod virtual_fields;

pub use backend::{Backend, LiveBackend};
pub use blocklist::{BlockedWrite, BlocklistKeys};
pub use client::{Collection, PAGE_SIZE, Page, TOTAL};
pub use coverage::{BackendAnswers, TestedDocument};
pub use facts::{Fact, Facts, ProbeResult, Unanswered};
pub use fallback::{Fallback, WholeObjects};
pub use locks::Locks;
pub use path_name::PathName;
pub use prefetch::{Prefetch, Prefetched, Stored};
pub use virtual_fields::{UnstoredFields, VirtualFields};
