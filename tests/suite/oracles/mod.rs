//! docgate's own interpreters against the programs that they imitate.

mod mongod;
mod mongod_filters;
mod mongod_masks;
mod mongod_updates;
mod reference;
mod restheart_acl;
mod undertow;
mod undertow_cases;
mod undertow_differences;
