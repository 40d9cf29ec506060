//! Everywhere that reports go.

use std::fs::File;
use std::io;
use std::time::Duration;

use http::HeaderValue;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::heartbeat::Heartbeats;
use super::line_writer::{LineWriter, Output};
use super::metrics::Metrics;
use super::redact::without_tokens;
use super::refusals::Refusals;
use crate::config::{Config, DecisionLog};

pub struct Telemetry {
    pub log: LineWriter,
    pub metrics: Metrics,
    pub heartbeats: Heartbeats,
    /// Kept only where a console can show them.
    pub refusals: Option<Refusals>,
}

/// Opening a named pipe waits for its reader.
const OPEN_TIMEOUT: Duration = Duration::from_secs(2);

impl Telemetry {
    pub fn start(config: &Config) -> io::Result<Self> {
        let log = LineWriter::start(
            "the decision log",
            open(&config.log.decisions)?,
            config.workers,
        )?;
        Ok(Self {
            metrics: Metrics::new(log.dropped.clone()),
            log,
            heartbeats: Heartbeats::new(config.workers),
            refusals: config.admin.as_ref().map(|_| Refusals::default()),
        })
    }

    /// A response's body failed after its head was sent.
    pub fn report_cut_off(&self, request_id: &HeaderValue, error: &io::Error) {
        self.metrics.cut_off_responses.inc();
        let id = without_tokens(request_id.to_str().unwrap_or_default(), usize::MAX);
        tracing::warn!("the response to request {id} was cut off: {error}");
    }

    pub async fn reopen_log(&self, destination: DecisionLog) -> io::Result<()> {
        // Requests that began before the log was turned off still have their lines to write.
        if destination != DecisionLog::Off {
            let opened = timeout(OPEN_TIMEOUT, spawn_blocking(move || open(&destination))).await;
            let opened =
                opened.map_err(|_| io::Error::other("the decision log takes too long to open"))?;
            self.log.redirect(opened??);
        }
        Ok(())
    }
}

/// The output of a log that was off at the start. If a reload turns the log on, no line counts as
/// written until its file is open.
struct Unopened;

impl io::Write for Unopened {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        Err(io::Error::other("it has not been opened"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn open(destination: &DecisionLog) -> io::Result<Output> {
    match destination {
        DecisionLog::Off => Ok(Box::new(Unopened)),
        DecisionLog::Stdout => Ok(Box::new(io::stdout())),
        DecisionLog::File(path) => match File::options().create(true).append(true).open(path) {
            Ok(file) => Ok(Box::new(file)),
            Err(error) => {
                let message = format!("cannot open the decision log {}: {error}", path.display());
                Err(io::Error::new(error.kind(), message))
            }
        },
    }
}
