//! Writes lines on a thread of its own, so that an output that is slow, full or closed loses lines but
//! blocks no worker. Each worker puts its lines in its own buffer.
//!
//! A required line goes through a separate queue, which is written first. It is waited for, or retried.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, Thread};
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::supervisor::CriticalTask;
use crate::sync::{PerWorker, lock};

#[derive(Clone)]
pub struct LineWriter {
    buffers: Arc<PerWorker<Mutex<Vec<u8>>>>,
    commands: Sender<WriterCommand>,
    thread: Thread,
    /// Set while the thread is known to be waiting for the output.
    is_stalled: Arc<AtomicBool>,
    pub dropped: Counter,
}

pub type Output = Box<dyn Write + Send>;

enum WriterCommand {
    Write,
    Require(RequiredLine),
    Redirect(Output),
    /// The sender is dropped when all is written.
    Flush(Sender<()>),
}

struct RequiredLine {
    text: Vec<u8>,
    /// Told when it is written. A line that somebody waits for is tried once, any other until it is.
    waiter: Option<oneshot::Sender<()>>,
    /// Whether the output has taken its start.
    is_begun: bool,
}

struct WriterThread {
    /// What messages call the output.
    name: &'static str,
    output: Output,
    buffers: Arc<PerWorker<Mutex<Vec<u8>>>>,
    required: VecDeque<RequiredLine>,
    is_stalled: Arc<AtomicBool>,
    batch: Vec<u8>,
    /// The rest of a line in the middle of which a write failed.
    unfinished: Vec<u8>,
    /// The output that holds the start of that line, if it has been replaced since.
    replaced: Option<Output>,
    dropped: Counter,
    is_failing: bool,
}

/// For each worker: some thousands of lines.
const BUFFER_BYTES: usize = 1 << 20;
/// Lets lines gather, so that a busy gateway wakes the thread rarely.
const GATHER: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);
const WRITE_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(100);

impl LineWriter {
    pub fn start(name: &'static str, output: Output, workers: usize) -> io::Result<Self> {
        let (commands, received) = channel();
        let (buffers, dropped) = (Arc::new(PerWorker::new(workers)), Counter::default());
        let is_stalled = Arc::new(AtomicBool::new(false));
        let thread = WriterThread {
            name,
            output,
            buffers: Arc::clone(&buffers),
            required: VecDeque::new(),
            is_stalled: Arc::clone(&is_stalled),
            batch: Vec::new(),
            unfinished: Vec::new(),
            replaced: None,
            dropped: Counter::clone(&dropped),
            is_failing: false,
        };
        let started = thread::Builder::new()
            .name("line-writer".to_owned())
            .spawn(move || thread.run(&received))?;
        Ok(Self {
            buffers,
            commands,
            thread: started.thread().clone(),
            is_stalled,
            dropped,
        })
    }

    /// Whether the output has taken the whole line, after all that [`Self::record_surely`] was given.
    pub async fn write_now(&self, text: Vec<u8>) -> bool {
        // Waiting requests would take the places of others, and their lines would pile up.
        if self.is_stalled.load(Ordering::Relaxed) {
            return false;
        }
        let (waiter, written) = oneshot::channel();
        self.require(text, Some(waiter));
        self.thread.unpark();
        // On a task of its own, so that a stall is noticed even if the request is dropped.
        let (is_stalled, commands) = (Arc::clone(&self.is_stalled), self.commands.clone());
        let outcome = tokio::spawn(async move {
            let Ok(written) = timeout(WRITE_TIMEOUT, written).await else {
                is_stalled.store(true, Ordering::Relaxed);
                // The thread clears it when it gets to this.
                commands.send(WriterCommand::Write).ok();
                return false;
            };
            written.is_ok()
        });
        outcome.await.unwrap_or(false)
    }

    /// Keeps the line until the output takes it. To keep memory bounded, call it only once for each
    /// success of [`Self::write_now`].
    pub fn record_surely(&self, text: Vec<u8>) {
        self.require(text, None);
    }

    fn require(&self, text: Vec<u8>, waiter: Option<oneshot::Sender<()>>) {
        let line = RequiredLine {
            text,
            waiter,
            is_begun: false,
        };
        self.commands.send(WriterCommand::Require(line)).ok();
    }

