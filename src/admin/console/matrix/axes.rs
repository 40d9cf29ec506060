//! The rows and columns of the matrix, and the claims of its sample caller.

use std::collections::{BTreeMap, BTreeSet};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use crate::admin::call::AdminCall;
use crate::document::{Document, FieldPath, set_at};
use crate::policy::{Catalog, PatternSegment, Principal, RecordKind, RuleScope};

const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'*');

/// Every role that is declared or has a rule, by its `_id`.
pub(super) fn roles(catalog: &Catalog) -> impl Iterator<Item = &str> {
    let policy = catalog.policy();
    let principals = policy.rules().iter().flat_map(|rule| &rule.principals);
    let with_rules = principals.filter_map(|principal| match principal {
        Principal::Role(name) => policy.role_names(name).first().copied(),
        _ => None,
    });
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
                let literals = path.segments.iter().map_while(|segment| match segment {
                    PatternSegment::Literal(text) => Some(["/", text]),
                    _ => None,
                });
                paths.insert(literals.flatten().collect());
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
    const CLAIM_PREFIXES: [&str; 3] = ["@user.", "$CURRENT_USER.", r#""$CURRENT_USER":""#];
    let records = [RecordKind::Acl, RecordKind::Roles, RecordKind::Permissions]
        .map(|kind| catalog.records(kind));
    let text: String = (records.into_iter().flatten())
        .map(|record| record.body.text())
        .collect();
    let sample = match text.contains(r#"{"$oid":"@"#) || text.contains(r#"{"$oid":"$"#) {
        true => "00000000000000000000beef",
        false => "someone",
    };
    let mut claims = Document::new();
    for (at, prefix) in (CLAIM_PREFIXES.iter()).flat_map(|prefix| text.match_indices(prefix)) {
        let Some((before, after)) = text.get(..at).zip(text.get(at + prefix.len()..)) else {
            continue;
        };
        let mut words = after.split(|c: char| !c.is_alphanumeric() && !"._-".contains(c));
        let name = (words.next()).filter(|name| !["_id", "id", "roles"].contains(name));
        let is_list = [r#"in":""#, r#"In":""#]
            .iter()
            .any(|end| before.ends_with(end));
        if let Some(path) = name.and_then(|name| FieldPath::parse(name).ok()) {
            let value = if is_list {
                json!([sample])
            } else {
                json!(sample)
            };
            set_at(&mut claims, &path, value).ok();
        }
    }
    (sample, claims)
}

pub(super) fn encode(path: &str) -> String {
    utf8_percent_encode(path, IN_PATH).to_string()
}
