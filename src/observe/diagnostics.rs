//! The gateway's messages to standard error.

use std::io::{self, Write};
use std::sync::OnceLock;

use super::line_writer::LineWriter;

/// Standard error. Once [`stop_blocking`] has been called, a write to it neither waits nor fails.
pub struct Stderr;

static IN_BACKGROUND: OnceLock<LineWriter> = OnceLock::new();

/// Sends `tracing`'s messages to [`Stderr`].
pub fn init() {
    tracing_subscriber::fmt()
        .with_writer(|| Stderr)
        .with_target(false)
        // It would report a failed write with `eprintln!`, which panics when that fails too.
        .log_internal_errors(false)
        .init();
}

/// For a process that serves requests. Call [`Write::flush`] on [`Stderr`] before it exits.
pub fn stop_blocking() -> io::Result<()> {
    let writer = LineWriter::start("standard error", Box::new(io::stderr()), 1)?;
    IN_BACKGROUND.get_or_init(|| writer);
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    Ok(())
}

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(writer) = IN_BACKGROUND.get() else {
            return io::stderr().write(bytes);
        };
        writer.record(|buffer| buffer.write_all(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        IN_BACKGROUND.get().inspect(|writer| writer.flush());
        Ok(())
    }
}
