//! Prometheus metrics. No label holds anything that a client chooses.

use std::fmt;
use std::sync::Mutex;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{EncodeLabelSet, text};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};

use super::event::Completion;
use crate::sync::lock;

pub struct Metrics {
    registry: Mutex<Registry>,
    requests: Family<RequestLabels, Counter>,
    durations: Histogram,
    /// The server holds this to its limit.
    pub connections: Gauge,
    pub surplus_connections: Counter,
    pub failed_handshakes: Counter,
    pub cut_off_responses: Counter,
    pub forged_identities: Counter,
    shadow_decisions: Family<OneLabel, Counter>,
    closed_streams: Family<OneLabel, Counter>,
    reloads: Family<OneLabel, Counter>,
    files_applied: Gauge,
}

type OneLabel = [(&'static str, &'static str); 1];

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct RequestLabels {
    outcome: &'static str,
    status: u16,
}

const BUCKET_SECONDS: [f64; 14] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0,
];

impl Metrics {
    pub(super) fn new(dropped_lines: Counter) -> Self {
        fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            registry.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("docgate");
        let (all, durations) = (&mut registry, Histogram::new(BUCKET_SECONDS));
        let help = "Time until the head of the response";
        all.register("request_duration_seconds", help, durations.clone());
        all.register(
            "log_dropped_lines",
            "Lines that the decision log lost",
            dropped_lines,
        );
        let metrics = Self {
            requests: add(all, "requests", "Requests answered"),
            durations,
            connections: add(all, "connections", "Open client connections"),
            surplus_connections: add(
                all,
                "surplus_connections",
                "Connections that came past the limit",
            ),
            failed_handshakes: add(
                all,
                "failed_handshakes",
                "TLS handshakes with clients that failed",
            ),
            cut_off_responses: add(
                all,
                "cut_off_responses",
                "Responses whose body failed after the head was sent",
            ),
            shadow_decisions: add(
                all,
                "shadow_decisions",
                "Requests that shadow mode forwarded, by what enforcement would have made of them",
            ),
            forged_identities: add(
                all,
                "shadow_forged_identities",
                "Requests from which shadow mode removed an X-Docgate header",
            ),
            closed_streams: add(all, "closed_streams", "Streams that the gateway closed"),
            reloads: add(
                all,
                "reloads",
                "Reloads of the configuration and policy files",
            ),
            files_applied: add(
                all,
                "last_reload_successful",
                "0 while the files are broken and an earlier version serves",
            ),
            registry: Mutex::new(registry),
        };
        metrics.files_applied.set(1);
        metrics
    }

    /// Adds metrics that are read when they are scraped. Their names get the prefix `docgate_`.
    pub fn register(&self, collector: impl Collector) {
        lock(&self.registry).register_collector(Box::new(collector));
    }

    pub fn register_counter(&self, name: &str, help: &str, counter: &Counter) {
        lock(&self.registry).register(name, help, counter.clone());
    }

    pub fn count_request(&self, outcome: Completion) {
        let labels = RequestLabels {
            outcome: outcome.name,
            status: outcome.status,
        };
        self.requests.get_or_create(&labels).inc();
        self.durations.observe(outcome.elapsed.as_secs_f64());
    }

    pub fn count_shadow_decision(&self, outcome: &'static str) {
        (self.shadow_decisions.get_or_create(&[("would", outcome)])).inc();
    }

    pub fn count_closed_stream(&self, reason: &'static str) {
        self.closed_streams
            .get_or_create(&[("reason", reason)])
            .inc();
    }

    pub fn count_reload(&self, applied: bool) {
        let result = if applied { "applied" } else { "failed" };
        self.reloads.get_or_create(&[("result", result)]).inc();
        self.files_applied.set(applied.into());
    }

    /// In the OpenMetrics text format.
    pub fn render(&self) -> Result<String, fmt::Error> {
        let mut output = String::new();
        text::encode(&mut output, &lock(&self.registry))?;
        Ok(output)
    }
}
