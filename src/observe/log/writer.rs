//! Workers put lines in buffers of their own, and a thread writes them out.

use std::fs::File;
use std::io::{self, Write};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use tokio::sync::oneshot;

use crate::config::DecisionLog;
use crate::sync::{PerWorker, lock};

pub struct Log {
    buffers: Arc<PerWorker<Mutex<Vec<u8>>>>,
    writer: Sender<LogCommand>,
    pub dropped: Counter,
}

pub struct LogOutput(Box<dyn Write + Send>);

enum LogCommand {
    Write,
    Redirect(LogOutput),
    Flush(oneshot::Sender<()>),
}

/// For each worker: some thousands of lines.
const BUFFER_BYTES: usize = 1 << 20;
/// Lets lines gather, so that a busy gateway wakes the writer rarely.
const GATHER: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

impl LogOutput {
    /// `None` if the log is off.
    pub fn open(destination: &DecisionLog) -> io::Result<Option<Self>> {
        Ok(match destination {
            DecisionLog::Off => None,
            DecisionLog::Stdout => Some(Self(Box::new(io::stdout()))),
            DecisionLog::File(path) => {
                let file = File::options()
                    .create(true)
                    .append(true)
                    .open(path)
                    .map_err(|error| {
                        let message =
                            format!("cannot open the decision log {}: {error}", path.display());
                        io::Error::new(error.kind(), message)
                    })?;
                Some(Self(Box::new(file)))
            }
        })
    }
}

impl Log {
    pub fn start(output: Option<LogOutput>, workers: usize) -> io::Result<Self> {
        let (writer, commands) = channel();
        let log = Self {
            buffers: Arc::new(PerWorker::new(workers)),
            writer,
            dropped: Counter::default(),
        };
        let writer = LogWriter {
            output: output.unwrap_or_else(|| LogOutput(Box::new(io::sink()))),
            buffers: Arc::clone(&log.buffers),
            batch: Vec::new(),
            dropped: log.dropped.clone(),
            is_failing: false,
        };
        thread::Builder::new()
            .name("decision-log".to_owned())
            .spawn(move || writer.run(&commands))?;
        Ok(log)
    }

    /// A slow log loses lines rather than holding up requests.
    pub fn record(&self, write_line: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) {
        let mut buffer = lock(self.buffers.local());
        let start = buffer.len();
        if start >= BUFFER_BYTES || write_line(&mut buffer).is_err() {
            buffer.truncate(start);
            self.dropped.inc();
        } else if start == 0 {
            drop(buffer);
            self.writer.send(LogCommand::Write).ok();
        }
    }

    pub fn redirect(&self, output: LogOutput) {
        self.writer.send(LogCommand::Redirect(output)).ok();
    }

    /// Gives up on an output that does not take the lines.
    pub async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        self.writer.send(LogCommand::Flush(done)).ok();
        tokio::time::timeout(FLUSH_TIMEOUT, flushed).await.ok();
    }
}

struct LogWriter {
    output: LogOutput,
    buffers: Arc<PerWorker<Mutex<Vec<u8>>>>,
    batch: Vec<u8>,
    dropped: Counter,
    is_failing: bool,
}

impl LogWriter {
    fn run(mut self, commands: &Receiver<LogCommand>) {
        let mut reported = 0;
        while let Ok(first) = commands.recv() {
            let mut waiting = Vec::new();
            for command in [first].into_iter().chain(commands.try_iter()) {
                match command {
                    LogCommand::Write => {}
                    LogCommand::Redirect(output) => self.output = output,
                    LogCommand::Flush(done) => waiting.push(done),
                }
            }
            self.write_all();
            let dropped = self.dropped.get();
            if dropped > reported && !self.is_failing {
                tracing::warn!("the decision log lost {} lines", dropped - reported);
                reported = dropped;
            }
            drop(waiting);
            thread::sleep(GATHER);
        }
    }

    fn write_all(&mut self) {
        for buffer in self.buffers.all() {
            self.batch.clear();
            std::mem::swap(&mut self.batch, &mut *lock(buffer));
            if self.batch.is_empty() {
                continue;
            }
            let LogOutput(output) = &mut self.output;
            let written = output.write_all(&self.batch).and_then(|()| output.flush());
            if let Err(error) = &written {
                self.dropped
                    .inc_by(memchr::memchr_iter(b'\n', &self.batch).count() as u64);
                if !self.is_failing {
                    tracing::error!("cannot write the decision log: {error}");
                }
            }
            self.is_failing = written.is_err();
        }
    }
}
