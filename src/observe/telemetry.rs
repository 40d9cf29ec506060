//! Everywhere that reports go.

use std::io;

use super::log::{Log, LogOutput};
use super::metrics::Metrics;
use super::refusals::Refusals;
use crate::config::Config;

pub struct Telemetry {
    pub log: Log,
    pub metrics: Metrics,
    /// Kept only where a console can show them.
    pub refusals: Option<Refusals>,
}

impl Telemetry {
    pub fn start(config: &Config) -> io::Result<Self> {
        let log = Log::start(LogOutput::open(&config.decision_log)?, config.workers)?;
        Ok(Self {
            metrics: Metrics::new(log.dropped.clone()),
            log,
            refusals: config.admin.as_ref().map(|_| Refusals::default()),
        })
    }
}
