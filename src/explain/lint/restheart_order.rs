//! Pairs of ACL rules between which RESTHeart would choose otherwise, while `acl_order` is not given.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use serde_json::Value;

use super::order::AclRule;
use super::{Warning, WarningCode};
use crate::policy::{AclEntry, AclFlags, AclOrder, Policy, Rule};

/// `serve` runs this at every change of the rules, so its work has a bound.
const BUDGET: usize = 400_000;
/// The cost of comparing two predicates. Looking at a pair of rules costs 1.
const COMPARISON: usize = 100;
const ADVICE: &str =
    "under `[policy]`, set `acl_order = \"restheart\"`, or `\"ascending\"` to keep this order";

/// Why RESTHeart would take the later of two rules, on requests with these methods or with any.
type Reversal = (String, Option<&'static [&'static str]>);

/// The hash of a path, which takes less memory than the path, and the position of a rule. A
/// collision only adds a comparison.
type RulesByPath = BTreeSet<(u64, usize)>;

pub(super) fn warnings(policy: &Policy) -> Vec<Warning> {
    if policy.is_acl_order_given() {
        return Vec::new();
    }
    let entries =
        (policy.rules().iter().enumerate()).filter_map(|(at, it)| Some((at, AclRule::of(it)?)));
    // The earlier rules by each of their path prefixes, and by each ancestor of one.
    let (mut at, mut below) = (RulesByPath::new(), RulesByPath::new());
    let hasher = RandomState::new();
    let hash = |path: &[String]| hasher.hash_one(path);
    let (mut warnings, mut spent) = (Vec::new(), 0);
    for (position, later) in entries.filter(|it| !it.1.acl.replaces_broken) {
        let with_path = |path: &[String]| (hash(path), 0)..(hash(path), position);
        let positions = later.prefixes.iter().flat_map(|prefix| {
            let above = starts(prefix).flat_map(|start| at.range(with_path(start)));
            above.chain(below.range(with_path(prefix)))
        });
        let earlier_rules = positions.filter_map(|it| policy.rules().get(it.1));
        for (rule, acl) in earlier_rules.filter_map(|it| Some((it, it.acl()?))) {
            spent += 1;
            let found = reversals(rule, acl, &later)
                .into_iter()
                .find(|(_, methods)| {
                    spent += COMPARISON;
                    (later.acl.predicate).may_overlap(&acl.predicate, *methods)
                });
            if let Some((cause, _)) = found {
                let finding = format!(
                    "is tried after `{}`, and both can match one request; RESTHeart would take `{}` {cause}",
                    rule.id, later.rule.id
                );
                warnings.push(WarningCode::AclOrder.on(later.rule, &finding, ADVICE));
                break;
            }
            if spent > BUDGET {
                let finding = "and those after it are too many to compare with RESTHeart's order";
                warnings.push(WarningCode::AclOrder.on(later.rule, finding, ADVICE));
                return warnings;
            }
        }
        if spent > BUDGET && !warnings.is_empty() {
            break;
        }

        for prefix in &later.prefixes {
            at.insert((hash(prefix), position));
            for start in starts(prefix).filter(|start| start.len() < prefix.len()) {
                below.insert((hash(start), position));
            }
        }
    }
    warnings
}

fn reversals(earlier: &Rule, earlier_acl: &AclEntry, later: &AclRule) -> Vec<Reversal> {
    let (own, others) = (&later.rule.principals, &earlier.principals);
    let shares_principal = own.iter().any(|principal| others.contains(principal));
    let other_role = (later.rule.roles()).find(|role| earlier.roles().all(|other| other != *role));
    let two_roles = other_role.zip(earlier.roles().next());
    let has_common_caller = shares_principal
        || later
            .rule
            .roles()
            .next()
            .and(earlier.roles().next())
            .is_some();
    if !has_common_caller || has_same_effect(earlier_acl, later.acl) {
        return Vec::new();
    }
    let is_stored = [earlier_acl, later.acl].map(|acl| acl.source.is_collection());
    let is_reversed = AclOrder::Restheart.compare(later.rule, earlier).is_lt();
    let by_order = match (is_stored, two_roles) {
        ([true, false], _) => Some("because it tries files before the collection".to_owned()),
        ([false, true], _) => None,
        ([true, true], _) if shares_principal && is_reversed => {
            Some("because it tries a collection by descending priority and `_id`".to_owned())
        }
        _ if shares_principal && is_reversed => {
            Some("as the later of two with one priority".to_owned())
        }
        (_, Some((first, second))) => Some(format!(
            "for a token that lists the role `{first}` before `{second}`"
        )),
        (_, None) => None,
    };
    match by_order {
        Some(cause) => vec![(cause, None)],
        None => (later.acl.flags - earlier_acl.flags)
            .iter()
            .filter_map(where_needed)
            .collect(),
    }
}

fn where_needed(flag: AclFlags) -> Option<Reversal> {
    let (key, _) = AclFlags::KEYS.into_iter().find(|it| it.1 == flag)?;
    let methods: &[_] = match flag {
        AclFlags::BULK_PATCH => &["PATCH"],
        AclFlags::BULK_DELETE => &["DELETE"],
        AclFlags::WRITE_MODE => &["POST", "PUT", "PATCH"],
        _ => &["GET", "POST", "PUT", "PATCH", "DELETE"],
    };
    Some((format!("where `{key}` is needed"), Some(methods)))
}

/// No `mongo` object counts as an empty one.
fn has_same_effect(a: &AclEntry, b: &AclEntry) -> bool {
    let is_within = |a: &Value, b: &Value| {
        let mut options = a.as_object().into_iter().flatten();
        options.all(|(key, value)| b.get(key) == Some(value))
    };
    is_within(&a.mongo, &b.mongo) && is_within(&b.mongo, &a.mongo)
}

/// From the empty one to the whole.
fn starts(prefix: &[String]) -> impl Iterator<Item = &[String]> {
    (0..=prefix.len()).filter_map(|length| prefix.get(..length))
}
