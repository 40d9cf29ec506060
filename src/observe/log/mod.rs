//! The decision log: one line for each request.

mod entry;
mod evidence;
mod format;
mod line;

pub use entry::{LogEntry, LogFormat, LogSettings};
pub use format::{MAX_PATH_BYTES, PENDING, describe_miss};
pub use line::{End, Line};
