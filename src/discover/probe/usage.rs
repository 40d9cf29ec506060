//! What a policy relies on in one collection.

use std::collections::BTreeSet;

use crate::config::UpstreamConfig;
use crate::document::{FieldPath, FieldSet, Verdict};
use crate::policy::{Actions, Effect, PatternSegment, Policy, Rule, RuleScope};

/// A database, which is empty unless the upstream's paths have one, and a collection.
pub type Place = (String, String);

pub struct PolicyUsage<'a> {
    /// The rules that can apply, each with what it is about there.
    pub rules: Vec<(&'a Rule, Actions)>,
    pub filtered: BTreeSet<FieldPath>,
    /// Those of them that say whose a document is.
    pub owners: BTreeSet<FieldPath>,
    pub stamped: BTreeSet<FieldPath>,
    /// Every field that a rule spells out.
    pub named: BTreeSet<FieldPath>,
    /// From some caller.
    pub hidden: FieldSet,
    pub unwritable: FieldSet,
}

impl<'a> PolicyUsage<'a> {
    pub fn of(policy: &'a Policy, upstream: &UpstreamConfig, place: &Place) -> Self {
        let (path, name) = (upstream.public_path(&place.1, &place.0), place.1.as_str());
        let rules = policy
            .rules()
            .iter()
            .map(|rule| (rule, actions(rule, name, &path)));
        let mut usage = Self {
            rules: rules.filter(|it| !it.1.is_empty()).collect(),
            filtered: BTreeSet::new(),
            owners: BTreeSet::new(),
            stamped: BTreeSet::new(),
            named: BTreeSet::new(),
            hidden: FieldSet::none(),
            unwritable: FieldSet::none(),
        };
        for (rule, actions) in usage.rules.clone() {
            usage.add(rule, actions);
        }
        for lookup in policy
            .lookups()
            .filter(|it| it.from == name || it.from == path)
        {
            usage.filtered.extend(lookup.tested_fields());
            usage.named.insert(lookup.select.clone());
        }
        if let Some(tenancy) = policy
            .tenancy()
            .filter(|it| !it.shared.iter().any(|it| it == name))
        {
            let other = tenancy.other_fields.iter().find(|it| it.0 == name);
            let field = other.map_or(&tenancy.field, |it| &it.1);
            for set in [&mut usage.filtered, &mut usage.owners, &mut usage.stamped] {
                set.insert(field.clone());
            }
        }
        usage
            .named
            .extend(usage.filtered.iter().chain(&usage.stamped).cloned());
        usage
    }

    fn add(&mut self, rule: &Rule, actions: Actions) {
        let terms = &rule.terms;
        for filter in terms.filters() {
            self.filtered.extend(filter.fields());
            let own = filter
                .clauses()
                .into_iter()
                .filter(|it| it.names_caller && it.fields.len() == 1);
            self.owners.extend(own.flat_map(|it| it.fields));
        }
        self.stamped
            .extend(terms.stamps.iter().map(|it| it.path.clone()));
        let sides = [
            (Actions::READ, &terms.readable, &mut self.hidden),
            (Actions::WRITE, &terms.writable, &mut self.unwritable),
        ];
        // A deny of every field is about whole documents.
        for (_, fields, kept) in sides
            .into_iter()
            .filter(|it| actions.intersects(it.0) && !it.1.is_all())
        {
            let rest = FieldSet::all().minus(fields);
            self.named
                .extend(fields.named().into_iter().chain(rest.named()));
            *kept = kept.union(if rule.effect == Effect::Allow {
                &rest
            } else {
                fields
            });
        }
    }

    pub fn is_restricted(&self) -> bool {
        !(self.named.is_empty() && self.hidden.is_none() && self.unwritable.is_none())
    }

    pub fn protects(&self, field: &FieldPath) -> bool {
        self.hidden.covers(field)
            || self.unwritable.covers(field)
            || self.stamped.contains(field)
            || self.owners.contains(field)
    }

    /// The allows that are about one of these actions.
    pub fn allows(&self, actions: Actions) -> impl Iterator<Item = &'a Rule> {
        let rules = self
            .rules
            .iter()
            .filter(move |it| it.0.effect == Effect::Allow && it.1.intersects(actions));
        rules.map(|it| it.0)
    }

    /// The rules that show a field to callers whom they restrict, unless a deny hides it.
    pub fn showing(&self, field: &FieldPath) -> Vec<&'a str> {
        let is_denied = self
            .denies(Actions::READ)
            .any(|it| it.terms.readable.covers(field));
        let shows =
            |rule: &&Rule| !is_denied && restricts(rule) && rule.terms.readable.touches(field);
        self.allows(Actions::READ)
            .filter(shows)
            .map(|it| it.id.as_str())
            .collect()
    }

    pub fn denies(&self, actions: Actions) -> impl Iterator<Item = &'a Rule> {
        let rules = self
            .rules
            .iter()
            .filter(move |it| it.0.effect == Effect::Deny && it.1.intersects(actions));
        rules
            .map(|it| it.0)
            .filter(|it| it.terms.filters().next().is_none())
    }
}

pub fn restricts(rule: &Rule) -> bool {
    let terms = &rule.terms;
    terms.filters().next().is_some()
        || !terms.stamps.is_empty()
        || !terms.readable.is_all()
        || !terms.writable.is_all()
}

fn actions(rule: &Rule, collection: &str, path: &str) -> Actions {
    const METHODS: [(&str, Actions); 5] = [
        ("GET", Actions::READ),
        ("POST", Actions::CREATE),
        ("PUT", Actions::UPDATE),
        ("PATCH", Actions::UPDATE),
        ("DELETE", Actions::DELETE),
    ];
    match &rule.scope {
        RuleScope::Collection { name, actions, .. }
            if name.as_ref().is_none_or(|it| it == collection) =>
        {
            *actions
        }
        RuleScope::Resource {
            path: pattern,
            actions,
        } => {
            let segments = Vec::from_iter(path.split('/').skip(1));
            let agrees = pattern
                .segments
                .iter()
                .zip(&segments)
                .all(|(own, text)| match own {
                    PatternSegment::Literal(literal) => literal == text,
                    _ => true,
                });
            let reaches = pattern.open_ended || pattern.segments.len() >= segments.len();
            if agrees && reaches {
                *actions
            } else {
                Actions::empty()
            }
        }
        RuleScope::Predicate(entry) => {
            let may_hold =
                |it: &(&str, Actions)| entry.predicate.test_all_under(path, it.0) != Verdict::No;
            METHODS
                .into_iter()
                .filter(may_hold)
                .map(|it| it.1)
                .collect()
        }
        _ => Actions::empty(),
    }
}
