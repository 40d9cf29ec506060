//! What the policy's lookups need of a backend and of a request.

mod fetch;
mod named;
mod query;

pub use fetch::fetch;
pub use named::{NamedValues, RequestValues};
pub use query::{Collector, Found, LookupError, LookupQuery};
