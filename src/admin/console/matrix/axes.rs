//! The rows and columns of the matrix, and the claims of its sample caller.

use std::collections::{BTreeMap, BTreeSet};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use crate::admin::call::AdminCall;
use crate::auth::set_claim;
use crate::document::{Document, FieldType, Variable};
use crate::policy::{Catalog, RecordKind, Rule, RuleScope};

const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'*');

/// Every role that is declared or has a rule, by its `_id`.
pub(super) fn roles(catalog: &Catalog) -> impl Iterator<Item = &str> {
    let policy = catalog.policy();
    let with_rules = (policy.rules().iter().flat_map(Rule::roles)).map(|it| policy.role_id(it));
    let declared = catalog.records(RecordKind::Roles).map(|role| &*role.key.id);
    BTreeSet::from_iter(with_rules.chain(declared)).into_iter()
}

/// The public paths of the collections that rules mention, by a path or by name.
pub(super) fn columns(call: &AdminCall) -> Vec<String> {
    let (catalog, gateway) = (&call.catalog, &call.admin.gateway);
    let predicates = (catalog.records(RecordKind::Acl))
        .filter_map(|rule| rule.body.unpack().get("predicate").cloned());
    let mut paths: BTreeSet<_> = predicates
        .flat_map(|text| Vec::from_iter(paths_in(text.as_str().unwrap_or_default())))
        .collect();
    let mut names = BTreeSet::new();
    for rule in catalog.policy().rules().iter() {
        match &rule.scope {
            RuleScope::Route { path, .. } | RuleScope::Resource { path, .. } => {
                let literals = path.shape().map_while(|it| it);
                paths.insert(literals.flat_map(|it| ["/", it]).collect());
            }
            RuleScope::Collection { name, .. } => names.extend(name.as_deref()),
            RuleScope::Predicate(_) | RuleScope::Named { .. } => {}
        }
    }
    let mut found: BTreeMap<_, _> = (paths.iter())
        .filter_map(|path| gateway.collection_at(&encode(path)))
        .collect();
    for name in found.values().flatten() {
        names.remove(name.as_str());
    }
    let named = (names.iter()).flat_map(|name| gateway.collections_named(&encode(name)));
    found.extend(named.collect::<Vec<_>>());
    found.keys().map(|path| encode(path)).collect()
}

/// What looks like a path in a predicate, up to its first variable part.
fn paths_in(predicate: &str) -> impl Iterator<Item = String> {
    let words = predicate.split(|c: char| c.is_whitespace() || "'\"()[],=^$".contains(c));
    words.filter_map(|word| {
        let segments = word.trim_matches(['{', '}']).strip_prefix('/')?.split('/');
        let literal = segments.take_while(|segment| !segment.contains(['{', '*', '\\', '+', '?']));
        Some(literal.flat_map(|segment| ["/", segment]).collect())
    })
}

/// An id, and a value for each claim that a rule reads: without it, the rule would give nothing.
pub(super) fn sample_claims(catalog: &Catalog) -> (&'static str, Document) {
    let rules = catalog.policy().rules().iter();
    let (mut lists, mut sample) = (Vec::new(), "someone");
    for template in rules.clone().flat_map(|it| it.terms.templates()) {
        template.outline(&mut |usage| {
            if usage.cast == Some(FieldType::ObjectId) {
                sample = "00000000000000000000beef";
            }
            if let (Variable::User(Some(path)), Some("List")) =
                (usage.variable, usage.operand.as_deref())
            {
                lists.push(path.clone());
            }
            0
        });
    }
    let mut claims = Document::new();
    let single = rules.flat_map(Rule::claims).map(|it| (it, json!(sample)));
    for (path, value) in single.chain(lists.iter().map(|it| (it, json!([sample])))) {
        set_claim(&mut claims, path.names(), value).ok();
    }
    (sample, claims)
}

pub(super) fn encode(path: &str) -> String {
    utf8_percent_encode(path, IN_PATH).to_string()
}
