//! Finds an app's own routes below a collection's path, which no filter or mask reaches.

use std::collections::BTreeSet;

use serde_json::Value;

use super::report::{Level, ProbeReport};
use super::subject::ProbeSubject;
use crate::dialect::encode_segment;
use crate::discover::layout::OPENAPI;
use crate::discover::quote::{name, setting};
use crate::discover::remote::Remote;
use crate::discover::sample::looks_like;
use crate::discover::site::Asked;
use crate::document::text_of;

/// Only names under which a GET is unlikely to change anything.
const USUAL: [&str; 8] = [
    "all", "list", "search", "latest", "recent", "stats", "me", "mine",
];
const MAX_BELOW_ID: usize = 20;

pub async fn check(subject: &ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<()> {
    let remote = &subject.remote;
    let listed = listed(remote).await?;
    let found = serving_documents(subject).await?;
    let config = subject.config();
    let prefix = config.stripped_prefix();
    for route in listed.union(&found) {
        let path = format!("{prefix}{}/{route}", remote.path);
        if config.handlers.iter().any(|it| it.path == path) {
            continue;
        }
        let (level, what) = match found.contains(route) {
            true => (Level::Warning, "serves documents"),
            false => (Level::Note, "is a route of the app's own"),
        };
        let (shown, path, home) = (name(&path), setting(&path), setting(&remote.name));
        report.add_with(
            level,
            "routes",
            format!(
                "{shown} {what}; restricted callers are refused, and others get its whole answer"
            ),
            "list it in `handlers` with the collection of its documents, or give no rule for it",
            vec![
                "[[upstream.handlers]]".to_owned(),
                format!("path = {path}"),
                format!("collection = {home}"),
            ],
        );
    }
    report.ran("routes");
    Ok(())
}

/// Those in the API's description of itself, with `*` for a variable.
async fn listed(remote: &Remote) -> Asked<BTreeSet<String>> {
    for path in OPENAPI {
        let answer = remote.site.get(path).await?;
        let Some(paths) = answer.ok().and_then(|it| it.get("paths")?.as_object()) else {
            continue;
        };
        let below = |path: &String| {
            let rest = path.strip_prefix(&remote.path)?.strip_prefix('/')?;
            let segments = rest.split('/').filter(|it| !it.is_empty());
            let segments = segments.map(|it| if it.contains('{') { "*" } else { it });
            Some(Vec::from_iter(segments).join("/"))
        };
        let routes = paths.keys().filter_map(below);
        return Ok(routes
            .filter(|it| !matches!(it.as_str(), "" | "*"))
            .collect());
    }
    Ok(BTreeSet::new())
}

/// Tries the usual names, and below a document the names of its references and of the other collections.
async fn serving_documents(subject: &ProbeSubject<'_>) -> Asked<BTreeSet<String>> {
    let ProbeSubject { remote, sample, .. } = subject;
    let mut places = vec![("", String::new(), Vec::from_iter(USUAL.map(str::to_owned)))];
    if let Some((id, _)) = sample.documents.first() {
        let id = text_of(id);
        let is_reference = |it: (&Value, &Value)| looks_like(it.1) == Some("objectId");
        let references = sample.fields.iter().filter(|it| it.parent().is_none());
        let references = references.filter(|it| sample.first(it).is_some_and(is_reference));
        let names = (references.map(ToString::to_string)).chain(subject.neighbours.clone());
        let names = names.filter(|it| *it != remote.name).take(MAX_BELOW_ID);
        places.push(("*/", format!("{}/", encode_segment(&id)), names.collect()));
    }
    let mut found = BTreeSet::new();
    for (pattern, parent, names) in places {
        let serves = async |last: &str| {
            let answer = (remote.describe(&format!("{parent}{}", encode_segment(last)))).await?;
            Asked::Ok(answer.is_some_and(|it| has_other_document(remote, &it, last)))
        };
        // A route that takes any last segment would pass for each.
        if serves("docgate").await? {
            continue;
        }
        for last in names {
            if serves(&last).await? {
                found.insert(format!("{pattern}{last}"));
            }
        }
    }
    Ok(found)
}

/// Whether an answer holds a document, other than one whose id is the path's last segment.
fn has_other_document(remote: &Remote, answer: &Value, last: &str) -> bool {
    let is_inside = |it| has_other_document(remote, it, last);
    match answer {
        Value::Array(items) => items.iter().any(is_inside),
        Value::Object(members) => match remote.id_of(members) {
            Some(id) => id != last,
            None => members.values().any(is_inside),
        },
        _ => false,
    }
}
