//! `gateway.toml`. `docs/reference/configuration.md` describes every key.

mod admin;
mod api;
mod confirmation;
mod cors;
mod issuer;
mod limits;
mod log;
mod reload;
mod schema;
mod startup;
#[cfg(test)]
mod tests;
mod tls;
mod upstream;
mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::available_parallelism;
use std::time::Duration;

use ipnet::IpNet;

pub use admin::{AdminConfig, StoreConfig};
pub use confirmation::Confirmation;
pub use cors::Cors;
pub use limits::{Limits, RateLimit};
pub use log::{DecisionLog, LogConfig};
pub use reload::{ConfigFiles, LoadedConfig};
pub use startup::Startup;
pub use tls::{ListenerTls, ServerTls, UpstreamTls};
pub use upstream::{Handler, UpstreamConfig, UpstreamProtocol, authorization};

use crate::auth::{Issuers, Signer};
use crate::policy::{self, Policy};
use crate::source::{Checked, Environment, Fields, FileFormat, Node, Problems, Source};
use values::{DAY_MS, PROCESS_ENVIRONMENT, address, network, read};

#[derive(Debug)]
pub struct Config {
    pub listen: SocketAddr,
    /// Decide and log, but forward every request as it came.
    pub shadow: bool,
    pub tls: ListenerTls,
    /// Where health and metrics are served, besides the admin listener.
    pub metrics_listen: Option<SocketAddr>,
    pub workers: usize,
    /// How often the files are looked at for changes.
    pub watch_interval: Option<Duration>,
    pub trusted_proxies: Vec<IpNet>,
    pub cors: Option<Cors>,
    pub rate_limit: Option<RateLimit>,
    pub issuers: Arc<Issuers>,
    /// In the order of the file; never empty.
    pub upstreams: Vec<UpstreamConfig>,
    pub limits: Limits,
    pub allow_encoded_slashes: bool,
    pub log: LogConfig,
    /// What the files hold. A store adds to it.
    pub policy: Arc<Policy>,
    pub admin: Option<AdminConfig>,
    pub store: Option<StoreConfig>,
    pub checkpoint_file: Option<PathBuf>,
}

/// The parts that a load is given, and so does not read.
#[derive(Default)]
struct GivenParts {
    issuers: Option<Arc<Issuers>>,
    tls: Option<ListenerTls>,
    upstreams: Option<Vec<UpstreamConfig>>,
    policy: Option<Arc<Policy>>,
}

const KEYS: &[&str] = &[
    "listen",
    "mode",
    "workers",
    "watch_ms",
    "trusted_proxies",
    "tls",
    "cors",
    "rate_limit",
    "metrics",
    "allow_encoded_slashes",
    "issuer",
    "upstream",
    "limits",
    "log",
    "policy",
    policy::TENANCY,
    "admin",
    "store",
];
const DEFAULT_LISTEN: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 8080);
const DEFAULT_WATCH_MS: u64 = 1000;

impl Config {
    /// Reads the file and every file that it names, and reports all their problems together.
    pub fn load(path: &Path) -> Result<Self, Problems> {
        Self::from_source(&read(path)?, directory_of(path), PROCESS_ENVIRONMENT)
    }

    /// Like `load`, for a file called `name` that would be in `base_dir`.
    pub fn from_text(name: &str, text: &str, base_dir: &Path) -> Result<Self, Problems> {
        let source = Source::parse(name, text, FileFormat::Toml)?;
        Self::from_source(&source, base_dir, PROCESS_ENVIRONMENT)
    }

    /// Reads only the first issuer that has a `secret`.
    pub fn load_signer(path: &Path) -> Result<Signer, Problems> {
        Self::signer_from_source(&read(path)?, directory_of(path))
    }

    pub fn signer_from_text(name: &str, text: &str, base_dir: &Path) -> Result<Signer, Problems> {
        Self::signer_from_source(&Source::parse(name, text, FileFormat::Toml)?, base_dir)
    }

    fn signer_from_source(source: &Source, base_dir: &Path) -> Result<Signer, Problems> {
        let root = source.root().with_environment(Some(PROCESS_ENVIRONMENT));
        let signer = issuer::signer(&root, base_dir);
        source.problems().or_loaded(signer)
    }

    fn from_source(
        source: &Source,
        base_dir: &Path,
        environment: Environment,
    ) -> Result<Self, Problems> {
        Self::from_source_and(GivenParts::default(), source, base_dir, environment)
    }

