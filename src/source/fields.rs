//! Objects with a fixed set of keys.

use std::fmt::Display;

use super::suggest::{nearest, suggest};
use super::{Checked, Node, Reported};

/// An object whose unknown keys have been reported. A null member counts as absent.
pub struct Fields<'a> {
    node: Node<'a>,
    /// The known keys that unknown ones seem to be misspellings of.
    misspelt: Vec<&'static str>,
}

impl<'a> Node<'a> {
    /// Opens an object that may have only these keys.
    pub fn fields(&self, known: &[&'static str]) -> Checked<Fields<'a>> {
        self.record(known, &[])
    }

    /// Like `fields`, but also accepts the `ignored` keys.
    pub fn record(&self, known: &[&'static str], ignored: &[&str]) -> Checked<Fields<'a>> {
        let mut misspelt = Vec::new();
        self.entries(|key, member| {
            if !known.contains(&key) && !ignored.contains(&key) {
                member.fail_key(format!("unknown key `{key}`"), Some(suggest(key, known)));
                misspelt.extend(nearest(key, known));
            }
            Ok(())
        })?;
        Ok(Fields {
            node: self.clone(),
            misspelt,
        })
    }
}

impl<'a> Fields<'a> {
    pub fn node(&self) -> &Node<'a> {
        &self.node
    }

    pub fn get(&self, key: &str) -> Option<Node<'a>> {
        self.node.get(key)
    }

    pub fn required<T>(&self, key: &str, read: impl FnOnce(&Node<'a>) -> Checked<T>) -> Checked<T> {
        read(
            &self
                .get(key)
                .ok_or_else(|| self.missing(&[key], format!("`{key}` is missing")))?,
        )
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Node<'a>) -> Checked<T>,
    ) -> Checked<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    pub fn or<T>(
        &self,
        key: &str,
        default: T,
        read: impl FnOnce(&Node<'a>) -> Checked<T>,
    ) -> Checked<T> {
        Ok(self.optional(key, read)?.unwrap_or(default))
    }

    /// Like `or`, for a value that no other check depends on. After a problem the default stands in,
    /// which is never used, as nothing loads from a source that has a problem.
    pub fn setting<T>(
        &self,
        key: &str,
        default: T,
        read: impl FnOnce(&Node<'a>) -> Checked<T>,
    ) -> T {
        self.optional(key, read).ok().flatten().unwrap_or(default)
    }

    /// Reports that none of `keys` is present, unless a misspelling of one was already reported.
    pub fn missing(&self, keys: &[&str], message: impl Display) -> Reported {
        if keys.iter().any(|key| self.misspelt.contains(key)) {
            Reported(())
        } else {
            self.node.fail(message)
        }
    }
}
