//! What a rule has the gateway write into a document.

use serde_json::Value;

use crate::document::{FieldPath, Operator};

/// In a rule its value is a template, and in a grant JSON.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Stamp<V = Value> {
    pub path: FieldPath,
    pub value: V,
    pub mode: StampMode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum StampMode {
    /// The value replaces the client's.
    Set,
    /// The value is set only if the client sends none.
    Default,
    /// An operator such as `$push` applies the value to the stored one. The client's is dropped.
    Apply(Operator),
}

impl<V> Stamp<V> {
    pub fn set(path: FieldPath, value: V) -> Self {
        let mode = StampMode::Set;
        Self { path, value, mode }
    }
}

/// Stamps as operators are shown them: a plain key for each that is set, and the others under
/// `$default` or their operator.
pub fn describe_stamps<'a>(stamps: impl IntoIterator<Item = &'a Stamp>) -> Value {
    let mut all = serde_json::Map::new();
    for Stamp { path, value, mode } in stamps {
        let group = match mode {
            StampMode::Set => None,
            StampMode::Default => Some("$default"),
            StampMode::Apply(operator) => Some(operator.name()),
        };
        let fields = match group {
            Some(group) => (all.entry(group).or_insert(serde_json::json!({}))).as_object_mut(),
            None => Some(&mut all),
        };
        fields.map(|fields| fields.insert(path.to_string(), value.clone()));
    }
    all.into()
}
