//! The metrics that are read from the current snapshot when they are scraped.

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use super::snapshot::Snapshot;
use crate::net::reservation::RESERVED;
use crate::net::usage::TOTAL;
use crate::upstream::Replica;

pub(super) struct SnapshotGauges(pub Arc<ArcSwap<Snapshot>>);

impl fmt::Debug for SnapshotGauges {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("SnapshotGauges")
    }
}

impl Collector for SnapshotGauges {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let snapshot = self.0.load_full();
        for (name, help, value) in [
            (
                "requests_under_way",
                "Requests and streams being served.",
                TOTAL.requests.get(),
            ),
            (
                "buffered_bytes",
                "Bytes held against the budget.",
                TOTAL.bytes.get(),
            ),
            (
                "connection_bytes",
                "Bytes that connections and requests have reserved.",
                RESERVED.get(),
            ),
            (
                "shadow_mode",
                "1 while the policy is not enforced.",
                snapshot.shadow.into(),
            ),
            (
                "policy_rules",
                "Rules in the policy in effect.",
                snapshot.policy.rules().len(),
            ),
        ] {
            encoder
                .encode_descriptor(name, help, None, MetricType::Gauge)?
                .encode_gauge(&value)?;
        }
        encode_replicas(&mut encoder, &snapshot)
    }
}

fn encode_replicas(encoder: &mut DescriptorEncoder, snapshot: &Snapshot) -> fmt::Result {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'"');
    let mut encode = |name, help, kind, read: fn(&Replica) -> u64| {
        let mut family = encoder.encode_descriptor(name, help, None, kind)?;
        for upstream in &snapshot.upstreams {
            let prefix = utf8_percent_encode(&upstream.config.prefix, ESCAPED).to_string();
            for replica in &upstream.balancer.replicas {
                let labels = [
                    ("upstream", prefix.as_str()),
                    ("replica", replica.host.to_str().unwrap_or_default()),
                ];
                let mut sample = family.encode_family(&labels)?;
                match kind {
                    MetricType::Gauge => sample.encode_gauge(&read(replica))?,
                    _ => sample.encode_counter::<NoLabelSet, _, u64>(&read(replica), None)?,
                }
            }
        }
        Ok(())
    };
    encode(
        "upstream_up",
        "0 while a replica is avoided.",
        MetricType::Gauge,
        |replica| replica.is_up().into(),
    )?;
    encode(
        "upstream_failures",
        "Attempts that got no response.",
        MetricType::Counter,
        |replica| replica.failures.get(),
    )?;
    encode(
        "upstream_retries",
        "Safe requests that broke off here and were sent again.",
        MetricType::Counter,
        |replica| replica.retries.get(),
    )
}
