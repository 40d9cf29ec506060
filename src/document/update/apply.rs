//! Working out what an update leaves behind, as far as that can be done exactly.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::{Change, Operator, Update};
use crate::document::number::Number;
use crate::document::value::{Bson, array_index};
use crate::document::{Document, FieldPath, is_index, is_positional};

/// The most nulls that one change may add to reach an index.
const MAX_PADDING: usize = 100;
/// So that the padding in all is bounded too.
const MAX_CHANGES: usize = 1000;

/// The keys to take out of each object. Doing so one by one would move the later members each time.
type Removed<'a> = BTreeMap<Option<FieldPath>, BTreeSet<&'a str>>;

impl Update {
    /// The document afterwards, and the paths at and below which it may be wrong. An update that
    /// MongoDB would refuse counts as unknown.
    pub fn apply(&self, document: &Document) -> (Document, Vec<FieldPath>) {
        let mut root = Value::Object(document.clone());
        let mut changes: Vec<_> = self.changes.iter().collect();
        let mut unknown = Vec::new();
        if changes.len() > MAX_CHANGES {
            let paths = changes.drain(..).flat_map(Change::paths);
            unknown.extend(paths.map(|path| prefix(&path, 1)));
        }
        changes.sort_by_cached_key(|change| {
            let written = change.rename_target();
            application_order(written.as_ref().unwrap_or(&change.path))
        });
        let mut removed = Removed::new();
        for change in changes {
            if change.apply(&mut root, &mut removed).is_none() {
                unknown.extend(change.paths().map(|path| affected_path(&root, &path)));
            }
        }
        for (parent, keys) in removed {
            if let Some(Value::Object(object)) = place_or_root(&mut root, parent.as_ref()) {
                object.retain(|key, _| !keys.contains(key.as_str()));
            }
        }
        let document = root.as_object_mut().map(std::mem::take);
        (document.unwrap_or_default(), unknown)
    }
}

impl Change {
    /// `None` if the outcome is not known, in which case nothing was changed.
    fn apply<'a>(&'a self, root: &mut Value, removed: &mut Removed<'a>) -> Option<()> {
        if self.operator == Operator::SetOnInsert {
            return (!self.path.segments().any(is_positional)).then_some(());
        }
        let (path, operand) = (&self.path, &self.operand);
        let found = find(root, path)?;
        match (self.operator, found.value) {
            (Operator::Set, _) => *place(root, path)? = operand.clone(),
            (Operator::Unset, Some(_)) => remove(root, path, removed)?,
            (Operator::Inc, current) => {
                let sum = add(current.unwrap_or(&json!(0)), operand)?;
                *place(root, path)? = sum;
            }
            (Operator::Rename, Some(value)) => {
                let target = self.rename_target()?;
                if found.in_array || find(root, &target)?.in_array {
                    return None;
                }
                let value = value.clone();
                *place(root, &target)? = value;
                remove(root, path, removed)?;
            }
            (Operator::Push | Operator::AddToSet, current) => {
                let items = current.map_or(Some(&[][..]), as_slice)?;
                let added = self.additions(items)?;
                let place = place(root, path)?;
                match place.as_array_mut() {
                    Some(items) => items.extend(added),
                    None => *place = added.into(),
                }
            }
            (Operator::Pop | Operator::Pull | Operator::PullAll, Some(_)) => {
                self.shrink(place(root, path)?.as_array_mut()?)?;
            }
            (Operator::Unset | Operator::Rename, None) => {}
            (Operator::Pop | Operator::Pull | Operator::PullAll, None) => {}
            _ => return None,
        }
        Some(())
    }

    fn additions(&self, present: &[Value]) -> Option<Vec<Value>> {
        let offered = match self.operand.get("$each") {
            Some(each) if self.operand.as_object()?.len() == 1 => as_slice(each)?,
            Some(_) => return None,
            None => std::slice::from_ref(&self.operand),
        };
        if self.operator == Operator::Push {
            return Some(offered.to_vec());
        }
        let mut seen: BTreeSet<_> = present.iter().map(Ordered::of).collect();
        let new = offered.iter().filter(|item| seen.insert(Ordered::of(item)));
        Some(new.cloned().collect())
    }

    fn shrink(&self, items: &mut Vec<Value>) -> Option<()> {
        let unwanted = match (self.operator, Bson::of(&self.operand)) {
            (Operator::Pop, end) => {
                match end.number()?.whole()? {
                    1 => items.truncate(items.len().saturating_sub(1)),
                    -1 => drop(items.drain(..items.len().min(1))),
                    _ => return None,
                }
                return Some(());
            }
            (Operator::Pull, Bson::Object(_) | Bson::Regex { .. }) => return None,
            (Operator::Pull, _) => std::slice::from_ref(&self.operand),
            _ => as_slice(&self.operand)?,
        };
        let unwanted: BTreeSet<_> = unwanted.iter().map(Ordered::of).collect();
        let wanted = |item: &&Value| !unwanted.contains(&Ordered::of(item));
        *items = items.iter().filter(wanted).cloned().collect();
        Some(())
    }
}

