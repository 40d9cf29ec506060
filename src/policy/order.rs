//! The order in which ACL rules are tried.

use std::cmp::{Ordering, Reverse};

use super::acl_source::AclSource;
use super::rule::Candidates;
use super::{AclEntry, Caller, Principal, Rule};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AclOrder {
    #[default]
    Ascending,
    Descending,
    /// As RESTHeart 9.5.2: by source, then by the caller's roles, then in the source's own order.
    Restheart,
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
                Principal::Role(name) => caller.role_rank(name).map(Some),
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
