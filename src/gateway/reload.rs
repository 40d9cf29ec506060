//! Loads the files again when they change or when asked to, and applies all of them or nothing.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

use super::state::{Gateway, PreparedConfig};
use crate::config::{Config, Startup};
use crate::source::LoadInputs;

pub struct Reloader {
    gateway: Arc<Gateway>,
    path: PathBuf,
    startup: Startup,
    interval: Option<Duration>,
    /// Those of the last load, good or not.
    inputs: LoadInputs,
}

/// Files must stay the same for this long, as a deployment or an editor writes them in steps.
const SETTLE: Duration = Duration::from_millis(200);

impl Reloader {
    pub fn new(gateway: Arc<Gateway>, path: &Path, config: &Config, inputs: LoadInputs) -> Self {
        Self {
            gateway,
            path: path.to_owned(),
            startup: config.startup(),
            interval: config.watch_interval,
            inputs,
        }
    }

    /// Never returns. `publish` completes the policy and calls [`Gateway::apply`], or says why not.
    pub async fn run(
        mut self,
        asked: Arc<Notify>,
        publish: impl Fn(&Config, PreparedConfig) -> Result<(), String>,
    ) {
        loop {
            self.wait_for_cause(&asked).await;
            let outcome = self.reload(&publish).await;
            self.gateway.telemetry.metrics.count_reload(outcome.is_ok());
            match outcome {
                Ok(()) => tracing::info!("reloaded {}", self.path.display()),
                Err(reason) => tracing::error!(
                    "reload failed; the last good configuration stays in effect:\n{reason}"
                ),
            }
        }
    }

    async fn wait_for_cause(&self, asked: &Notify) {
        let Some(interval) = self.interval else {
            return asked.notified().await;
        };
        while timeout(interval, asked.notified()).await.is_err()
            && self.current_inputs() == self.inputs
        {}
    }

    async fn reload(
        &mut self,
        publish: &impl Fn(&Config, PreparedConfig) -> Result<(), String>,
    ) -> Result<(), String> {
        let config = loop {
            let (loaded, inputs) =
                block_in_place(|| LoadInputs::record(|| Config::load(&self.path)));
            self.inputs = inputs;
            sleep(SETTLE).await;
            if self.current_inputs() == self.inputs {
                break loaded.map_err(|problems| problems.to_string())?;
            }
        };
        block_in_place(|| {
            let prepared = self
                .gateway
                .prepare(&config)
                .map_err(|error| error.to_string())?;
            publish(&config, prepared)
        })?;
        self.interval = config.watch_interval;
        for key in self.startup.differences(&config.startup()) {
            tracing::warn!(
                "{key} has changed, which needs a restart; until then it stays as it was"
            );
        }
        Ok(())
    }

    fn current_inputs(&self) -> LoadInputs {
        block_in_place(|| self.inputs.current())
    }
}
