//! Operators' files: decoding, parsing, and problems that point at their place.
//!
//! Every format becomes a plain `Value`. A loader walks it with a [`Node`], which records each
//! problem by path and carries on. Lines and columns are worked out only if there is a problem.

mod decode;
mod env;
mod excerpt;
mod fields;
mod files;
mod format;
mod inputs;
mod json;
mod locate;
mod node;
mod outline;
mod problems;
mod suggest;
#[cfg(test)]
mod tests;
mod toml;
mod yaml;

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;

pub use decode::read_text;
pub use env::Environment;
pub use excerpt::printable;
pub use fields::Fields;
pub use files::{FoundFile, find_files};
pub use format::FileFormat;
pub use inputs::{LoadInput, LoadInputs};
pub use locate::{Locator, ValuePath};
pub use node::{Node, all};
pub use problems::{Checked, Problem, Problems, Reported};
pub use suggest::{nearest, suggest, suggest_or};

use crate::document::Packed;
use excerpt::Lines;
use problems::RawProblem;

/// A parsed file, and what its loader has found wrong with it so far.
pub struct Source {
    name: Arc<str>,
    value: Value,
    /// The items of the one list in `value` that was left empty, to save memory.
    packed: RefCell<Vec<Packed>>,
    file: Option<(FileFormat, String)>,
    findings: RefCell<Vec<RawProblem>>,
}

impl Source {
    /// Reads a file. Problems call it `name`.
    pub fn read(name: &str, path: &Path, format: FileFormat) -> Result<Self, Problems> {
        Self::read_packing(name, path, format, None)
    }

    pub fn parse(name: &str, text: &str, format: FileFormat) -> Result<Self, Problems> {
        Self::from_text(name, decode::normalize(text), format, None)
    }

    /// Given a `key`, the list that is the whole file, or else its member `key`, must be read with
    /// [`Node::take_items`].
    fn read_packing(
        name: &str,
        path: &Path,
        format: FileFormat,
        key: Option<&str>,
    ) -> Result<Self, Problems> {
        let text = read_text(path).map_err(|error| Problem::in_file(name, error.to_string()))?;
        Self::from_text(name, text, format, key)
    }

    fn from_text(
        name: &str,
        text: String,
        format: FileFormat,
        key: Option<&str>,
    ) -> Result<Self, Problems> {
        match format.parse(&text, key) {
            Ok((value, packed)) => Ok(Self {
                file: Some((format, text)),
                packed: packed.into(),
                ..Self::from_value(name, value)
            }),
            Err(error) => Err(Problems::from(Problem {
                place: Some(Lines::new(&text, format).syntax_error(error.offset)),
                advice: pasting_damage(&text, error.offset).map(str::to_owned),
                ..Problem::in_file(name, error.message)
            })),
        }
    }

    /// A record that has no file. Its problems have a path but no line.
    pub fn from_value(name: &str, value: Value) -> Self {
        Self {
            name: name.into(),
            value,
            packed: RefCell::default(),
            file: None,
            findings: RefCell::default(),
        }
    }

    /// What has been reported through this source's nodes, in the order of the file.
    pub fn problems(&self) -> Problems {
        let findings = self.findings.borrow();
        let map = (self.file.as_ref())
            .filter(|_| !findings.is_empty())
            .and_then(|(format, text)| Some((format.outline(text)?, Lines::new(text, *format))));
        let mut problems: Vec<_> = (findings.iter())
            .map(|finding| Problem {
                file: self.name.to_string(),
                path: outline::format_path(&finding.path),
                message: finding.message.clone(),
                advice: finding.advice.clone(),
                place: map.as_ref().and_then(|(outline, lines)| {
                    lines.finding(outline.find(&finding.path)?, &finding.target)
                }),
            })
            .collect();
        problems.sort_by_key(|problem| problem.place.as_ref().map(|at| (at.line, at.column)));
        problems.dedup();
        problems.into_iter().collect()
    }
}

/// Advice on damage from pasting out of a web page or a chat, which parsers do not explain.
fn pasting_damage(text: &str, offset: usize) -> Option<&'static str> {
    let (before, after) = text.split_at_checked(offset)?;
    // A parser may notice only on the next line.
    let mut nearby = before.rsplit('\n').take(2).chain(after.lines().next());
    if text.trim_start().starts_with("```") {
        Some("remove the Markdown fence around the text")
    } else if nearby.any(|line| line.contains(['\u{a0}', '\u{200b}', '\u{feff}'])) {
        Some("there is a no-break or zero-width space on this line or the one before; retype it")
    } else {
        None
    }
}
