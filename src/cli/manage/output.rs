//! What a management command prints.

use serde_json::Value;

/// What a command has to say: the API's answer for `--json`, and else some lines.
pub(super) struct Report {
    pub json: Value,
    pub text: String,
}

/// Keeps stored text from sending control sequences to the terminal.
pub(super) fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}
