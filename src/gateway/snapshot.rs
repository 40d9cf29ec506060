//! All that one request reads, so that it never sees two configurations.

use std::cmp::Reverse;
use std::sync::Arc;

use http::{HeaderMap, Uri};
use ipnet::IpNet;

use super::cache_control::{self, GatedPaths};
use super::lookups::{LookupActivity, LookupCache};
use super::overrides;
use super::prefix::upstream_of;
use super::target::Target;
use crate::auth::Issuers;
use crate::config::{Config, Cors, Limits, ListenerTls, RateLimit};
use crate::observe::LogSettings;
use crate::policy::Policy;
use crate::refusal::Refusal;
use crate::upstream::Upstream;

#[derive(Clone)]
pub struct Snapshot {
    pub issuers: Arc<Issuers>,
    pub policy: Arc<Policy>,
    pub(super) gated_paths: Arc<GatedPaths>,
    /// Whether the policy is complete. Until it is, its denies could be missing.
    pub is_ready: bool,
    /// Longest prefix first.
    pub upstreams: Vec<Arc<Upstream>>,
    pub(super) lookups: Arc<LookupCache>,
    pub shadow: bool,
    pub limits: Limits,
    pub allow_encoded_slashes: bool,
    pub tls: ListenerTls,
    pub trusted_proxies: Vec<IpNet>,
    pub cors: Option<Cors>,
    pub rate_limit: Option<RateLimit>,
    pub log: LogSettings,
}

impl Snapshot {
    /// Opens no file or socket.
    pub(super) fn new(config: &Config) -> Self {
        Self::build(config, config.workers, &[], Arc::default())
    }

    /// The snapshot of a new configuration, which keeps the keys, connections and locks that still fit.
    pub(super) fn successor(&self, config: &Config, workers: usize) -> Self {
        let mut next = Self::build(
            config,
            workers,
            &self.upstreams,
            Arc::clone(&self.lookups.activity),
        );
        next.issuers.inherit(&self.issuers);
        next.tls = self.tls.renewed(&next.tls);
        next
    }

    /// The same configuration with another policy.
    pub(super) fn with_policy(&self, policy: Arc<Policy>, is_ready: bool) -> Self {
        Self {
            is_ready,
            gated_paths: Arc::new(GatedPaths::of(&policy)),
            policy,
            ..self.clone()
        }
    }

    pub(super) fn target<'a>(&self, uri: &'a Uri) -> Result<Target<'a>, Refusal> {
        let target = Target::parse(uri.path(), uri.query(), self.allow_encoded_slashes)?;
        overrides::check_query(uri.query().unwrap_or_default().as_bytes())?;
        Ok(target)
    }

    /// A path alone, for a request whose query is not read.
    pub(super) fn path_target<'a>(&self, path: &'a str) -> Result<Target<'a>, Refusal> {
        Target::parse(path, None, self.allow_encoded_slashes)
    }

    pub fn upstream_for(&self, path: &str) -> Option<&Arc<Upstream>> {
        upstream_of(&self.upstreams, path)
    }

    /// Tells caches that a response depends on the token. In shadow mode, none does.
    pub fn vary_by_token(&self, headers: &mut HeaderMap) {
        if !self.shadow {
            cache_control::vary_by(headers, self.issuers.token_headers());
        }
    }

    fn build(
        config: &Config,
        workers: usize,
        earlier: &[Arc<Upstream>],
        activity: Arc<LookupActivity>,
    ) -> Self {
        let mut upstreams: Vec<_> = (config.upstreams.iter())
            .map(|upstream| Arc::new(Upstream::new(upstream.clone(), workers, earlier)))
            .collect();
        upstreams.sort_by_key(|upstream| Reverse(upstream.config.prefix.len()));
        Self {
            issuers: Arc::clone(&config.issuers),
            policy: Arc::clone(&config.policy),
            gated_paths: Arc::new(GatedPaths::of(&config.policy)),
            is_ready: true,
            upstreams,
            lookups: Arc::new(LookupCache::new(activity)),
            shadow: config.shadow,
            limits: config.limits,
            allow_encoded_slashes: config.allow_encoded_slashes,
            tls: config.tls.clone(),
            trusted_proxies: config.trusted_proxies.clone(),
            cors: config.cors.clone(),
            rate_limit: config.rate_limit,
            log: LogSettings::of(config),
        }
    }
}
