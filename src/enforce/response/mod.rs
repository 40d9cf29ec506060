//! Applies the caller's restrictions to the upstream's response.

mod caching;
mod filter;
mod inspect;
mod masked_body;
mod unasked_joins;
mod view;

pub use caching::{Caching, restore_if_match};
pub use filter::{MaskedAs, ResponseFilter};
pub use masked_body::FRAME_BYTES;
pub use unasked_joins::UnaskedJoins;
pub use view::{CallerView, OnUnreadable};
