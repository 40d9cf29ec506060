//! What the permission models mean.

mod acl_rules;
mod models;
mod semantics;
