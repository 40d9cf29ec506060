//! The five permission models as operators write them, each compiled to [`Rule`]s.
//!
//! A reader checks every part of a record before its first `?`, so that one run reports every
//! problem. A record with any problem fails the whole policy; none is ever skipped.

mod accounts;
mod acl;
mod builder;
mod capabilities;
mod conditions;
mod crud;
pub mod layout;
mod lookups;
mod merge_request;
mod names;
mod permissions;
mod records;
mod revocations;
mod routes;
mod settings;
mod templates;
pub(super) mod tenancy;
#[cfg(test)]
mod tests;
mod times;

pub use accounts::TEMPORARY_ROLES;
pub use acl::is_entry as is_acl_entry;
pub use builder::Definitions;
pub(super) use builder::{PolicyBuilder, UniqueName, ValuePaths};
pub(super) use lookups::names_in as lookup_names_in;
pub(super) use records::{RecordNames, compile};
pub use settings::Deployment;
pub(super) use settings::{CapabilityPaths, RecordSettings, Semantics, TextOperators};
pub use times::time_in;

/// The key by which a policy file says that its ACL rules are those of a collection.
pub const ACL_SOURCE: &str = "acl_source";
