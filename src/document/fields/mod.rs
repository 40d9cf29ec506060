//! Sets of fields: what a caller may see or write.

mod describe;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde_json::Value;
use smallvec::SmallVec;

use super::keys::is_type_key;
use super::path::is_position;
use super::value::equal;
use super::{Document, FieldPath};

/// A set of fields at any depth. Arrays are transparent, as in a MongoDB projection: `a.b` is the
/// `b` of `a`, or of every object in `a`, however deeply `a` nests arrays.
///
/// The tree is kept in normal form, so `==` is equality of sets. Cloning is cheap.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FieldSet {
    /// Whether the set holds the keys that are not listed, and a scalar found in this place.
    rest: bool,
    /// Sorted by key, never empty, and no entry says what `rest` already does.
    exceptions: Option<Arc<[Exception]>>,
    /// The [`initial`] of every exception, so that masking dismisses most keys without a search.
    initials: u64,
}

type Exception = (Box<str>, FieldSet);

pub(super) static ALL: FieldSet = FieldSet::all();
pub(super) static NONE: FieldSet = FieldSet::none();

impl FieldSet {
    pub const fn all() -> Self {
        Self::uniform(true)
    }

    pub const fn none() -> Self {
        Self::uniform(false)
    }

    /// These paths and everything below them.
    pub fn only(paths: impl IntoIterator<Item = FieldPath>) -> Self {
        let paths: Vec<_> = paths.into_iter().collect();
        Self::listing(paths.iter().map(FieldPath::as_str).collect())
    }

    /// Everything but these paths and what lies below them.
    pub fn except(paths: impl IntoIterator<Item = FieldPath>) -> Self {
        ALL.minus(&Self::only(paths))
    }

    /// Reads a projection of 0, 1, `true` and `false`. Unlike in MongoDB, an including projection
    /// gives `_id` only if it lists it.
    pub fn from_projection(projection: &Value) -> Result<Self, String> {
        let projection = projection
            .as_object()
            .ok_or("a projection must be an object")?;
        let (mut included, mut excluded) = (Vec::new(), Vec::new());
        read_projection(projection, None, &mut included, &mut excluded)?;
        let id = FieldPath::id();
        match (included.first(), excluded.iter().find(|path| **path != id)) {
            (None, _) => Ok(Self::except(excluded)),
            (Some(_), None) => Ok(Self::only(included).minus(&Self::only(excluded))),
            (Some(included), Some(excluded)) => Err(format!(
                "a projection cannot both include `{included}` and exclude `{excluded}`"
            )),
        }
    }

