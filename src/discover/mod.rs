//! Asks a running backend what it is and does, for `docgate probe` and `docgate init`.
//!
//! Requests are made with the gateway's own codecs and client. No stored value leaves this module.

mod dates;
pub mod init;
mod layout;
pub mod probe;
mod quote;
mod remote;
mod sample;
mod site;
