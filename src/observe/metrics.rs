//! Prometheus metrics. No label holds anything that a client chooses.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::{Metric, Registry};

use super::event::Completion;
use crate::sync::{PerWorker, lock};

pub struct Metrics {
    registry: Mutex<Registry>,
    counts: Arc<PerWorker<Mutex<RequestCounts>>>,
    /// The server holds these two to their limits.
    pub connections: Gauge,
    pub requests_under_way: Gauge,
    pub surplus_connections: Counter,
    pub failed_handshakes: Counter,
    pub forged_identities: Counter,
    shadow_decisions: Family<OneLabel, Counter>,
    closed_streams: Family<OneLabel, Counter>,
    reloads: Family<OneLabel, Counter>,
    files_applied: Gauge,
}

type OneLabel = [(&'static str, &'static str); 1];

/// One worker's requests.
#[derive(Default)]
struct RequestCounts {
    outcomes: BTreeMap<Completion, u64>,
    durations: [u64; BUCKET_MICROS.len() + 1],
    total: Duration,
}

const BUCKET_MICROS: [u32; 14] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 10_000_000, 60_000_000,
];

impl Metrics {
    pub(super) fn new(workers: usize, dropped_lines: Counter) -> Self {
        fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            registry.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("docgate");
        let (all, counts) = (&mut registry, Arc::new(PerWorker::new(workers)));
        all.register_collector(Box::new(RequestTotals(Arc::clone(&counts))));
        all.register(
            "log_dropped_lines",
            "Lines that the decision log lost",
            dropped_lines,
        );
        let metrics = Self {
            counts,
            connections: add(all, "connections", "Open client connections"),
            requests_under_way: add(
                all,
                "requests_under_way",
                "Requests and streams being served",
            ),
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

    pub fn count_request(&self, outcome: Completion, elapsed: Duration) {
        let micros = elapsed.as_micros();
        let bucket = BUCKET_MICROS
            .iter()
            .take_while(|bound| micros > u128::from(**bound))
            .count();
        let mut counts = lock(self.counts.local());
        *counts.outcomes.entry(outcome).or_default() += 1;
        counts
            .durations
            .get_mut(bucket)
            .into_iter()
            .for_each(|count| *count += 1);
        counts.total += elapsed;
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

/// The sum of the workers' counts.
struct RequestTotals(Arc<PerWorker<Mutex<RequestCounts>>>);

impl fmt::Debug for RequestTotals {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("RequestTotals")
    }
}

impl Collector for RequestTotals {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let mut sum = RequestCounts::default();
        for counts in self.0.all().map(lock) {
            for (outcome, count) in &counts.outcomes {
                *sum.outcomes.entry(*outcome).or_default() += count;
            }
            for (sum, count) in sum.durations.iter_mut().zip(counts.durations) {
                *sum += count;
            }
            sum.total += counts.total;
        }
        encode_requests(&mut encoder, &sum)
    }
}

fn encode_requests(encoder: &mut DescriptorEncoder, counts: &RequestCounts) -> fmt::Result {
    let mut requests =
        encoder.encode_descriptor("requests", "Requests answered.", None, MetricType::Counter)?;
    for (outcome, count) in &counts.outcomes {
        let labels = ([("outcome", outcome.name)], [("status", outcome.status)]);
        requests
            .encode_family(&labels)?
            .encode_counter::<NoLabelSet, _, u64>(count, None)?;
    }
    let bounds = BUCKET_MICROS
        .map(|micros| f64::from(micros) / 1e6)
        .into_iter()
        .chain([f64::INFINITY]);
    let buckets: Vec<_> = bounds.zip(counts.durations).collect();
    encoder
        .encode_descriptor(
            "request_duration_seconds",
            "Time until the head of the response.",
            None,
            MetricType::Histogram,
        )?
        .encode_histogram::<NoLabelSet>(
            counts.total.as_secs_f64(),
            counts.durations.iter().sum(),
            &buckets,
            None,
        )
}
