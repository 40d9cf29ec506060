//! What a management command prints.

use serde_json::Value;

/// A command's result: the API's answer for `--json`, and otherwise some lines of text.
pub(super) struct CommandOutput {
    pub json: Value,
    pub text: String,
}

/// Keeps stored text from sending control sequences to the terminal.
pub(super) fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}
