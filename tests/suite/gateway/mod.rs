//! The real binary over real sockets, before a recording upstream.

mod acl;
mod any_json_api;
mod bad_input;
mod first_steps;
mod forwarding;
mod limits;
mod masks;
mod overrides;
pub mod scene;
mod signing;
mod skimming;
mod startup;
mod tokens;