    fn from_source_and(
        given: GivenParts,
        source: &Source,
        base_dir: &Path,
        environment: Environment,
    ) -> Result<Self, Problems> {
        let mut in_policy_files = Problems::default();
        let config = top_level(source, environment)
            .and_then(|top| Self::from_fields(&top, given, base_dir, &mut in_policy_files));
        let mut problems = source.problems();
        problems.append(in_policy_files);
        problems.or_loaded(config)
    }

    /// Every part is read before the first `?`, so that one problem does not hide another.
    fn from_fields(
        top: &Fields,
        given: GivenParts,
        base_dir: &Path,
        in_policy_files: &mut Problems,
    ) -> Checked<Self> {
        let listen = top.or("listen", DEFAULT_LISTEN.into(), address);
        let shadow = top.or("mode", false, |node| {
            node.choice("mode", &[("enforce", false), ("shadow", true)])
        });
        let tls = given
            .tls
            .map_or_else(|| ListenerTls::read(top, base_dir), Ok);
        let metrics_listen = top.optional("metrics", |node| {
            node.fields(&["listen", "tls"])?.required("listen", address)
        });
        let watch_ms = top.or("watch_ms", DEFAULT_WATCH_MS, |node| {
            node.integer(0..=DAY_MS)
        });
        let trusted_proxies = top.or("trusted_proxies", Vec::new(), |node| {
            node.one_or_list(|node| network(&node))
        });
        let cors = top.optional("cors", Cors::read);
        let rate_limit = top.optional("rate_limit", RateLimit::read);
        let cores = available_parallelism().map_or(1, NonZero::get);
        let workers = top.or("workers", cores, |node| node.integer(1..=1024));
        let allow_encoded_slashes = top.or("allow_encoded_slashes", false, Node::boolean);
        let issuers = (given.issuers).map_or_else(|| issuers(top, base_dir).map(Arc::new), Ok);
        let upstreams = (given.upstreams).map_or_else(|| upstream::list(top, base_dir), Ok);
        let limits = top.or("limits", Limits::default(), Limits::read);
        let log = top.or("log", LogConfig::default(), |node| {
            LogConfig::read(node, base_dir)
        });

        let deployment = policy::Deployment {
            issuers: issuers.as_ref().ok().map(|issuers| issuers.names()),
            multi_tenant: issuers.as_ref().ok().map(|issuers| issuers.multi_tenant()),
            needs_matcher: upstreams
                .iter()
                .flatten()
                .any(|it| it.dialect.filtering().is_some() && !it.dialect.typing().is_exact()),
        };
        let admin = top.optional("admin", |node| {
            AdminConfig::read(node, deployment.issuers.as_deref())
        });
        let store = StoreConfig::read(top, base_dir);
        let checkpoint_file = top
            .get("store")
            .and_then(|store| store.get("checkpoint_file"));
        let checkpoint_file =
            checkpoint_file.map(|node| node.name().map(|name| base_dir.join(name)));
        let policy = match given.policy {
            Some(policy) => Ok(policy),
            None => policy::load(top.node(), base_dir, &deployment, in_policy_files).map(Arc::new),
        };
        Ok(Self {
            listen: listen?,
            shadow: shadow?,
            tls: tls?,
            metrics_listen: metrics_listen?,
            workers: workers?,
            watch_interval: Some(Duration::from_millis(watch_ms?))
                .filter(|interval| !interval.is_zero()),
            trusted_proxies: trusted_proxies?,
            cors: cors?,
            rate_limit: rate_limit?,
            issuers: issuers?,
            upstreams: upstreams?,
            limits: limits?,
            allow_encoded_slashes: allow_encoded_slashes?,
            log: log?,
            policy: policy?,
            admin: admin?,
            store: store?,
            checkpoint_file: checkpoint_file.transpose()?,
        })
    }
}

fn top_level<'a>(source: &'a Source, environment: Environment<'a>) -> Checked<Fields<'a>> {
    let root = source.root().with_environment(Some(environment));
    root.fields(&[KEYS, &policy::RecordKind::names()].concat())
}

fn issuers(top: &Fields, base_dir: &Path) -> Checked<Issuers> {
    let issuers = top.or("issuer", Vec::new(), |node| issuer::list(node, base_dir));
    issuers.map(Issuers::new)
}

fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(Path::new(""))
}
