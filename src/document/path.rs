//! Dotted paths to fields.

use std::fmt;

use smol_str::SmolStr;

/// A path such as `address.city`. No segment is empty.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FieldPath(SmolStr);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{path:?} is not a field path: {reason}")]
pub struct PathError {
    path: String,
    reason: &'static str,
}

/// MongoDB nests no deeper, and every walk along a path recurses.
const MAX_SEGMENTS: usize = 200;

impl FieldPath {
    pub fn parse(text: &str) -> Result<Self, PathError> {
        let segments = || text.as_bytes().split(|byte| *byte == b'.');
        let reason = if segments().any(<[u8]>::is_empty) {
            "it has an empty part"
        } else if text.bytes().any(|byte| byte == 0) {
            "it holds a NUL character"
        } else if text.len() > MAX_SEGMENTS && segments().count() > MAX_SEGMENTS {
            "it has too many parts"
        } else {
            return Ok(Self(text.into()));
        };
        Err(PathError {
            path: text.to_owned(),
            reason,
        })
    }

    /// The path `_id`.
    pub const fn id() -> Self {
        Self(SmolStr::new_static("_id"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn segments(&self) -> std::str::Split<'_, char> {
        self.0.split('.')
    }

    /// The top-level field.
    pub fn root(&self) -> &str {
        root_of(&self.0)
    }

    pub fn parent(&self) -> Option<Self> {
        self.0
            .rsplit_once('.')
            .map(|(parent, _)| Self(parent.into()))
    }

    /// Its parent, that one's parent and so on.
    pub fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(self.parent(), Self::parent)
    }

    pub fn and_ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(Some(self.clone()), Self::parent)
    }

    /// A member of the object at `parent`, or of the document.
    pub fn member(parent: Option<&Self>, key: &str) -> Result<Self, PathError> {
        parent.map_or_else(|| Self::parse(key), |parent| parent.join(key))
    }

    pub fn join(&self, child: &str) -> Result<Self, PathError> {
        Self::parse(&[self.as_str(), child].join("."))
    }

    /// Whether this is `ancestor` or lies below it, segment for segment.
    pub fn starts_with(&self, ancestor: &Self) -> bool {
        self.0
            .strip_prefix(ancestor.as_str())
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }

    /// Whether writing one path can change what the other reads. Array positions are skipped,
    /// because `items.0.price` and `items.price` can name the same value.
    pub fn overlaps(&self, other: &Self) -> bool {
        fn below_root(path: &FieldPath) -> impl Iterator<Item = &str> {
            path.segments().skip(1).filter(|it| !is_position(it))
        }
        self.root() == other.root() && below_root(self).zip(below_root(other)).all(|(a, b)| a == b)
    }
}

/// The first segment of a dotted key.
pub fn root_of(key: &str) -> &str {
    key.split_once('.').map_or(key, |(root, _)| root)
}

/// Whether a segment is all digits, and so may be an array index.
pub fn is_index(segment: &str) -> bool {
    segment.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether a segment is one of an update's positional operators: `$`, `$[]` or `$[name]`.
pub fn is_positional(segment: &str) -> bool {
    segment == "$" || (segment.starts_with("$[") && segment.ends_with(']'))
}

/// Whether a segment may select array elements. To be safe, any that starts with `$` counts.
pub fn is_position(segment: &str) -> bool {
    segment.starts_with('$') || is_index(segment)
}

impl fmt::Display for FieldPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