struct PathTarget<'a> {
    value: Option<&'a Value>,
    in_array: bool,
}

/// What is at a path now. `None` if the path is positional or cannot be written.
fn find<'a>(root: &'a Value, path: &FieldPath) -> Option<PathTarget<'a>> {
    let (mut value, mut in_array) = (root.get(path.root()), false);
    for segment in path.segments().skip(1) {
        value = match value.map(Bson::of) {
            _ if is_positional(segment) => return None,
            None => None,
            Some(Bson::Object(object)) => object.get(segment),
            Some(Bson::Array(items)) => {
                in_array = true;
                items.get(array_index(segment).filter(|i| *i <= items.len() + MAX_PADDING)?)
            }
            Some(_) => return None,
        };
    }
    Some(PathTarget { value, in_array })
}

/// The place that a path names, created if need be. [`find`] must have accepted the path.
fn place<'a>(root: &'a mut Value, path: &FieldPath) -> Option<&'a mut Value> {
    path.segments()
        .try_fold(root, |value, segment| match value {
            Value::Object(object) => Some(object.entry(segment).or_insert(json!({}))),
            Value::Array(items) => {
                let index = array_index(segment)?;
                if index >= items.len() {
                    items.resize(index, Value::Null);
                    items.push(json!({}));
                }
                items.get_mut(index)
            }
            _ => None,
        })
}

/// Removes a value that exists. An array keeps its length.
fn remove<'a>(root: &mut Value, path: &'a FieldPath, removed: &mut Removed<'a>) -> Option<()> {
    let (parent, last) = (path.parent(), path.segments().next_back()?);
    match place_or_root(root, parent.as_ref())? {
        Value::Array(items) => *items.get_mut(array_index(last)?)? = Value::Null,
        _ => removed.entry(parent).or_default().extend([last]),
    }
    Some(())
}

fn place_or_root<'a>(root: &'a mut Value, path: Option<&FieldPath>) -> Option<&'a mut Value> {
    match path {
        Some(path) => place(root, path),
        None => Some(root),
    }
}

/// What a write with an unknown result may change: the path, or a whole array that it may lengthen.
fn affected_path(root: &Value, path: &FieldPath) -> FieldPath {
    let mut value = Some(root);
    for (depth, segment) in path.segments().enumerate() {
        value = match value {
            // Which elements it means is not known, but it adds none unless an index follows.
            _ if is_positional(segment) => {
                let mut rest = path.segments().skip(depth);
                let indexed = rest.any(is_index);
                return if indexed {
                    prefix(path, depth)
                } else {
                    path.clone()
                };
            }
            Some(Value::Array(items)) => match array_index(segment).and_then(|i| items.get(i)) {
                None => return prefix(path, depth),
                item => item,
            },
            _ => value.and_then(|value| value.get(segment)),
        };
    }
    path.clone()
}

fn prefix(path: &FieldPath, segments: usize) -> FieldPath {
    let kept: Vec<_> = path.segments().take(segments).collect();
    FieldPath::parse(&kept.join(".")).unwrap_or_else(|_| path.clone())
}

/// MongoDB makes its changes in the order of their paths, with indexes in numeric order. That
/// decides the order of new keys.
fn application_order(path: &FieldPath) -> Vec<(String, Option<usize>)> {
    let key = |segment: &str| match array_index(segment) {
        Some(index) => ("0".to_owned(), Some(index)),
        None => (segment.to_owned(), None),
    };
    path.segments().map(key).collect()
}

fn add(a: &Value, b: &Value) -> Option<Value> {
    let (a, b) = (Bson::of(a).number()?, Bson::of(b).number()?);
    let sum = a.integer()?.checked_add(b.integer()?)?;
    let ints = matches!((a, b), (Number::Int(_), Number::Int(_)));
    // A plain number that small would be read as an int.
    Some(match i32::try_from(sum) {
        Ok(_) if !ints => json!({ "$numberLong": sum.to_string() }),
        _ => sum.into(),
    })
}

fn as_slice(value: &Value) -> Option<&[Value]> {
    value.as_array().map(Vec::as_slice)
}

/// A value in MongoDB's order, so that long lists are not compared pair by pair.
struct Ordered<'a>(Bson<'a>);

impl<'a> Ordered<'a> {
    fn of(value: &'a Value) -> Self {
        Self(Bson::of(value))
    }
}

impl Ord for Ordered<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.compare(&other.0)
    }
}

impl PartialOrd for Ordered<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ordered<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Ordered<'_> {}
