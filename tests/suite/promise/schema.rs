//! What documents, policies and requests are generated from.

use mongodb::bson::Document;
use serde_json::Value;

use super::documents::Dice;
use super::model::{Fields, Rows, Test};
use crate::support::{oid, plain};

pub struct Schema {
    /// Every field that holds a value, and those that hold others.
    pub leaves: Vec<&'static str>,
    pub parents: Vec<&'static str>,
    /// The leaves that a client sorts by, filters on, projects, and edits.
    pub sorted: Vec<&'static str>,
    pub filtered: Vec<&'static str>,
    pub projected: Vec<&'static str>,
    pub edited: Vec<&'static str>,
    /// The claims of the caller's token, if the caller has one.
    pub claims: Value,
    /// What a policy's filters are made of. One that is listed twice comes up twice as often.
    pub clauses: Vec<Vec<Test>>,
    /// Each as the equality that it brings about.
    pub stamps: Vec<Test>,
    /// What the policy denies, whatever else it says.
    pub denies: Vec<Deny>,
    pub grants: Grants,
    /// Whether twins agree in every field that the policy tests, and not only in the outcomes.
    pub twins_share_tested_fields: bool,
    pub app: Box<dyn App>,
}

/// What a policy grants with.
#[derive(Clone, Copy)]
pub enum Grants {
    /// One to three of the five models.
    Mixed,
    Acl,
    /// One permission for every action and field, so that most requests get as far as the denies.
    Broad,
}

pub enum Deny {
    /// An action of a `/models/` permission, and what it covers.
    Model(&'static str, Rows, Fields),
    /// The route of the document with this id.
    Route(String),
}

impl Schema {
    /// `""` is the document.
    pub fn children(&self, parent: &str) -> Vec<&'static str> {
        let paths = self.leaves.iter().chain(&self.parents).copied();
        let is_child = |path: &&str| path.rsplit_once('.').map_or("", |(above, _)| above) == parent;
        paths.filter(is_child).collect()
    }
}

/// How a backend's app holds and serves generated documents. In those, `_id` is always text.
pub trait App {
    /// A value that fits the app's schema. There are few, so that filters often match.
    fn value(&self, dice: &mut Dice, path: &str) -> Value;

    fn id(&self, n: u32) -> String {
        oid(n)
    }

    /// A document as `Backend::seed` takes it.
    fn seeded(&self, _collection: &str, document: Value) -> Value {
        document
    }

    /// A document that was found in MongoDB; `None` if it is marked as deleted.
    fn stored(&self, document: Document) -> Option<Value> {
        Some(plain(
            &mongodb::bson::Bson::from(document).into_relaxed_extjson(),
        ))
    }

    /// One form for a leaf as it is stored and as it is served; `None` if there is no telling.
    fn comparable(&self, _path: &str, value: Value) -> Option<Value> {
        Some(value)
    }

    /// Whether the app makes this change to a leaf of its own accord, whoever writes.
    fn changes_by_itself(&self, _path: &str, _old: Option<&Value>, _new: Option<&Value>) -> bool {
        false
    }
}
