//! Finds the few rules that can matter to a caller and a path, however many there are.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use smallvec::SmallVec;

use super::rule::Candidates;
use super::{Principal, Rule, RuleScope, Rules};
use crate::predicate::segments;

#[derive(Debug, Default)]
pub(super) struct Index {
    by_principal: HashMap<Principal, PrincipalRules>,
    /// The first roles that rules name, among whose rules a refusal's cause is also looked for.
    first_roles: Vec<Principal>,
}

const MAX_FIRST_ROLES: usize = 64;

/// One principal's rules, sorted by key.
type PrincipalRules = SmallVec<[IndexEntry; 1]>;

#[derive(Debug)]
struct IndexEntry {
    key: IndexKey,
    /// In the policy's list.
    position: usize,
    rule: Arc<Rule>,
}

/// A rule about paths is filed under the start that they all share, such as `/api/orders/`, and a
/// rule about one collection under its name after a `#`. Keys are in lower case.
type IndexKey = SmallVec<[u8; 24]>;

type Hits<'a> = SmallVec<[&'a IndexEntry; 8]>;

impl Index {
    pub(super) fn new(rules: &Rules) -> Self {
        // A table that grows is in memory twice.
        let mut by_principal = HashMap::<_, PrincipalRules>::with_capacity(rules.len());
        let mut first_roles = Vec::new();
        for (position, rule) in rules.0.iter().enumerate() {
            let keys = keys(&rule.scope);
            for principal in &rule.principals {
                if first_roles.len() < MAX_FIRST_ROLES
                    && matches!(principal, Principal::Role(_))
                    && !by_principal.contains_key(principal)
                {
                    first_roles.push(principal.clone());
                }
                let entries = keys.iter().map(|key| IndexEntry {
                    key: key.clone(),
                    position,
                    rule: Arc::clone(rule),
                });
                by_principal
                    .entry(principal.clone())
                    .or_default()
                    .extend(entries);
            }
        }
        for entries in by_principal.values_mut() {
            entries.sort_unstable_by(|a, b| (&a.key, a.position).cmp(&(&b.key, b.position)));
            entries.shrink_to_fit();
        }
        by_principal.shrink_to_fit();
        Self {
            by_principal,
            first_roles,
        }
    }

    pub(super) fn first_roles(&self) -> &[Principal] {
        &self.first_roles
    }

    /// At most `limit` rules of these principals, in no order: those about `collection`, and those
    /// whose key shares the most with `path`. The work does not grow with the number of rules.
    pub(super) fn nearest<'a>(
        &self,
        principals: impl IntoIterator<Item = &'a Principal>,
        path: &str,
        collection: Option<&str>,
        limit: usize,
    ) -> Candidates<'_> {
        let (path, collection) = (path_key(path), collection.map(collection_key));
        // Each run of entries with its rank, of which the highest is the nearest.
        let mut runs = Vec::<(usize, &[IndexEntry])>::new();
        for entries in (principals.into_iter()).filter_map(|it| self.by_principal.get(it)) {
            runs.extend(
                (collection.as_ref()).map(|key| (usize::MAX, split_at_key(entries, key).0)),
            );
            let mut below = entries.as_slice();
            for (last, _) in path.iter().enumerate().filter(|(_, byte)| **byte == b'/') {
                let key = path.get(..=last).unwrap_or_default();
                let (here, further) = split_at_key(below, key);
                runs.push((last + 2, here));
                if here.is_empty() && further.is_empty() {
                    // The two on each side of where the key would be.
                    let at = below.partition_point(|entry| *entry.key < *key);
                    let beside = below.get(at.saturating_sub(2)..below.len().min(at + 2));
                    runs.push((0, beside.unwrap_or_default()));
                }
                below = further;
                if below.is_empty() {
                    break;
                }
            }
            runs.push((1, below));
        }
        runs.sort_by_key(|(rank, _)| Reverse(*rank));
        let entries = runs.into_iter().flat_map(|(_, entries)| entries);
        entries.take(limit).map(|entry| &*entry.rule).collect()
    }

    /// In order, the rules of these principals whose key is above, at or below `path`, or is
    /// `collection`.
    pub(super) fn candidates(
        &self,
        principals: &[Principal],
        path: &str,
        collection: Option<&str>,
    ) -> Candidates<'_> {
        let (path, collection) = (path_key(path), collection.map(collection_key));
        self.gather(principals, |entries, found| {
            search(entries, &path, collection.as_deref(), found)
        })
    }

    /// Every rule of these principals, in order.
    pub(super) fn held_by(&self, principals: &[Principal]) -> Candidates<'_> {
        self.gather(principals, |entries, found| found.extend(entries))
    }

    fn gather<'a>(
        &'a self,
        principals: &[Principal],
        add: impl Fn(&'a [IndexEntry], &mut Hits<'a>),
    ) -> Candidates<'a> {
        let mut found = Hits::new();
        for entries in principals.iter().filter_map(|it| self.by_principal.get(it)) {
            add(entries, &mut found);
        }
        found.sort_unstable_by_key(|entry| entry.position);
        found.dedup_by_key(|entry| entry.position);
        found.into_iter().map(|entry| &*entry.rule).collect()
    }
}

