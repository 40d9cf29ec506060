//! The file formats, and the parser of each.

use std::path::Path;

use serde_json::Value;

use super::outline::{Outline, SyntaxError};
use super::{json, toml, yaml};
use crate::document::Packed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileFormat {
    /// One value, or several objects in a row as JSON Lines has them, which make a list.
    Json,
    Yaml,
    Toml,
}

impl FileFormat {
    /// The format that a file's extension names.
    pub fn of(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "json" | "jsonl" | "ndjson" => Some(Self::Json),
            "yaml" | "yml" => Some(Self::Yaml),
            "toml" => Some(Self::Toml),
            _ => None,
        }
    }

    /// Given a `key`, it may leave a list empty and give its items apart: the list that is the whole
    /// value, or else its member `key`.
    pub(super) fn parse(
        self,
        text: &str,
        key: Option<&str>,
    ) -> Result<(Value, Vec<Packed>), SyntaxError> {
        match self {
            Self::Json => json::parse(text, key),
            Self::Yaml => yaml::parse_packing(text, key).map(|((value, _), items)| (value, items)),
            Self::Toml => Ok((toml::parse(text)?.0, Vec::new())),
        }
    }

    /// For a text that `parse` took.
    pub(super) fn outline(self, text: &str) -> Option<Outline> {
        match self {
            Self::Json => json::outline(text),
            Self::Yaml => yaml::parse(text).ok().map(|(_, outline)| outline),
            Self::Toml => toml::parse(text).ok().map(|(_, outline)| outline),
        }
    }
}
