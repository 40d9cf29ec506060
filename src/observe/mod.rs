//! What the gateway tells its operator. The pipeline emits [`Event`]s, and a [`Report`] takes those
//! of one request to the decision log, the metrics and the list of recent refusals.

mod audit;
pub mod diagnostics;
mod event;
mod heartbeat;
mod line_writer;
mod log;
mod metrics;
pub mod probes;
mod redact;
mod refusals;
mod report;
mod telemetry;

pub use audit::WriteTarget;
pub use event::{Event, Observer};
pub use log::{LogSettings, MAX_PATH_BYTES as MAX_LOGGED_PATH, PENDING, describe_miss};
pub use metrics::Metrics;
pub use redact::REDACTED;
pub use refusals::Refused;
pub use report::Report;
pub use telemetry::Telemetry;
