//! Rules that can never win, or that lose to another only because of their ids.

use std::collections::{BTreeSet, HashMap};

use super::{Warning, WarningCode};
use crate::policy::{
    AclEntry, AclOrder, Effect, PathPattern, PatternSegment, Policy, Principal, Rule, RuleScope,
};

/// An ACL rule with its path prefixes, which rule out most overlaps cheaply.
pub(super) struct AclRule<'a> {
    pub rule: &'a Rule,
    pub acl: &'a AclEntry,
    pub prefixes: Vec<Vec<String>>,
}

pub(super) fn warnings(policy: &Policy) -> Vec<Warning> {
    let entries: Vec<_> = policy.rules().iter().filter_map(AclRule::of).collect();
    let order = policy.acl_order();
    let mut earlier = HashMap::<&Principal, Vec<&AclRule>>::new();
    let mut warnings = Vec::new();
    for entry in &entries {
        let earlier_rules = entry.rule.principals.iter().map(|principal| {
            let held = earlier.get(principal).into_iter().flatten().copied();
            held.filter(|other| other.may_overlap(entry)).collect()
        });
        let earlier_rules: Vec<Vec<_>> = earlier_rules.collect();
        warnings.extend(never_first(entry, &earlier_rules, order));
        warnings.extend(
            earlier_rules
                .iter()
                .flatten()
                .find_map(|other| tie(entry, other, order)),
        );
        for principal in &entry.rule.principals {
            earlier.entry(principal).or_default().push(entry);
        }
    }

    let (denies, allows): (Vec<_>, Vec<_>) =
        (policy.rules().iter()).partition(|rule| rule.effect == Effect::Deny);
    // One record can compile to several rules, and is dead only if they all are.
    for record in allows.chunk_by(|a, b| a.id == b.id) {
        let dead = record.iter().map(|allow| {
            let deny = denies.iter().find(|deny| denies_all_of(deny, allow))?;
            let finding = format!("can never win: `{}` denies all that it allows", deny.id);
            let advice = "a deny wins over every allow; narrow the deny, or remove the allow";
            Some(WarningCode::NeverWins.on(allow, &finding, advice))
        });
        warnings.extend(dead.collect::<Option<Vec<_>>>().into_iter().flatten());
    }
    warnings
}

/// `earlier_rules` are the earlier rules of each of the entry's roles.
fn never_first(
    entry: &AclRule,
    earlier_rules: &[Vec<&AclRule>],
    order: AclOrder,
) -> Option<Warning> {
    let mut winners = BTreeSet::new();
    for earlier_rules in earlier_rules {
        // A request that needs a flag goes past the rules that lack it.
        let is_passed =
            |it: &AclRule| order == AclOrder::Restheart && !it.acl.flags.contains(entry.acl.flags);
        let earlier_rules: Vec<_> = earlier_rules.iter().filter(|it| !is_passed(it)).collect();
        let predicates: Vec<_> = earlier_rules.iter().map(|it| &it.acl.predicate).collect();
        let covering = entry.acl.predicate.covered_by(&predicates)?;
        let covering = covering.into_iter().filter_map(|at| earlier_rules.get(at));
        winners.extend(covering.map(|winner| format!("`{}`", winner.rule.id)));
    }
    let mut cause = "no request satisfies its predicate".to_owned();
    let mut advice = "a request has one path and one method; join alternatives with `or`";
    if !winners.is_empty() {
        let winners = Vec::from_iter(winners).join(" or ");
        cause = format!("every request that it matches goes to {winners} first");
        advice = "give it a `priority` that is tried earlier, or remove it";
    }
    Some(WarningCode::NeverWins.on(entry.rule, &format!("can never win: {cause}"), advice))
}

fn tie(entry: &AclRule, earlier: &AclRule, order: AclOrder) -> Option<Warning> {
    let cause = match (
        order,
        [entry, earlier].map(|it| it.acl.source.is_collection()),
    ) {
        (AclOrder::Restheart, [false, false]) => "it stands later",
        (AclOrder::Restheart, [true, true]) => "its id sorts last",
        (AclOrder::Restheart, _) => return None,
        _ => "its id sorts first",
    };
    let shared = match (entry.acl.priority, earlier.acl.priority) {
        (Some(own), Some(other)) if own == other => format!("both have priority {own}"),
        (None, None) if *entry.acl.mongo != *earlier.acl.mongo => "neither has a priority".into(),
        _ => return None,
    };
    let sample = entry.acl.predicate.overlap(&earlier.acl.predicate)?;
    let finding = format!(
        "overlaps `{0}`, as on {sample}, and {shared}; `{0}` wins only because {cause}",
        earlier.rule.id
    );
    Some(WarningCode::PriorityTie.on(entry.rule, &finding, "give them different priorities"))
}

fn denies_all_of(deny: &Rule, allow: &Rule) -> bool {
    let (denied, allowed) = (&deny.terms, &allow.terms);
    let covers = match (&deny.scope, &allow.scope) {
        (
            RuleScope::Route { path, methods },
            RuleScope::Route {
                path: p,
                methods: m,
            },
        ) => contains(path, p) && methods.contains(*m),
        (
            RuleScope::Named { path, actions },
            RuleScope::Named {
                path: p,
                actions: a,
            },
        ) => contains(path, p) && actions.contains(*a),
        (
            RuleScope::Collection { name, actions, .. },
            RuleScope::Collection {
                name: n,
                actions: a,
                ..
            },
        ) => {
            (name.is_none() || name == n)
                && actions.contains(*a)
                && denied.read_filter.is_none()
                && allowed.readable.minus(&denied.readable).is_none()
                && allowed.writable.minus(&denied.writable).is_none()
        }
        _ => false,
    };
    covers
        && allow
            .principals
            .iter()
            .all(|it| deny.principals.contains(it))
}

fn contains(outer: &PathPattern, inner: &PathPattern) -> bool {
    let is_deep_enough = match outer.open_ended {
        true => outer.segments.len() <= inner.segments.len(),
        false => outer.segments.len() == inner.segments.len() && !inner.open_ended,
    };
    let mut pairs = outer.segments.iter().zip(&inner.segments);
    is_deep_enough && pairs.all(|(outer, inner)| *outer == PatternSegment::Any || outer == inner)
}

impl<'a> AclRule<'a> {
    pub fn of(rule: &'a Rule) -> Option<Self> {
        let acl = rule.acl()?;
        let prefixes = acl.predicate.prefixes();
        Some(Self {
            rule,
            acl,
            prefixes,
        })
    }

    fn may_overlap(&self, other: &Self) -> bool {
        let agree = |a: &[String], b: &[String]| a.iter().zip(b).all(|(a, b)| a == b);
        (self.prefixes.iter()).any(|a| other.prefixes.iter().any(|b| agree(a, b)))
    }
}
