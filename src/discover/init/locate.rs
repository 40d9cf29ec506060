//! Finds where a backend's collections are, and which it has.

use serde_json::Value;

use super::api::Api;
use crate::dialect::encode_segment;
use crate::discover::layout::{self, Layout, OPENAPI};
use crate::discover::quote::{name, names};
use crate::discover::remote::SAMPLE_SIZE;
use crate::discover::site::{Asked, Failure, RawAnswer, Site};
use crate::document::Document;

const PREFIXES: [&str; 5] = ["", "/api", "/api/v1", "/v1", "/api/v2"];
const MAX_COLLECTIONS: usize = 100;
pub const TOKEN: &str = "--token or DOCGATE_BACKEND_TOKEN";

/// A collection's first page, as it is served.
pub struct Listing {
    pub name: String,
    pub answer: RawAnswer,
    pub layout: Layout,
    pub documents: Vec<Document>,
}

/// Those that the backend lists by itself, and the path above them. Fails if it is no API.
pub async fn listed(api: &Api, prefix: Option<&str>) -> Asked<Option<(String, Vec<String>)>> {
    let site = api.site()?;
    for prefix in prefixes(prefix) {
        let names = site
            .get(&format!("{prefix}/"))
            .await?
            .ok()
            .map(layout::index)
            .unwrap_or_default();
        if !names.is_empty() {
            return Ok(Some((prefix.to_owned(), names)));
        }
    }
    for path in OPENAPI {
        let found = site.get(path).await?.ok().and_then(in_openapi);
        if let Some(found) = found.filter(|it| prefix.is_none_or(|prefix| it.0 == prefix)) {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// What is wrong with the URL itself, if its own answer shows that.
pub async fn obstacle(site: &Site) -> Asked<Option<Failure>> {
    let obstacle = site.get("/").await?.obstacle(TOKEN);
    Ok(obstacle.map(|it| Failure::Other(format!("{} {it}", site.url()))))
}

/// A collection is a path that has another with one parameter below it.
fn in_openapi(description: &Value) -> Option<(String, Vec<String>)> {
    let paths = description.get("paths")?.as_object()?;
    let lists = paths.keys().filter_map(|path| {
        let (list, _) = path
            .rsplit_once("/{")
            .filter(|it| it.1.ends_with('}') && !it.1.contains('/'))?;
        list.rsplit_once('/')
            .filter(|_| list.starts_with('/') && !list.contains('{'))
    });
    let lists = Vec::from_iter(lists);
    let prefix = lists.first()?.0;
    Some((
        prefix.to_owned(),
        lists
            .iter()
            .filter(|it| it.0 == prefix)
            .map(|it| it.1.to_owned())
            .collect(),
    ))
}

fn prefixes(given: Option<&str>) -> Vec<&str> {
    given.map_or(PREFIXES.to_vec(), |it| vec![it])
}

/// The first path under which any of these is a list, and each that is.
pub async fn listings(
    site: &Site,
    prefix: Option<&str>,
    collections: &[String],
) -> Asked<(String, Vec<Listing>)> {
    let mut cause = None;
    for prefix in prefixes(prefix) {
        let mut found = Vec::new();
        for collection in collections.iter().take(MAX_COLLECTIONS) {
            let path = format!("{prefix}/{}", encode_segment(collection));
            let answer = match site.get(&path).await {
                Err(Failure::TooLarge(_)) => {
                    site.get(&format!("{path}?limit={SAMPLE_SIZE}")).await?
                }
                answer => answer?,
            };
            match answer.ok().and_then(Layout::of_list) {
                Some((layout, mut documents)) => {
                    documents.truncate(SAMPLE_SIZE);
                    found.push(Listing {
                        name: collection.clone(),
                        answer,
                        layout,
                        documents,
                    });
                }
                None if answer
                    .ok()
                    .is_some_and(|it| it.get(0).is_some_and(Value::is_string)) =>
                {
                    return Err(Failure::Other(format!(
                        "{} is a database; put it at the end of --url",
                        name(collection)
                    )));
                }
                None => {
                    cause = cause.or(answer
                        .obstacle(TOKEN)
                        .map(|it| format!("{}{path} {it}", site.url())))
                }
            }
        }
        if !found.is_empty() {
            return Ok((prefix.to_owned(), found));
        }
    }
    if let Some(cause) = cause {
        return Err(Failure::Other(cause));
    }
    Err(obstacle(site).await?.unwrap_or_else(|| {
        Failure::Other(format!(
            "{} has no list of documents named {}; check the name, and give the path before it with --prefix",
            site.url(),
            names(collections.iter().take(5))
        ))
    }))
}
