//! What the permission models mean.

mod acl_rules;
mod large_inputs;
mod models;
mod semantics;
