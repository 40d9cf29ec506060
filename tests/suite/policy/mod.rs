//! What the permission models mean.

mod acl_rules;
mod foreign;
mod large_inputs;
mod models;
mod semantics;
