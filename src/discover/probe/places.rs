//! Which collections are probed.

use std::collections::BTreeSet;

use super::ProbeSettings;
use super::report::{Level, ProbeReport};
use super::usage::{Place, PolicyUsage};
use crate::config::UpstreamConfig;
use crate::dialect::encode_segment;
use crate::discover::layout;
use crate::discover::remote::Remote;
use crate::discover::site::{Asked, Site};
use crate::policy::{PathPattern, PatternSegment, Policy, RuleScope};

const MAX_LISTED: usize = 200;

/// The named collections and, if a rule restricts any other, those that the backend lists.
pub async fn find(
    policy: &Policy,
    all: &[&UpstreamConfig],
    site: &Site,
    options: &ProbeSettings,
    whole: &mut ProbeReport,
) -> Asked<BTreeSet<Place>> {
    let config = site.config();
    let has_db = config.collections.has_db();
    let db = options.db.clone().filter(|_| has_db).unwrap_or_default();
    let mut places = named(policy, config, &db);
    places.extend(
        options
            .collections
            .iter()
            .chain(options.scratch())
            .map(|it| (db.clone(), it.clone())),
    );
    let has_wildcard =
        PolicyUsage::of(policy, config, &(db.clone(), "docgate-any".to_owned())).is_restricted();
    if has_wildcard && options.collections.is_empty() && has_db != db.is_empty() {
        let mut listed = Vec::new();
        if matches!(config.dialect.name(), "restheart" | "eve") {
            let index = site
                .get(&config.collections.path("", &encode_segment(&db)))
                .await?;
            listed = index.ok().map(layout::index).unwrap_or_default();
        }
        if listed.is_empty() {
            whole.add(
                Level::Warning,
                "collections",
                "a rule is for any collection, and the backend does not list them",
                "name them with --collection",
            );
        } else if config.dialect.name() == "eve"
            && site
                .get(&Remote::new(site, &db, "oplog").path)
                .await?
                .ok()
                .is_some()
        {
            listed.push("oplog".to_owned());
        }
        places.extend(
            listed
                .into_iter()
                .take(MAX_LISTED)
                .map(|it| (db.clone(), it)),
        );
    }
    if has_db && (places.iter().any(|it| it.0.is_empty()) || (has_wildcard && db.is_empty())) {
        places.retain(|it| !it.0.is_empty());
        whole.add(
            Level::Warning,
            "collections",
            "some collections are named without their database",
            "give it with --db",
        );
    }
    places.retain(|place| {
        let path = format!("{}/", config.public_path(&place.1, &place.0).to_lowercase());
        let takes_it = |other: &&&UpstreamConfig| {
            path.starts_with(&format!("{}/", other.prefix.to_lowercase()))
        };
        all.iter()
            .filter(takes_it)
            .all(|other| other.prefix.len() <= config.prefix.len())
    });
    Ok(places)
}

/// Those that the policy or the upstream's own settings name.
fn named(policy: &Policy, upstream: &UpstreamConfig, db: &str) -> BTreeSet<Place> {
    let mut names = Vec::new();
    let mut paths = Vec::new();
    for rule in policy.rules().iter() {
        match &rule.scope {
            RuleScope::Collection { name, .. } => names.extend(name.clone()),
            RuleScope::Resource { path, .. } => paths.push(literals(path)),
            RuleScope::Predicate(entry) => {
                // A prefix has lost its letter case.
                let as_written = |segment: String| {
                    let mut words = entry.predicate.words();
                    words
                        .find(|it| it.eq_ignore_ascii_case(&segment))
                        .map_or(segment, str::to_owned)
                };
                let prefixes = entry.predicate.prefixes().into_iter();
                paths.extend(prefixes.map(|it| it.into_iter().map(as_written).collect()));
            }
            RuleScope::Route { .. } | RuleScope::Named { .. } => {}
        }
    }
    for lookup in policy.lookups() {
        match lookup.from.strip_prefix('/') {
            Some(path) => paths.push(path.split('/').map(str::to_owned).collect()),
            None => names.push(lookup.from.clone()),
        }
    }
    names.extend(upstream.schemas.iter().map(|it| it.0.clone()));
    names.extend(upstream.handlers.iter().map(|it| it.collection.clone()));
    let by_path = paths.iter().filter_map(|path| locate(upstream, path));
    names
        .into_iter()
        .map(|name| (db.to_owned(), name))
        .chain(by_path)
        .collect()
}

fn literals(pattern: &PathPattern) -> Vec<String> {
    let literal = |segment: &PatternSegment| match segment {
        PatternSegment::Literal(text) => Some(text.clone()),
        _ => None,
    };
    pattern.segments.iter().map_while(literal).collect()
}

fn locate(upstream: &UpstreamConfig, path: &[String]) -> Option<Place> {
    let public = format!("/{}", path.join("/"));
    let prefix = Vec::from_iter(upstream.prefix.split('/').filter(|it| !it.is_empty()));
    let path = Vec::from_iter(path.iter().map(String::as_str));
    let (start, rest) = path.split_at_checked(prefix.len())?;
    let is_own = start
        .iter()
        .zip(&prefix)
        .all(|(a, b)| a.eq_ignore_ascii_case(b))
        && upstream.handlers.iter().all(|it| it.path != public);
    let at = upstream
        .collections
        .locate(if upstream.strip_prefix { rest } else { &path })?;
    is_own.then(|| {
        (
            at.db.unwrap_or_default().to_owned(),
            at.collection.to_owned(),
        )
    })
}