    pub fn record(&self, write_line: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) {
        let mut buffer = lock(self.buffers.local());
        let start = buffer.len();
        if start >= BUFFER_BYTES || write_line(&mut buffer).is_err() {
            buffer.truncate(start);
            self.dropped.inc();
        } else if start == 0 {
            drop(buffer);
            self.commands.send(WriterCommand::Write).ok();
        }
    }

    pub fn redirect(&self, output: Output) {
        self.commands.send(WriterCommand::Redirect(output)).ok();
    }

    /// Blocks the thread, but gives up on an output that does not take the lines.
    pub fn flush(&self) {
        let (done, flushed) = channel();
        self.commands.send(WriterCommand::Flush(done)).ok();
        flushed.recv_timeout(FLUSH_TIMEOUT).ok();
    }
}

impl WriterThread {
    fn run(mut self, commands: &Receiver<WriterCommand>) {
        let _task = CriticalTask("writing a log");
        let mut reported = 0;
        while let Some(first) = self.next_command(commands) {
            let mut waiting = Vec::new();
            for command in [first].into_iter().chain(commands.try_iter()) {
                match command {
                    WriterCommand::Write => {}
                    WriterCommand::Require(line) => self.required.push_back(line),
                    WriterCommand::Redirect(output) => {
                        let old = std::mem::replace(&mut self.output, output);
                        if !self.unfinished.is_empty() {
                            self.replaced.get_or_insert(old);
                        }
                    }
                    WriterCommand::Flush(done) => waiting.push(done),
                }
            }
            self.write_required();
            self.write_buffers();
            self.is_stalled.store(false, Ordering::Relaxed);
            let dropped = self.dropped.get();
            if dropped > reported && !self.is_failing {
                tracing::warn!("{} lost {} lines", self.name, dropped - reported);
                reported = dropped;
            }
            drop(waiting);
            thread::park_timeout(GATHER);
        }
    }

    fn next_command(&self, commands: &Receiver<WriterCommand>) -> Option<WriterCommand> {
        if self.required.is_empty() {
            return commands.recv().ok();
        }
        match commands.recv_timeout(RETRY) {
            Err(RecvTimeoutError::Timeout) => Some(WriterCommand::Write),
            received => received.ok(),
        }
    }

    fn write_required(&mut self) {
        while let Some(mut line) = self.required.pop_front() {
            if line.waiter.as_ref().is_some_and(oneshot::Sender::is_closed) {
                continue;
            }
            let written = match line.is_begun.then(|| self.finish_line()) {
                Some(finished) if finished.is_ok() || self.replaced.is_none() => finished,
                _ => {
                    self.batch.clone_from(&line.text);
                    let (written, lost) = self.write_batch();
                    line.is_begun |= lost == 0;
                    written
                }
            };
            self.note(&written);
            if written.is_err() {
                self.required.push_front(line);
                self.required.retain(|line| line.waiter.is_none());
                return;
            }
            line.waiter.map(|waiter| waiter.send(()));
        }
    }

    fn note(&mut self, written: &io::Result<()>) {
        if let Err(error) = written
            && !self.is_failing
        {
            tracing::error!("cannot write {}: {error}", self.name);
        }
        self.is_failing = written.is_err();
    }

    fn write_buffers(&mut self) {
        for buffer in Arc::clone(&self.buffers).all() {
            self.batch.clear();
            std::mem::swap(&mut self.batch, &mut *lock(buffer));
            if self.batch.is_empty() {
                continue;
            }
            // The first room that the output has again is for the lines that were kept.
            let lost = if self.required.is_empty() {
                let (written, lost) = self.write_batch();
                self.note(&written);
                lost
            } else {
                memchr::memchr_iter(b'\n', &self.batch).count()
            };
            self.dropped.inc_by(lost as u64);
        }
    }

