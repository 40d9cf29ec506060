//! What a management command prints.

use serde_json::Value;

use crate::policy::{TEMPORARY_ROLES, name_in, names_in};

/// A command's result: the API's answer for `--json`, and otherwise some lines of text.
pub(super) struct CommandOutput {
    pub json: Value,
    pub text: String,
}

/// Keeps stored text from sending control sequences to the terminal.
pub(super) fn printable_lines(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}

pub(super) fn table(fields: &[&str], records: &[Value]) -> String {
    let mut lines = vec![String::new(); records.len() + 1];
    for field in fields {
        let mut column = vec![field.trim_start_matches('_').to_uppercase()];
        column.extend(records.iter().map(|record| cell(record, field)));
        let widths = column.iter().map(|cell| cell.chars().count());
        let width = widths.max().unwrap_or_default();
        for (line, cell) in lines.iter_mut().zip(column) {
            *line += &format!("{cell:width$}  ");
        }
    }
    Vec::from_iter(lines.iter().map(|line| line.trim_end())).join("\n")
}

pub(super) fn cell(record: &Value, field: &str) -> String {
    let names = match record.get(field) {
        Some(Value::Bool(flag)) => vec![flag.to_string()],
        Some(Value::Array(capabilities)) if field == "capabilities" => (capabilities.iter())
            .filter_map(|capability| {
                name_in(capability.get("id").or(capability.get("path"))?).map(Into::into)
            })
            .collect(),
        _ if field == "roles" => {
            let entries = record.get(TEMPORARY_ROLES).and_then(Value::as_array);
            let temporary = (entries.into_iter().flatten())
                .map(|it| format!("{} (until {})", cell(it, "role"), cell(it, "until")));
            names_in(record, field)
                .into_iter()
                .chain(temporary)
                .collect()
        }
        _ => names_in(record, field),
    };
    if names.is_empty() {
        "-".to_owned()
    } else {
        names.join(", ")
    }
}
