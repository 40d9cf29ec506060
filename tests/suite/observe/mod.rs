//! The decision log, the metrics and the probes.

mod logs_and_metrics;
