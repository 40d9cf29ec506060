//! Generated documents, and plain ways to look into them.

use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;
use serde_json::{Map, Value, json};

use super::schema::Schema;

/// Documents have the ids below this, or some of them.
pub const IDS: u32 = 10;
pub const CUSTOMERS: [u32; 2] = [100, 101];

/// Random choices, from this schema.
pub struct Dice {
    pub rng: Rng,
    pub schema: Rc<Schema>,
}

impl Dice {
    pub fn new(rng: Rng, schema: Schema) -> Self {
        let schema = Rc::new(schema);
        Self { rng, schema }
    }

    pub fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    /// Between one and `most` different choices.
    pub fn some<T: Clone>(&mut self, choices: &[T], most: usize) -> Vec<T> {
        let mut chosen = choices.to_vec();
        self.rng.shuffle(&mut chosen);
        chosen.truncate(self.rng.usize(1..=most));
        chosen
    }

    /// A leaf or a parent.
    pub fn path(&mut self) -> &'static str {
        let schema = self.schema.clone();
        match self.chance(80) {
            true => self.pick(&schema.leaves),
            false => self.pick(&schema.parents),
        }
    }

    pub fn value(&mut self, path: &str) -> Value {
        self.schema.clone().app.value(self, path)
    }

    /// An id that may be in use.
    pub fn id(&mut self) -> String {
        self.schema.app.id(self.rng.u32(..IDS))
    }

    /// An object with most of the fields that belong at `parent`; `""` is the document.
    pub fn object(&mut self, parent: &str) -> Value {
        let mut object = Map::new();
        for path in self.schema.children(parent) {
            if self.chance(85) {
                object.insert(last_key(path).into(), self.value(path));
            }
        }
        object.into()
    }

    pub fn document(&mut self, id: u32) -> Value {
        let mut document = self.object("");
        document["_id"] = self.schema.app.id(id).into();
        document
    }
}

pub fn last_key(path: &str) -> &str {
    path.rsplit('.').next().unwrap()
}

/// Whether `path` is `parent` or lies below it.
pub fn within(path: &str, parent: &str) -> bool {
    let rest = path.strip_prefix(parent);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

pub fn id(document: &Value) -> &str {
    document["_id"].as_str().unwrap_or_default()
}

pub fn find<'a>(documents: &'a [Value], wanted: &Value) -> Option<&'a Value> {
    documents.iter().find(|document| document["_id"] == *wanted)
}

/// The values in a document, by their dotted path and their positions in lists of objects.
pub type Leaves = BTreeMap<(String, Vec<usize>), Value>;

pub fn leaves(document: &Value) -> Leaves {
    fn walk(path: String, at: Vec<usize>, value: &Value, found: &mut Leaves) {
        match value {
            Value::Object(object) if is_document(value) => {
                for (key, value) in object {
                    walk(below(&path, key), at.clone(), value, found);
                }
            }
            Value::Array(items) if path == "items" || items.iter().any(is_document) => {
                for (position, item) in items.iter().enumerate() {
                    walk(path.clone(), [&at[..], &[position]].concat(), item, found);
                }
            }
            _ => drop(found.insert((path, at), value.clone())),
        }
    }
    let mut found = Leaves::new();
    walk(String::new(), Vec::new(), document, &mut found);
    found
}

/// An object, but not one that stands for a value of a BSON type.
pub fn is_document(value: &Value) -> bool {
    const TYPES: [&str; 5] = ["$date", "$oid", "$uuid", "$numberDecimal", "$numberLong"];
    value.is_object() && TYPES.iter().all(|name| value.get(name).is_none())
}

/// The paths at which two documents differ.
pub fn differences(before: &Value, after: &Value) -> Vec<String> {
    let (before, after) = (leaves(before), leaves(after));
    let keys = before.keys().chain(after.keys());
    keys.filter(|key| before.get(key) != after.get(key))
        .map(|(path, _)| path.clone())
        .collect()
}

/// The document with only the leaves that `keep` accepts, and the parents that could hold one.
pub fn pruned(schema: &Schema, document: &Value, keep: &dyn Fn(&str) -> bool) -> Value {
    fn walk(
        schema: &Schema,
        path: &str,
        value: &Value,
        keep: &dyn Fn(&str) -> bool,
    ) -> Option<Value> {
        let shows = |path| (schema.leaves.iter()).any(|leaf| within(leaf, path) && keep(leaf));
        let is_leaf = !path.is_empty() && !schema.parents.contains(&path);
        match value {
            _ if is_leaf => keep(path).then(|| value.clone()),
            _ if !path.is_empty() && !shows(path) => None,
            Value::Array(items) => {
                (items.iter().map(|item| walk(schema, path, item, keep))).collect()
            }
            Value::Object(object) => {
                let kept = object.iter().filter_map(|(key, value)| {
                    Some((key.clone(), walk(schema, &below(path, key), value, keep)?))
                });
                Some(Value::Object(kept.collect()))
            }
            _ => None,
        }
    }
    walk(schema, "", document, keep).unwrap()
}

pub fn get<'a>(document: &'a Value, path: &str) -> Option<&'a Value> {
    path.split('.')
        .try_fold(document, |value, key| value.get(key))
}

/// Sets or removes the value at a path that leads through no list.
pub fn set(document: &mut Value, path: &str, value: Option<Value>) {
    match (path.split_once('.'), value) {
        (Some((key, rest)), value) => {
            if !document[key].is_object() {
                document[key] = json!({});
            }
            set(&mut document[key], rest, value);
        }
        (None, Some(value)) => document[path] = value,
        (None, None) => drop(document.as_object_mut().unwrap().shift_remove(path)),
    }
}

fn below(path: &str, key: &str) -> String {
    match path {
        "" => key.into(),
        _ => format!("{path}.{key}"),
    }
}
