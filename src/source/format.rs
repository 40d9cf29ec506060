//! The file formats, and the parser of each.

use std::path::Path;

use serde_json::Value;

use super::outline::{Outline, SyntaxError};
use super::{json, toml, yaml};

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

    pub(super) fn parse(self, text: &str) -> Result<Value, SyntaxError> {
        match self {
            Self::Json => json::parse(text),
            Self::Yaml => yaml::parse(text).map(|(value, _)| value),
            Self::Toml => toml::parse(text).map(|(value, _)| value),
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
