//! One backend: its settings, its replicas, and what the gateway remembers about it.

use std::sync::Arc;

use super::balancer::Balancer;
use super::feeds::Feeds;
use super::origins::Origins;
use crate::config::UpstreamConfig;
use crate::enforce::{Facts, Locks};

pub struct Upstream {
    pub config: UpstreamConfig,
    /// The public path under which all its collections lie.
    pub root: String,
    /// What goes before every path that it is sent. Empty, or with no trailing slash.
    pub base_path: String,
    pub balancer: Balancer,
    pub locks: Arc<Locks>,
    pub facts: Facts,
    pub(super) feeds: Feeds,
    pub origins: Arc<Origins>,
}

impl Upstream {
    /// Takes over from the upstreams that it replaces, as writes may be under way there.
    pub fn new(config: UpstreamConfig, workers: usize, earlier: &[Arc<Self>]) -> Self {
        let same_prefix = earlier
            .iter()
            .find(|old| old.config.prefix == config.prefix);
        let predecessor = same_prefix.or_else(|| {
            (earlier.iter()).find(|old| old.config.urls.iter().any(|url| config.urls.contains(url)))
        });
        let old_balancer = same_prefix
            .filter(|old| old.config.tls == config.tls && old.config.protocol == config.protocol)
            .map(|old| &old.balancer);
        let base_path = config
            .urls
            .first()
            .map_or("", |url| url.path().trim_end_matches('/'));
        let root = format!("{}{}", config.stripped_prefix(), config.collections.root());
        Self {
            root: if root.is_empty() {
                "/".to_owned()
            } else {
                root
            },
            base_path: base_path.to_owned(),
            balancer: Balancer::new(&config, workers, old_balancer),
            locks: predecessor
                .map(|old| Arc::clone(&old.locks))
                .unwrap_or_default(),
            facts: Facts::default(),
            feeds: Feeds::default(),
            origins: same_prefix
                .map(|old| Arc::clone(&old.origins))
                .unwrap_or_default(),
            config,
        }
    }
}
