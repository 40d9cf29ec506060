//! Behaviour of a collection that `probe --write` has confirmed. A wrong guess about it would lose data.

use aws_lc_rs::digest::{SHA256, digest};

use crate::source::{Checked, Node};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Confirmation {
    /// A PUT keeps the fields that it leaves out.
    PutUpdates,
    /// An update keeps the members that a nested object leaves out.
    DeepUpdate,
}

impl Confirmation {
    pub fn key(self) -> &'static str {
        match self {
            Self::PutUpdates => "put",
            Self::DeepUpdate => "update",
        }
    }

    /// No secret. It only keeps the line from being guessed, or copied to another collection.
    pub fn code(self, collection: &str) -> String {
        let text = format!("{} {}", self.key(), collection.to_lowercase());
        let hash = digest(&SHA256, text.as_bytes());
        (hash.as_ref().iter().take(4).map(|it| format!("{it:02x}"))).collect()
    }
}

pub(super) fn read(node: &Node, collection: &str) -> Checked<Vec<Confirmation>> {
    let all = [Confirmation::PutUpdates, Confirmation::DeepUpdate];
    let table = node.fields(&["put", "update"])?;
    let given = all.map(|it| {
        table.optional(it.key(), |node| match node.text()? == it.code(collection) {
            true => Ok(it),
            false => Err(node.fail_with(
                "this is not the code that `docgate probe --write` prints for this collection",
                "remove it, run that command, and add the line that it prints",
            )),
        })
    });
    given.into_iter().filter_map(Result::transpose).collect()
}
