//! Which policy `explain`, `test` and `replay` are about.

use std::path::Path;
use std::sync::Arc;

use super::error::CliError;
use crate::config::{Config, StoreConfig};
use crate::gateway::Simulator;
use crate::store::{self, LivePolicy};

#[derive(clap::Args)]
pub(super) struct PolicySource {
    /// Use this policy file in place of the configured rules, files and store; repeat it for several
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    policy: Vec<String>,
    /// Leave out the records in the configured store
    #[arg(long)]
    no_store: bool,
}

impl PolicySource {
    /// By default, the policy that `serve` would enforce now.
    pub(super) async fn load(&self, path: &Path) -> Result<Simulator, CliError> {
        let mut config = Config::load(path)?;
        match &config.store {
            _ if !self.policy.is_empty() => {
                config.policy = Arc::new(config.policy.load_instead(&self.policy)?);
            }
            // Opening a missing file would create it.
            Some(StoreConfig::File(file)) if !file.exists() => {}
            Some(store) if !self.no_store => {
                let failure =
                    |error| CliError::Other(format!("{error}; --no-store uses the files alone"));
                let store = store::open(store).map_err(failure)?;
                let live = LivePolicy::new(store, Arc::clone(&config.policy), drop);
                live.refresh().await.map_err(failure)?;
                if let Some(catalog) = live.catalog() {
                    config.policy = Arc::clone(catalog.policy());
                }
            }
            _ => {}
        }
        Ok(Simulator::new(&config))
    }
}
