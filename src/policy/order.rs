//! The order in which ACL rules are tried.

use std::cmp::{Ordering, Reverse};

use serde_json::Value;

use super::index::Candidates;
use super::{AclEntry, Caller, Principal, Rule, name_in};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AclOrder {
    #[default]
    Ascending,
    Descending,
    /// As RESTHeart 9.5.2: by source, then by the caller's roles, then in the source's own order.
    Restheart,
}

/// Which of RESTHeart's two authorizers would read a rule, and what that one sorts it by.
#[derive(Clone, Debug)]
pub enum AclSource {
    /// The position counts through all the files.
    File {
        position: usize,
    },
    Collection(Box<CollectionKey>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CollectionKey {
    pub(super) priority: SortKey,
    pub(super) id: SortKey,
}

/// A value, in MongoDB's order of types.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SortKey {
    Missing,
    Number(i64),
    Text(String),
    ObjectId(String),
    Max,
}

impl AclOrder {
    /// The order for a caller with one role. The other models' rules go by id.
    pub fn compare(self, a: &Rule, b: &Rule) -> Ordering {
        let by_rank = match (self, a.acl(), b.acl()) {
            (Self::Restheart, Some(a), Some(b)) => compare_as_restheart(a, b),
            (Self::Restheart, a, b) => a.is_none().cmp(&b.is_none()),
            (_, a, b) => self.rank(a).cmp(&self.rank(b)),
        };
        by_rank.then_with(|| a.id.cmp(&b.id))
    }

    /// Takes rules that are sorted by [`Self::compare`] to this caller's order.
    pub(super) fn arrange<'a>(self, caller: &Caller, mut rules: Candidates<'a>) -> Candidates<'a> {
        if self == Self::Restheart {
            // Only a role has a rank, and `None` is least, so `$unauthenticated` comes first.
            let rank = |principal: &Principal| match principal {
                Principal::Role(name) => caller.role_ranks.get(name).map(Some),
                other => caller.principals.contains(other).then_some(None),
            };
            rules.sort_by_key(|rule| {
                let source = rule.acl().map(|entry| entry.source.is_collection());
                let role = source.and_then(|_| rule.principals.iter().filter_map(rank).min());
                (source.is_none(), source, role)
            });
        }
        rules
    }

    fn rank(self, entry: Option<&AclEntry>) -> i128 {
        match (self, entry.and_then(|entry| entry.priority).map(i128::from)) {
            (_, None) => i128::MAX,
            (Self::Descending, Some(priority)) => -priority,
            (_, Some(priority)) => priority,
        }
    }
}

fn compare_as_restheart(a: &AclEntry, b: &AclEntry) -> Ordering {
    match (&a.source, &b.source) {
        (AclSource::File { position: own }, AclSource::File { position: other }) => {
            let key = |entry, position| (AclOrder::Ascending.rank(Some(entry)), Reverse(position));
            key(a, own).cmp(&key(b, other))
        }
        (AclSource::Collection(a), AclSource::Collection(b)) => b.cmp(a),
        (a, b) => a.is_collection().cmp(&b.is_collection()),
    }
}

impl AclSource {
    /// For a rule of the store or of an export, with its `priority` and `_id` as they are written.
    pub(super) fn collection(priority: Option<(&Value, i64)>, id: Option<&Value>) -> Self {
        let priority = match priority {
            None => SortKey::Missing,
            Some((Value::String(text), _)) => SortKey::Text(text.clone()),
            Some((_, number)) => SortKey::Number(number),
        };
        let id = id.map_or(SortKey::Missing, SortKey::of_id);
        Self::Collection(Box::new(CollectionKey { priority, id }))
    }

    pub fn is_collection(&self) -> bool {
        matches!(self, Self::Collection(_))
    }
}

impl SortKey {
    fn of_id(id: &Value) -> Self {
        let name = name_in(id).unwrap_or_default();
        match name.parse() {
            _ if id.get("$oid").is_some() => Self::ObjectId(name.to_ascii_lowercase()),
            Ok(number) if !id.is_string() => Self::Number(number),
            _ => Self::Text(name.to_owned()),
        }
    }
}