/// Whether [`Index::candidates`] would give the rule to one of its principals.
pub(super) fn is_candidate(rule: &Rule, path: &str, collection: Option<&str>) -> bool {
    let (path, collection) = (path_key(path), collection.map(collection_key));
    keys(&rule.scope).iter().any(|key| {
        key.starts_with(&path) || path.starts_with(key) || collection.as_ref() == Some(key)
    })
}

fn search<'a>(
    entries: &'a [IndexEntry],
    path: &[u8],
    collection: Option<&[u8]>,
    found: &mut Hits<'a>,
) {
    let mut add = |entries: &'a [IndexEntry]| entries.iter().for_each(|it| found.push(it));
    if let Some(key) = collection {
        add(split_at_key(entries, key).0);
    }
    let mut below = entries;
    for (last, _) in path.iter().enumerate().filter(|(_, byte)| **byte == b'/') {
        let here;
        (here, below) = split_at_key(below, path.get(..=last).unwrap_or_default());
        add(here);
        if below.is_empty() {
            break;
        }
    }
    add(below);
}

/// The entries with this very key, and those whose key goes on after it.
fn split_at_key<'a>(entries: &'a [IndexEntry], key: &[u8]) -> (&'a [IndexEntry], &'a [IndexEntry]) {
    // Keys are short and mostly differ early, so a call of `memcmp` would cost more than it saves.
    let is_before = |entry: &IndexEntry| entry.key.iter().lt(key);
    let is_within = |entry: &IndexEntry| entry.key.iter().take(key.len()).eq(key);
    let (_, from) = entries.split_at(leading(entries, is_before));
    let (within, _) = from.split_at(leading(from, is_within));
    within.split_at(leading(within, |entry| entry.key.len() == key.len()))
}

/// How many entries at the start pass the test. Most often that is none or all.
fn leading(entries: &[IndexEntry], test: impl Fn(&IndexEntry) -> bool) -> usize {
    match entries {
        [] => 0,
        [first, ..] if !test(first) => 0,
        [_] => 1,
        [.., last] if test(last) => entries.len(),
        _ => entries.partition_point(test),
    }
}

fn keys(scope: &RuleScope) -> Vec<IndexKey> {
    match scope {
        RuleScope::Predicate(entry) => (entry.predicate.prefixes().iter())
            .map(|prefix| path_key(&prefix.join("/")))
            .collect(),
        RuleScope::Route { path, .. }
        | RuleScope::Resource { path, .. }
        | RuleScope::Named { path, .. } => {
            vec![path_key(&Vec::from_iter(path.prefix()).join("/"))]
        }
        RuleScope::Collection { name, .. } => {
            vec![name.as_deref().map_or(path_key(""), collection_key)]
        }
    }
}

fn path_key(path: &str) -> IndexKey {
    let mut key = IndexKey::from_slice(b"/");
    for segment in segments(path) {
        key.extend_from_slice(segment.as_bytes());
        key.push(b'/');
    }
    key.make_ascii_lowercase();
    key
}

fn collection_key(name: &str) -> IndexKey {
    let mut key = IndexKey::from_slice(b"#");
    key.extend_from_slice(name.as_bytes());
    key.make_ascii_lowercase();
    key
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{Actions, Effect, PathPattern, PatternSegment, Terms};

    /// `#name` is a rule about a collection.
    fn rule(id: &str) -> Arc<Rule> {
        let segments = segments(id).map(|text| PatternSegment::Literal(text.to_owned()));
        let path = PathPattern {
            segments: segments.collect(),
            open_ended: true,
        };
        let actions = Actions::READ;
        Arc::new(Rule {
            id: id.into(),
            principals: [Principal::Anonymous].into(),
            effect: Effect::Allow,
            scope: match id.strip_prefix('#') {
                None => RuleScope::Resource { path, actions },
                Some(name) => RuleScope::Collection {
                    name: Some(name.to_owned()),
                    actions,
                    gated: false,
                },
            },
            terms: Terms::default(),
            ambiguities: Box::default(),
        })
    }

    #[test]
    fn only_rules_above_and_below_the_path_are_candidates_however_many_there_are() {
        let ids = [
            "", "api", "api/a", "API/a/7", "api/ab", "api/b", "7/a", "#A", "#ab",
        ];
        for others in [0, 16] {
            let rules = ids.into_iter().chain(std::iter::repeat_n("x", others));
            let index = Index::new(&Rules(rules.map(rule).collect()));
            let found = |path, collection| {
                let rules = index.candidates(&[Principal::Anonymous], path, collection);
                Vec::from_iter(rules.into_iter().map(|rule| rule.id.as_str()))
            };
            // A number has other spellings, so `7/a` is a candidate everywhere.
            let near = ["", "api", "api/a", "API/a/7", "7/a", "#A"];
            assert_eq!(found("/api/A", Some("a")), near);
            assert_eq!(found("/api/c/a", None), ["", "api", "7/a"]);
            assert_eq!(found("/", None).len(), 7 + others);
        }
    }
}
