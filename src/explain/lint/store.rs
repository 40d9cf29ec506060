//! A store in a database that an upstream serves too.

use super::{Warning, WarningCode};
use crate::config::{Config, StoreConfig, UpstreamConfig};
use crate::predicate::segments;

/// It goes by the configuration alone, as the rules that could open the database are in the store.
pub fn served_store(config: &Config) -> Vec<Warning> {
    let database = config.store.as_ref().and_then(StoreConfig::shared_database);
    let serving = (config.upstreams.iter())
        .filter(|it| database.as_ref().is_some_and(|name| may_serve(it, name)));
    // The database is not named, as the URL may come from the environment.
    let warning = |upstream: &UpstreamConfig| {
        WarningCode::ServedStore.about(
            &upstream.prefix,
            format!(
                "`acl_collection` keeps the store in a database that the upstream at {} may serve; a caller who can write there sets the policy",
                upstream.prefix
            ),
            "keep that database out of RESTHeart's `mongo-mounts`, and then pass `--allow served-store`",
        )
    };
    serving.map(warning).collect()
}

/// Whether the path before a collection's name leads to the database, under the usual mounts.
fn may_serve(upstream: &UpstreamConfig, database: &str) -> bool {
    let Some(at_root) = upstream.dialect.default_database() else {
        return false;
    };
    let base = upstream.urls.first().map_or("", |url| url.path());
    let path = format!("{base}{}", upstream.collections.path("", database));
    upstream.collections.has_db() || segments(&path).last().unwrap_or(at_root) == database
}
