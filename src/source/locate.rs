//! Finds a value's line by reading its file again, since parsed files are not kept.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;
use smol_str::SmolStr;

use super::outline::{Outline, PathStep, format_path};
use super::{FileFormat, read_text};

/// A file, and the path to a value in it.
#[derive(Clone, Debug)]
pub struct ValuePath {
    pub file: Arc<str>,
    /// The steps as a JSON list. One is kept for every rule, and most fit here with no allocation.
    path: SmolStr,
}

impl ValuePath {
    pub(super) fn new(file: Arc<str>, steps: &[PathStep<&str>]) -> Self {
        let steps = steps.iter().map(|step| match *step {
            PathStep::Key(key) => Value::from(key),
            PathStep::Index(index) => index.into(),
        });
        let path = Value::from_iter(steps).to_string().into();
        Self { file, path }
    }

    pub(super) fn steps(&self) -> Vec<PathStep<String>> {
        let steps: Vec<Value> = serde_json::from_str(&self.path).unwrap_or_default();
        let step = |step| match step {
            Value::String(key) => Some(PathStep::Key(key)),
            index => Some(PathStep::Index(index.as_u64()?.try_into().ok()?)),
        };
        steps.into_iter().filter_map(step).collect()
    }
}

/// Such as `acl[2] of policy.json`, for a problem elsewhere to refer to.
impl Display for ValuePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match format_path(&self.steps()).as_str() {
            "" => f.write_str(&self.file),
            path => write!(f, "{path} of {}", self.file),
        }
    }
}

/// Reads each file again, once.
#[derive(Default)]
pub struct Locator(HashMap<Arc<str>, Option<(Outline, Vec<usize>)>>);

impl Locator {
    /// From 1. `None` if the file's name does not lead to it, as when it came from the environment.
    pub fn line(&mut self, value_path: &ValuePath) -> Option<usize> {
        let file = self.0.entry(value_path.file.clone()).or_insert_with(|| {
            let path = Path::new(&*value_path.file);
            let text = read_text(path).ok()?;
            let line_ends = memchr::memchr_iter(b'\n', text.as_bytes()).collect();
            Some((FileFormat::of(path)?.outline(&text)?, line_ends))
        });
        let (outline, line_ends) = file.as_ref()?;
        let found = outline.find(&value_path.steps())?;
        let start = (found.key.as_ref()).map_or(found.span.start, |(_, key)| key.start);
        Some(line_ends.partition_point(|end| *end < start) + 1)
    }
}