    /// The MongoDB projection that keeps exactly this set, if there is one. It is empty for all fields.
    pub fn to_projection(&self) -> Option<Document> {
        let listed = if self.rest {
            ALL.minus(self)
        } else {
            self.clone()
        };
        let (paths, id) = (listed.named(), FieldPath::id());
        let choice = |path: &FieldPath| (path.to_string(), u8::from(!self.rest).into());
        let mut projection: Document = paths.iter().map(choice).collect();
        if self.child(id.as_str()).is_none() {
            projection.insert(id.to_string(), 0.into());
        }
        (!self.is_none() && Self::only(paths) == listed).then_some(projection)
    }

    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |a, b| a || b)
    }

    pub fn intersect(&self, other: &Self) -> Self {
        self.combine(other, |a, b| a && b)
    }

    pub fn minus(&self, other: &Self) -> Self {
        self.combine(other, |a, b| a && !b)
    }

    pub fn union_of(sets: impl IntoIterator<Item = Self>) -> Self {
        let sets = SmallVec::<[Self; 4]>::from_iter(sets);
        if let [only] = sets.as_slice() {
            return only.clone();
        }
        // Sets that list their fields are merged in one pass, as there may be thousands.
        let listing = sets.iter().filter(|set| !set.rest);
        let mut listed = Vec::from_iter(listing.flat_map(Self::exceptions));
        listed.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let below = listed.chunk_by(|a, b| a.0 == b.0).filter_map(|alike| {
            let sets = Vec::from_iter(alike.iter().map(|(_, set)| set.clone()));
            Some((alike.first()?.0.clone(), Self::union_of(sets)))
        });
        let others = sets.iter().filter(|set| set.rest).cloned();
        let others = merge_in_pairs(others, Self::union).unwrap_or(Self::none());
        Self::node(false, below).union(&others)
    }

    /// `None` if there are no sets.
    pub fn intersection_of(sets: impl IntoIterator<Item = Self>) -> Option<Self> {
        merge_in_pairs(sets, Self::intersect)
    }

    /// The fields that are in two or more of the sets.
    pub fn overlap_of(sets: impl IntoIterator<Item = Self>) -> Self {
        let merged = merge_in_pairs(sets.into_iter().map(|set| (set, Self::none())), |a, b| {
            (a.0.union(&b.0), a.0.intersect(&b.0).union(&a.1).union(&b.1))
        });
        merged.map_or(Self::none(), |(_, twice)| twice)
    }

    pub fn is_all(&self) -> bool {
        self.rest && self.exceptions.is_none()
    }

    pub fn is_none(&self) -> bool {
        !self.rest && self.exceptions.is_none()
    }

    /// Whether it has the keys that it does not name.
    pub fn has_unlisted(&self) -> bool {
        self.rest
    }

    /// The part of the set below one key.
    pub fn child(&self, key: &str) -> &Self {
        self.exception(key.as_bytes()).unwrap_or(self.unlisted())
    }

    /// The part of the set below a path, with every segment read as a key.
    pub fn at(&self, path: &FieldPath) -> &Self {
        path.segments().fold(self, Self::child)
    }

    /// Whether everything at and below the path is in the set, whichever of its segments turn out
    /// to be array positions.
    pub fn covers(&self, path: &FieldPath) -> bool {
        match self.exceptions {
            None => self.rest,
            Some(_) => self.readings(path).into_iter().all(Self::is_all),
        }
    }

    /// Whether something at or below the path is in the set, under some reading of its segments.
    pub fn touches(&self, path: &FieldPath) -> bool {
        !self.readings(path).into_iter().all(Self::is_none)
    }

    /// The paths that the set holds whole because they were named, rather than left unmentioned.
    pub fn named(&self) -> Vec<FieldPath> {
        let mut named = Vec::new();
        for (key, set) in self.exceptions() {
            let Ok(path) = FieldPath::parse(key) else {
                continue;
            };
            named.extend(
                set.named()
                    .iter()
                    .filter_map(|it| path.join(it.as_str()).ok()),
            );
            named.extend(set.is_all().then_some(path));
        }
        named
    }

    /// What the set shows of a value; `None` if it hides it altogether.
    pub fn project(&self, value: &Value) -> Option<Value> {
        if self.exceptions.is_none() {
            return self.rest.then(|| value.clone());
        }
        match value {
            Value::Array(items) => {
                Some(items.iter().filter_map(|item| self.project(item)).collect())
            }
            Value::Object(object) => {
                let shown: Document = object
                    .iter()
                    .filter_map(|(key, value)| {
                        Some((key.clone(), self.member(key.as_bytes()).project(value)?))
                    })
                    .collect();
                // An extended-JSON scalar is recognised by its keys alone, as the streaming masker
                // does.
                let scalar =
                    !object.is_empty() && object.keys().all(|key| is_type_key(key.as_bytes()));
                (self.rest || !scalar || !shown.is_empty()).then_some(Value::Object(shown))
            }
            _ => self.rest.then(|| value.clone()),
        }
    }

    /// Whether a scalar in this place is shown.
    pub(super) fn holds_scalars(&self) -> bool {
        self.rest
    }

    /// Whether each top-level field is in the set whole or not at all.
    pub fn is_flat(&self) -> bool {
        (self.exceptions().iter()).all(|(_, set)| set.exceptions.is_none())
    }

    /// The part of the set that applies to an object's member, whose key may itself hold dots.
    #[inline]
    pub(super) fn member(&self, key: &[u8]) -> &Self {
        if self.initials & initial(key) == 0 {
            self.unlisted()
        } else {
            self.search_member(key)
        }
    }

    /// A deep copy, so that cloning it does not contend with other threads.
    pub(super) fn unshared(&self) -> Self {
        let copy = |(key, set): &Exception| (key.clone(), set.unshared());
        Self::node(self.rest, self.exceptions().iter().map(copy))
    }

    /// A dotted key is shown only as far as it would be both as one key and as a path.
    fn search_member(&self, key: &[u8]) -> &Self {
        if !self.rest || !key.contains(&b'.') {
            return self.exception(key).unwrap_or(self.unlisted());
        }
        let mut set = self;
        for (index, segment) in key.split(|byte| *byte == b'.').enumerate() {
            let position = index > 0 && str::from_utf8(segment).is_ok_and(is_position);
            set = match set.exception(segment) {
                Some(_) if position => &NONE,
                Some(below) => below,
                None if position && set.rest => set,
                None => set.unlisted(),
            };
        }
        set
    }

    /// The subsets that the path may refer to, as a segment such as `0` may be an index or a key.
    fn readings(&self, path: &FieldPath) -> Vec<&Self> {
        let mut places = vec![self.child(path.root())];
        for segment in path.segments().skip(1) {
            let mut next: Vec<_> = places.iter().map(|set| set.child(segment)).collect();
            if is_position(segment) {
                next.append(&mut places);
                next.sort_unstable_by_key(|set| std::ptr::from_ref(*set));
                next.dedup_by_key(|set| std::ptr::from_ref(*set));
            }
            places = next;
        }
        places
    }

    fn combine(&self, other: &Self, keep: impl Fn(bool, bool) -> bool + Copy) -> Self {
        let rest = keep(self.rest, other.rest);
        let is_settled = |side: &Self, flipped| side.exceptions.is_none() && flipped == rest;
        if is_settled(self, keep(self.rest, !other.rest))
            || is_settled(other, keep(!self.rest, other.rest))
        {
            return Self::uniform(rest);
        }
        // If one side is all or nothing, the result is often just the other side.
        if other.exceptions.is_none() && keep(true, other.rest) && !keep(false, other.rest) {
            return self.clone();
        }
        if self.exceptions.is_none() && keep(self.rest, true) && !keep(self.rest, false) {
            return other.clone();
        }
        if self == other && keep(true, true) {
            return self.clone();
        }
        // Where one side's `rest` settles the result, only that side's keys matter.
        let (own, others) = (self.exceptions(), other.exceptions());
        let (own, others) = match (
            keep(self.rest, !other.rest) == rest,
            keep(!self.rest, other.rest) == rest,
        ) {
            (true, true) if others.len() < own.len() => (&[][..], others),
            (true, _) => (own, &[][..]),
            (_, true) => (&[][..], others),
            _ => (own, others),
        };
        let both = own.iter().chain(others);
        let mut keys: Vec<&str> = both.map(|(key, _)| &**key).collect();
        keys.sort_unstable();
        keys.dedup();
        let below = |key: &str| (key.into(), self.child(key).combine(other.child(key), keep));
        Self::node(rest, keys.into_iter().map(below))
    }

    /// An empty path is this place itself.
    fn listing(paths: Vec<&str>) -> Self {
        if paths.contains(&"") {
            return Self::all();
        }
        let mut paths: Vec<_> = (paths.into_iter())
            .map(|path| path.split_once('.').unwrap_or((path, "")))
            .collect();
        paths.sort_unstable();
        let below = paths.chunk_by(|a, b| a.0 == b.0).filter_map(|paths| {
            let rests = paths.iter().map(|(_, rest)| *rest).collect();
            Some((paths.first()?.0.into(), Self::listing(rests)))
        });
        Self::node(false, below)
    }

    fn node(rest: bool, sorted: impl Iterator<Item = Exception>) -> Self {
        let exceptions: Vec<_> = sorted
            .filter(|(_, set)| *set != Self::uniform(rest))
            .collect();
        Self {
            rest,
            initials: (exceptions.iter()).fold(0, |bits, (key, _)| bits | initial(key.as_bytes())),
            exceptions: (!exceptions.is_empty()).then(|| exceptions.into()),
        }
    }

    const fn uniform(rest: bool) -> Self {
        Self {
            rest,
            exceptions: None,
            initials: 0,
        }
    }

    fn unlisted(&self) -> &'static Self {
        if self.rest { &ALL } else { &NONE }
    }

    fn exceptions(&self) -> &[Exception] {
        self.exceptions.as_deref().unwrap_or_default()
    }

    fn exception(&self, key: &[u8]) -> Option<&Self> {
        let exceptions = self.exceptions();
        // Comparing for equality looks at the lengths first, which beats ordering a few keys.
        let found = if exceptions.len() <= 16 {
            exceptions.iter().find(|(name, _)| name.as_bytes() == key)
        } else {
            let index = exceptions.binary_search_by(|(name, _)| name.as_bytes().cmp(key));
            exceptions.get(index.ok()?)
        };
        found.map(|(_, set)| set)
    }
}

