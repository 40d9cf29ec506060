//! Finds the files that a setting names by path or by pattern.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use glob::Pattern;

use super::inputs::GLOB_OPTIONS;
use super::{Checked, FileFormat, LoadInput, Node, Problems, Source, all};

pub struct FoundFile {
    path: PathBuf,
    format: FileFormat,
    /// What problems call it.
    name: String,
    /// What the ids of its unnamed rules start with. It does not vary with the working directory.
    pub label: String,
}

impl FoundFile {
    /// The list that is the whole file, or else its member `key`, must be read with
    /// [`Node::take_items`]. With no key, the file is read as any other.
    pub fn read(&self, key: Option<&str>) -> Result<Source, Problems> {
        Source::read_packing(&self.name, &self.path, self.format, key)
    }
}

/// A file that several patterns match is read once.
pub fn find_files(patterns: &Node, base_dir: &Path, files: &mut Vec<FoundFile>) -> Checked<()> {
    let mut seen = HashSet::new();
    let found = patterns.one_or_list(|pattern| {
        let paths = matches(&pattern, base_dir)?;
        let several = paths.len() > 1;
        let fresh = paths
            .into_iter()
            .filter(|path| seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())));
        all(fresh
            .map(|path| describe(path, &pattern, several, base_dir).map(|file| files.push(file))))
    });
    found.map(drop)
}

fn matches(node: &Node, base_dir: &Path) -> Checked<Vec<PathBuf>> {
    let pattern = node.name()?;
    let plain = base_dir.join(&pattern);
    if plain.is_file() {
        return Ok(vec![plain]);
    }
    let written = node.written();
    let rooted = Path::new(&Pattern::escape(&base_dir.to_string_lossy())).join(&pattern);
    let rooted = rooted.to_string_lossy();
    LoadInput::Pattern(rooted.to_string()).note();
    let mut paths = glob::glob_with(&rooted, GLOB_OPTIONS)
        .map_err(|error| node.fail(format!("`{written}` is not a valid pattern: {}", error.msg)))?
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| node.fail(format!("cannot list `{written}`: {}", error.error())))?;
    paths.retain(|path| !path.is_dir());
    if paths.is_empty() {
        let advice = "paths are relative to this file; for a directory, write a pattern such as `policy/*.yaml`";
        return Err(node.fail_with(format!("`{written}` matches no file"), advice));
    }
    Ok(paths)
}

fn describe(path: PathBuf, pattern: &Node, several: bool, base_dir: &Path) -> Checked<FoundFile> {
    let (name, label) = if pattern.is_expanded() {
        let mut name = pattern.written().into_owned();
        if let Some(file) = path.file_name().filter(|_| several) {
            name = format!("{name} ({})", file.display());
        }
        (name.clone(), name)
    } else {
        // `glob` drops a leading `./`.
        let base_dir = base_dir.strip_prefix(".").unwrap_or(base_dir);
        let path = path.strip_prefix(".").unwrap_or(&path);
        let relative = path.strip_prefix(base_dir).unwrap_or(path);
        (path.display().to_string(), relative.display().to_string())
    };
    let format = FileFormat::of(&path).ok_or_else(|| {
        pattern.fail_with(
            format!("the name `{label}` does not tell the file's format"),
            "end it in .json, .jsonl, .ndjson, .yaml, .yml or .toml",
        )
    })?;
    Ok(FoundFile {
        path,
        format,
        name,
        label,
    })
}
