//! The files that a load depended on, so that a change to any of them can be noticed.

use std::cell::RefCell;
use std::fs::{self, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

/// Each input with its state just before it was read.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct LoadInputs(Vec<(LoadInput, u64)>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LoadInput {
    File(PathBuf),
    /// A glob, whose state is the list of its matches.
    Pattern(String),
}

thread_local! {
    static RECORDING: RefCell<Option<LoadInputs>> = const { RefCell::new(None) };
}

/// Larger files are told apart by their identity, size and times alone.
const MAX_HASHED_BYTES: u64 = 1 << 20;

impl LoadInputs {
    /// Runs `load`, and notes what it reads or tries to read, whether or not it succeeds.
    pub fn record<T>(load: impl FnOnce() -> T) -> (T, Self) {
        RECORDING.set(Some(Self::default()));
        let loaded = load();
        (loaded, RECORDING.take().unwrap_or_default())
    }

    /// The same inputs as they are now.
    pub fn current(&self) -> Self {
        Self(
            (self.0.iter())
                .map(|(input, _)| (input.clone(), input.state()))
                .collect(),
        )
    }
}

impl LoadInput {
    /// To be called before the input is read, so that no change falls between the two.
    pub fn note(self) {
        RECORDING.with_borrow_mut(|recording| {
            if let Some(LoadInputs(inputs)) = recording {
                let state = self.state();
                inputs.push((self, state));
            }
        });
    }

    /// Links are followed, so a swap of one, as Kubernetes does it, shows as another file.
    fn state(&self) -> u64 {
        let mut state = DefaultHasher::new();
        match self {
            Self::File(path) => {
                if let Some(file) = fs::metadata(path).ok().filter(Metadata::is_file) {
                    (identity(&file), file.len(), file.modified().ok()).hash(&mut state);
                    if file.len() <= MAX_HASHED_BYTES {
                        fs::read(path).ok().hash(&mut state);
                    }
                }
            }
            Self::Pattern(pattern) => {
                for path in glob::glob_with(pattern, GLOB_OPTIONS).into_iter().flatten() {
                    path.ok().hash(&mut state);
                }
            }
        }
        state.finish()
    }
}

/// Editors and Kubernetes keep their own copies under names that start with a dot.
pub(super) const GLOB_OPTIONS: glob::MatchOptions = glob::MatchOptions {
    case_sensitive: true,
    require_literal_separator: false,
    require_literal_leading_dot: true,
};

#[cfg(unix)]
fn identity(file: &Metadata) -> impl Hash {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino(), file.ctime(), file.ctime_nsec())
}

#[cfg(not(unix))]
fn identity(file: &Metadata) -> impl Hash {
    file.created().ok()
}
