//! Text from elsewhere in Markdown. Only code is safe: a host makes links and mentions of other text.

use crate::source::printable;

pub(super) fn code_span(text: &str) -> String {
    let fence = fence(text, 1);
    format!("{fence} {} {fence}", printable(text))
}

/// Nothing for no lines.
pub(super) fn code_block(lines: &[String], indent: &str) -> String {
    let fence = fence(&lines.join(" "), 3);
    let inner = lines.iter().map(|line| printable(line));
    let all = [format!("{fence}text")]
        .into_iter()
        .chain(inner)
        .chain([fence.clone()]);
    all.filter(|_| !lines.is_empty())
        .map(|line| format!("{indent}{line}\n"))
        .collect()
}

/// More backticks than the text has in a row.
fn fence(text: &str, least: usize) -> String {
    let longest = text
        .split(|c| c != '`')
        .map(str::len)
        .max()
        .unwrap_or_default();
    "`".repeat(least.max(longest + 1))
}
