//! The decision log, the metrics and the probes.

mod broken_outputs;
mod logs_and_metrics;
