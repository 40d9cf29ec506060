//! `explain`, `test`, `replay`, `diff` and the warnings of `check`.

mod diff;
mod explain_command;
mod lookups;
pub mod replay;
mod test_command;
pub mod warnings;
