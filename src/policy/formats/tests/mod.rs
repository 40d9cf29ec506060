//! Policies are written in YAML here, and their rules read back as one line each.

mod compiled;
mod refused;

use std::borrow::Cow;

use serde_json::Value;

use super::*;
use crate::document::{FieldPath, FieldSet, Variable, Variables};
use crate::policy::{
    Effect, PathPattern, PatternSegment, Principal, RowFilter, Rule, RuleScope, Terms,
};
use crate::source::{FileFormat, Problems, Source};

const PLAIN: Deployment = Deployment {
    issuers: None,
    multi_tenant: Some(false),
    needs_matcher: false,
};
const TENANTS: Deployment = Deployment {
    issuers: None,
    multi_tenant: Some(true),
    needs_matcher: false,
};

fn load(
    text: &str,
    deployment: &Deployment,
    paths: CapabilityPaths,
) -> Result<Definitions, Problems> {
    let source = Source::parse("p", text, FileFormat::Yaml)?;
    let mut builder = PolicyBuilder::new(
        deployment.clone(),
        Semantics {
            capability_paths: paths,
            ..Semantics::default()
        },
    );
    let added = builder.add_keys(&source.root(), "p", false);
    let definitions = added.and(builder.finish());
    source.problems().or_loaded(definitions)
}

fn definitions(text: &str) -> Definitions {
    load(text, &PLAIN, CapabilityPaths::Exact).unwrap_or_else(|problems| panic!("{problems}"))
}

fn rules(text: &str) -> Vec<String> {
    (definitions(text).rules.iter().map(|rule| describe(rule))).collect()
}

/// Principals, scope, and each term that restricts something.
fn describe(rule: &Rule) -> String {
    let principals = rule.principals.iter().map(|principal| match principal {
        Principal::Role(name) => name.to_string(),
        Principal::User(account) => format!("user:{}", account.id),
        Principal::Tool(account) => format!("tool:{}", account.id),
        other => format!("{other:?}"),
    });
    let mut words = vec![principals.collect::<Vec<_>>().join("+")];
    words.extend((rule.effect == Effect::Deny).then(|| "deny".to_owned()));
    words.push(match &rule.scope {
        RuleScope::Predicate(entry) => format!("acl {:?}", entry.priority),
        RuleScope::Route { path, methods } => format!("route {} {}", pattern(path), flags(methods)),
        RuleScope::Resource { path, actions } => {
            format!("resource {} {}", pattern(path), flags(actions))
        }
        RuleScope::Named { path, actions } => format!("named {} {}", pattern(path), flags(actions)),
        RuleScope::Collection {
            name,
            actions,
            gated,
        } => {
            let kind = if *gated { "gated" } else { "collection" };
            format!(
                "{kind} {} {}",
                name.as_deref().unwrap_or("*"),
                flags(actions)
            )
        }
    });
    let Terms {
        check_filter: _,
        read_filter,
        write_filter,
        readable,
        writable,
        stamps,
        tenant,
    } = &rule.terms;
    let resolve = |filter: &Option<Box<RowFilter>>| {
        filter
            .as_ref()
            .map(|filter| filter.whole.resolve(&VariableNames).unwrap())
    };
    words.extend(pair("where", resolve(read_filter), resolve(write_filter)));
    words.extend(pair("fields", fields(readable), fields(writable)));
    words.extend(
        stamps
            .iter()
            .map(|it| format!("{}:={}", it.path, it.value.resolve(&VariableNames).unwrap())),
    );
    words.extend(tenant.iter().map(|tenant| format!("tenant={tenant}")));
    words.join(" ")
}

fn pair<T: PartialEq + std::fmt::Display>(
    name: &str,
    read: Option<T>,
    write: Option<T>,
) -> Vec<String> {
    let sides = if read == write {
        vec![("", read)]
    } else {
        vec![("read-", read), ("write-", write)]
    };
    sides
        .into_iter()
        .filter_map(|(side, value)| Some(format!("{side}{name}={}", value?)))
        .collect()
}

/// Which of a few sample fields a set has, unless it has all there are.
fn fields(set: &FieldSet) -> Option<String> {
    let samples = ["name", "address.city", "address.zip", "_owner_id"].into_iter();
    let covered: Vec<_> = samples
        .filter(|path| set.covers(&FieldPath::parse(path).unwrap()))
        .collect();
    (!set.is_all()).then(|| covered.join(","))
}

fn flags<F: bitflags::Flags>(flags: &F) -> String {
    let names: Vec<_> = flags.iter_names().map(|(name, _)| name).collect();
    if flags.is_all() {
        "ALL".to_owned()
    } else {
        names.join("|")
    }
}

fn pattern(pattern: &PathPattern) -> String {
    let segments = pattern.segments.iter().map(|segment| match segment {
        PatternSegment::Literal(text) => text,
        PatternSegment::Any => "?",
        PatternSegment::Caller => "ME",
        PatternSegment::Other => "OTHER",
    });
    format!(
        "/{}",
        segments
            .chain(pattern.open_ended.then_some("…"))
            .collect::<Vec<_>>()
            .join("/")
    )
}

/// Gives each variable a value that shows which it is.
struct VariableNames;

impl Variables for VariableNames {
    fn get(&self, variable: &Variable) -> Option<Cow<'_, Value>> {
        let name = match variable {
            Variable::UserId => "ME".to_owned(),
            Variable::Now(0) => "NOW".to_owned(),
            Variable::User(Some(path)) => format!("CLAIM {path}"),
            other => format!("{other:?}").to_uppercase(),
        };
        Some(Cow::Owned(name.into()))
    }
}
