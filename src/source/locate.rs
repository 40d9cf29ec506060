//! Finds a value's line by reading its file again, since parsed files are not kept.

use std::collections::HashMap;
use std::path::Path;

use super::outline::{Outline, PathStep};
use super::{FileFormat, read_text};

/// A file, and the path to a value in it.
#[derive(Clone, Debug)]
pub struct ValuePath {
    pub file: String,
    pub(super) path: Vec<PathStep<String>>,
}

/// Reads each file again, once.
#[derive(Default)]
pub struct Locator(HashMap<String, Option<(Outline, Vec<usize>)>>);

impl Locator {
    /// From 1. `None` if the file's name does not lead to it, as when it came from the environment.
    pub fn line(&mut self, value_path: &ValuePath) -> Option<usize> {
        let file = self.0.entry(value_path.file.clone()).or_insert_with(|| {
            let path = Path::new(&value_path.file);
            let text = read_text(path).ok()?;
            let line_ends = memchr::memchr_iter(b'\n', text.as_bytes()).collect();
            Some((FileFormat::of(path)?.outline(&text)?, line_ends))
        });
        let (outline, line_ends) = file.as_ref()?;
        let found = outline.find(&value_path.path)?;
        let start = (found.key.as_ref()).map_or(found.span.start, |(_, key)| key.start);
        Some(line_ends.partition_point(|end| *end < start) + 1)
    }
}
