//! The gateway's own requests to a collection, and the cache of what they found.

pub mod backend;
pub mod blocklist;
pub mod client;
pub mod collation;
pub mod coverage;
pub mod derived;
pub mod errors;
pub mod facts;
pub mod fallback;
pub mod locks;
pub mod path_name;
pub mod prefetch;
pub mod probe;
pub mod version;
pub mod virtual_fields;
