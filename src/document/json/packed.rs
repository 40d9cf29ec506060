//! A value that is kept as text, in a tenth of the memory of its tree.

use std::ops::Deref;
use std::sync::OnceLock;

use serde_json::Value;

use super::{Syntax, parse_json};

/// Dereferencing builds the tree and keeps it. To go through many, use [`Packed::unpack`].
#[derive(Debug)]
pub struct Packed {
    text: Box<str>,
    tree: OnceLock<Box<Value>>,
}

impl Packed {
    pub fn of(value: &Value) -> Self {
        Self::from_text(&value.to_string())
    }

    /// Compact JSON, with the keys in their order.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// A value too deep to parse becomes a string, which no loader takes for a record.
    pub fn unpack(&self) -> Value {
        parse_json(self.text.as_bytes(), Syntax::Strict, usize::MAX)
            .unwrap_or_else(|_| self.text().into())
    }

    fn from_text(text: &str) -> Self {
        Self {
            text: text.into(),
            tree: OnceLock::new(),
        }
    }
}

impl Clone for Packed {
    fn clone(&self) -> Self {
        Self::from_text(&self.text)
    }
}

impl Deref for Packed {
    type Target = Value;

    fn deref(&self) -> &Value {
        self.tree.get_or_init(|| self.unpack().into())
    }
}
