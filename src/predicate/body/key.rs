//! The fields that rules name, and how a written path relates to one.

use crate::document::{FieldPath, is_index, is_positional};

/// A field that a rule names. With no segments it is the whole body.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BodyField(Vec<String>);

/// How a written path relates to a field that a rule names.
#[derive(PartialEq)]
pub(super) enum Relation {
    /// At the key or below it.
    Within,
    /// The same, if a position such as `$[]` selects the index that the key names.
    MaybeWithin,
    Above,
    Apart,
}

impl BodyField {
    pub fn parse(text: &str) -> Result<Self, String> {
        let path = FieldPath::parse(text).map_err(|error| error.to_string())?;
        if path.segments().any(|segment| segment.starts_with('$')) {
            return Err(format!(
                "`{text}` is not a field: name the field alone, without an operator"
            ));
        }
        Ok(Self::from(&path))
    }

    pub fn segments(&self) -> &[String] {
        &self.0
    }

    /// Whether this is the top-level field `name`.
    pub(super) fn is(&self, name: &str) -> bool {
        matches!(self.0.as_slice(), [only] if only == name)
    }

    /// A document is not an array, so the first segment of `path` is never a position.
    pub(super) fn relate(&self, path: &[&str]) -> Relation {
        match (path.first(), self.0.first()) {
            (Some(root), Some(own_root)) if root != own_root => Relation::Apart,
            _ => relate(path, &self.0),
        }
    }
}

impl From<&FieldPath> for BodyField {
    fn from(path: &FieldPath) -> Self {
        Self(path.segments().map(str::to_owned).collect())
    }
}

/// Positions that the key does not name are skipped: `items.0.price` is within `items.price`.
pub(super) fn relate(path: &[&str], key: &[String]) -> Relation {
    // Not `is_position`: were `$id` skipped, `a.$id.b` would pass a whitelist of `a.b`.
    let selects = |segment: &str| is_index(segment) || is_positional(segment);
    let mut path = path.iter();
    let mut relation = Relation::Within;
    for wanted in key {
        let wants_index = is_index(wanted);
        let Some(written) = path.find(|written| wants_index || !selects(written)) else {
            return Relation::Above;
        };
        if written == wanted {
            continue;
        }
        let same_number = written.trim_start_matches('0') == wanted.trim_start_matches('0');
        if !(wants_index && selects(written) && (same_number || !is_index(written))) {
            return Relation::Apart;
        }
        relation = Relation::MaybeWithin;
    }
    relation
}
