//! `explain`, `test`, `replay` and the warnings of `check`.

mod explain_command;
mod lookups;
pub mod replay;
mod test_command;
pub mod warnings;