/// Like `reduce`, but as a balanced tree, so that a growing result is not copied for every item.
fn merge_in_pairs<T>(items: impl IntoIterator<Item = T>, merge: impl Fn(&T, &T) -> T) -> Option<T> {
    let mut pending = SmallVec::<[(u32, T); 4]>::new();
    for item in items {
        let mut top = (0, item);
        while pending.last().is_some_and(|(height, _)| *height == top.0) {
            top = (top.0 + 1, merge(&pending.pop()?.1, &top.1));
        }
        pending.push(top);
    }
    let pending = pending.into_iter().rev().map(|(_, item)| item);
    pending.reduce(|a, b| merge(&a, &b))
}

/// One of 64 bits, chosen by the key's first byte.
#[inline]
fn initial(key: &[u8]) -> u64 {
    key.first().map_or(0, |byte| 1 << (byte % 64))
}

fn read_projection(
    projection: &Document,
    parent: Option<&FieldPath>,
    included: &mut Vec<FieldPath>,
    excluded: &mut Vec<FieldPath>,
) -> Result<(), String> {
    for (key, value) in projection {
        let path = FieldPath::member(parent, key).map_err(|error| error.to_string())?;
        if key.split('.').any(|segment| segment.starts_with('$')) {
            return Err(format!(
                "a projection cannot use operators, as `{path}` does"
            ));
        }
        match value {
            _ if *value == true || equal(value, &1.into()) => included.push(path),
            _ if *value == false || equal(value, &0.into()) => excluded.push(path),
            Value::Object(nested) if !nested.is_empty() => {
                read_projection(nested, Some(&path), included, excluded)?;
            }
            _ => return Err(format!("`{path}` must be 0, 1, true or false")),
        }
    }
    Ok(())
}