    /// After a failure, a line that was begun is kept to be finished, and the others are counted.
    fn write_batch(&mut self) -> (io::Result<()>, usize) {
        // A new output is tried anyway: if it is the same file reopened, it fails too.
        let is_ready = match self.finish_line() {
            Err(error) if self.replaced.is_none() => Err(error),
            _ => Ok(()),
        };
        let mut rest = self.batch.as_slice();
        let written = is_ready.and_then(|()| write_all(&mut self.output, &mut rest));
        let done = self.batch.get(..self.batch.len() - rest.len());
        let mut lines = rest.split_inclusive(|byte| *byte == b'\n');
        if let Some(last) = done.and_then(<[u8]>::last) {
            let begun = (*last != b'\n').then(|| lines.next()).flatten();
            (self.unfinished, self.replaced) = (begun.unwrap_or_default().to_vec(), None);
        }
        (written, lines.count())
    }

    fn finish_line(&mut self) -> io::Result<()> {
        let mut rest = self.unfinished.as_slice();
        let output = self.replaced.as_mut().unwrap_or(&mut self.output);
        let written = write_all(output, &mut rest);
        self.unfinished = rest.to_vec();
        written
    }
}

/// Unlike [`Write::write_all`], it leaves in `bytes` what it could not write.
fn write_all(output: &mut Output, bytes: &mut &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match output.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => *bytes = bytes.get(count..).unwrap_or_default(),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    output.flush()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What it holds, and how much it can.
    #[derive(Clone)]
    struct Disk(Arc<Mutex<(Vec<u8>, usize)>>);

    impl Write for Disk {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let (held, capacity) = &mut *lock(&self.0);
            match bytes.len().min(*capacity - held.len()) {
                0 => Err(io::ErrorKind::StorageFull.into()),
                count => held.write(&bytes[..count]),
            }
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_disk_that_fills_anywhere_and_is_freed_holds_only_whole_lines() {
        for capacity in 0..8 {
            let disk = Disk(Arc::new(Mutex::new((Vec::new(), capacity))));
            let writer = LineWriter::start("the log", Box::new(disk.clone()), 1).unwrap();
            let log = |text: &str| {
                writer.record(|line| line.write_all(text.as_bytes()));
                writer.flush();
            };
            log("one\ntwo\n");
            lock(&disk.0).1 = 100;
            log("three\n");
            let begun = ["", "one\n", "one\ntwo\n"][capacity.div_ceil(4)];
            assert_eq!(
                str::from_utf8(&lock(&disk.0).0),
                Ok(&*format!("{begun}three\n"))
            );
            assert_eq!(writer.dropped.get(), 2 - capacity.div_ceil(4) as u64);
        }
    }

    #[tokio::test]
    async fn a_required_line_is_written_once_and_before_any_later_one_wherever_the_disk_fills() {
        for capacity in 7..13 {
            let disk = Disk(Arc::new(Mutex::new((Vec::new(), capacity))));
            let writer = LineWriter::start("the log", Box::new(disk.clone()), 1).unwrap();
            assert!(writer.write_now("before\n".into()).await);
            writer.record_surely("after\n".into());
            assert!(!writer.write_now("refused\n".into()).await);
            writer.record(|line| line.write_all(b"read\n"));
            writer.flush();
            lock(&disk.0).1 = 100;
            assert!(writer.write_now("next\n".into()).await);
            assert_eq!(lock(&disk.0).0, b"before\nafter\nnext\n");
            assert_eq!(writer.dropped.get(), 1);
        }
    }

    #[test]
    fn a_line_is_finished_where_it_began_though_the_output_is_reopened_or_rotated() {
        let disk = |capacity| Disk(Arc::new(Mutex::new((Vec::new(), capacity))));
        let (full, other) = (disk(2), disk(100));
        let writer = LineWriter::start("the log", Box::new(full.clone()), 1).unwrap();
        let log = |text: &str, output: &Disk| {
            writer.redirect(Box::new(output.clone()));
            writer.record(|line| line.write_all(text.as_bytes()));
            writer.flush();
        };
        log("one\n", &full);
        log("lost\n", &full);
        lock(&full.0).1 = 10;
        log("two\nthree\n", &full);
        log("four\n", &other);
        assert_eq!(lock(&full.0).0, b"one\ntwo\nth");
        assert_eq!(lock(&other.0).0, b"four\n");
    }
}
