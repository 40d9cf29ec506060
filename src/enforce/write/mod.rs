//! Checks creates, replaces, updates and deletes under a restriction.

pub mod ambiguous;
pub mod batch;
pub mod bulk;
pub mod by_id;
mod checks;
pub mod create;
pub mod delete;
pub mod edit;
pub mod expected;
pub mod file;
pub mod preserve;
pub mod reconcile;
pub mod stamps;
pub mod update;
pub mod upload;
pub mod verify;
