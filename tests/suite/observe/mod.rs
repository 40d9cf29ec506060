//! The decision log, the metrics and the probes.

mod audit;
mod broken_outputs;
mod closest_rules;
mod kept_refusals;
mod logs_and_metrics;
mod required_log;
