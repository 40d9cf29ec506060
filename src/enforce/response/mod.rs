//! Applies the caller's restrictions to the upstream's response.

pub mod caching;
pub mod filter;
pub mod inspect;
pub mod masked_body;
pub mod view;
