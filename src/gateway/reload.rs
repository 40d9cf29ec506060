//! Loads the files again when they change or when asked to, and applies what loads.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

use super::state::Gateway;
use crate::config::{Config, ConfigFiles, DecisionLog, LoadedConfig, Startup};
use crate::source::{LoadInputs, Problems};
use crate::supervisor::CriticalTask;

pub struct Reloader {
    gateway: Arc<Gateway>,
    files: ConfigFiles,
    startup: Startup,
    interval: Option<Duration>,
    decision_log: DecisionLog,
    /// Those of the last load, good or not.
    inputs: LoadInputs,
}

/// Files must stay the same for this long, as a deployment or an editor writes them in steps.
const SETTLE: Duration = Duration::from_millis(200);

impl Reloader {
    pub fn new(gateway: Arc<Gateway>, loaded: LoadedConfig, inputs: LoadInputs) -> Self {
        Self {
            gateway,
            files: loaded.files,
            startup: loaded.config.startup(),
            interval: loaded.config.watch_interval,
            decision_log: loaded.config.log.decisions,
            inputs,
        }
    }

    /// Never returns. `publish` completes the policy and calls [`Gateway::apply`], or says why not.
    pub async fn run(
        mut self,
        asked: Arc<Notify>,
        publish: impl Fn(&Config) -> Result<(), String>,
    ) {
        let _task = CriticalTask("reloading the files");
        loop {
            self.wait_for_cause(&asked).await;
            let loaded = self.load_when_still().await;
            let applied = block_in_place(|| self.apply(loaded, &publish));
            let telemetry = &self.gateway.telemetry;
            let reopened = telemetry.reopen_log(self.decision_log.clone()).await;
            if let Err(reason) = &applied {
                tracing::error!(
                    "reload failed; the last good configuration stays in effect for all that depends on this:\n{reason}"
                );
            }
            if let Err(error) = &reopened {
                tracing::error!("{error}; its lines go where they went before");
            }
            let is_whole = applied.is_ok() && reopened.is_ok();
            telemetry.metrics.count_reload(is_whole);
            if is_whole {
                tracing::info!("reloaded {}", self.files.path().display());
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

    async fn load_when_still(&mut self) -> Result<LoadedConfig, Problems> {
        loop {
            // A load that fails may not get to the key files, which must still be watched.
            let watch_keys = |_: &Problems| drop(self.files.reload_keys_and_certificates());
            let load = || self.files.reload().inspect_err(watch_keys);
            let (loaded, inputs) = block_in_place(|| LoadInputs::record(load));
            self.inputs = inputs;
            sleep(SETTLE).await;
            if self.current_inputs() == self.inputs {
                return loaded;
            }
        }
    }

    fn apply(
        &mut self,
        loaded: Result<LoadedConfig, Problems>,
        publish: &impl Fn(&Config) -> Result<(), String>,
    ) -> Result<(), String> {
        let published = (loaded.map_err(|problems| problems.to_string()))
            .and_then(|loaded| publish(&loaded.config).map(|()| loaded));
        let LoadedConfig {
            config,
            files,
            problems,
        } = published.inspect_err(|_| self.apply_keys_and_certificates())?;
        for key in self.startup.differences(&config.startup()) {
            tracing::warn!(
                "{key} has changed, which needs a restart; until then it stays as it was"
            );
        }
        (self.files, self.interval, self.decision_log) =
            (files, config.watch_interval, config.log.decisions);
        problems
            .or_loaded(Ok(()))
            .map_err(|problems| problems.to_string())
    }

    fn apply_keys_and_certificates(&mut self) {
        if let Ok(loaded) = self.files.reload_keys_and_certificates() {
            self.gateway.apply(&loaded.config, None);
            self.files = loaded.files;
        }
    }

    fn current_inputs(&self) -> LoadInputs {
        block_in_place(|| self.inputs.current())
    }
}
