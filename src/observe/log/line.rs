//! The line of a write, which is logged once both its request and its answer are done with.

use std::sync::OnceLock;

use super::entry::{LogEntry, LogFormat};
use crate::observe::audit::WriteAudit;
use crate::observe::event::Completion;
use crate::observe::line_writer::LineWriter;

/// It is written when dropped.
pub struct Line {
    pub log: LineWriter,
    pub format: LogFormat,
    /// `None` for a write to a route that holds no documents.
    pub audit: Option<WriteAudit>,
    pub end: OnceLock<End>,
}

/// What is known when the head of the response is ready, or the client has left.
pub struct End {
    pub entry: LogEntry,
    pub completion: Completion,
    /// Whether the line must wait for an output that fails, and not be dropped.
    pub is_required: bool,
}

impl Line {
    pub fn text(&self, entry: &LogEntry, completion: Completion) -> Option<Vec<u8>> {
        let (write, mut text) = (self.audit.as_ref().map(WriteAudit::summary), Vec::new());
        let written = entry.write(self.format, completion, write.as_ref(), &mut text);
        written.ok().map(|()| text)
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let Some(end) = self.end.get() else { return };
        match self.text(&end.entry, end.completion) {
            Some(text) if end.is_required => self.log.record_surely(text),
            Some(text) => self
                .log
                .record(|line| std::io::Write::write_all(line, &text)),
            None => drop(self.log.dropped.inc()),
        }
    }
}
