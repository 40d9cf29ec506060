//! The settings that a reload cannot change.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::{AdminConfig, Config, StoreConfig};

pub struct Startup {
    listen: SocketAddr,
    has_tls: [bool; 3],
    metrics_listen: Option<SocketAddr>,
    workers: usize,
    admin: Option<AdminConfig>,
    store: (Option<StoreConfig>, Option<PathBuf>),
}

impl Config {
    pub fn startup(&self) -> Startup {
        Startup {
            listen: self.listen,
            has_tls: [&self.tls.data, &self.tls.admin, &self.tls.metrics].map(Option::is_some),
            metrics_listen: self.metrics_listen,
            workers: self.workers,
            admin: self.admin.clone(),
            store: (self.store.clone(), self.checkpoint_file.clone()),
        }
    }
}

impl Startup {
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let settings = [
            ("`listen`", self.listen == other.listen),
            (
                "whether a listener has a `tls` table",
                self.has_tls == other.has_tls,
            ),
            ("`[metrics]`", self.metrics_listen == other.metrics_listen),
            ("`workers`", self.workers == other.workers),
            ("`[admin]`", self.admin == other.admin),
            ("`[store]`", self.store == other.store),
        ];
        (settings.into_iter().filter(|(_, is_same)| !is_same))
            .map(|(name, _)| name)
            .collect()
    }
}
