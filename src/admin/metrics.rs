//! The stored policy's gauges, read when they are scraped.

use std::fmt;
use std::sync::{Arc, Weak};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;

use crate::gateway::Gateway;
use crate::store::LivePolicy;

/// Weak, because the `LivePolicy` holds the gateway that holds this.
#[derive(Debug)]
struct StoreGauges(Weak<LivePolicy>);

pub(super) fn register(gateway: &Gateway, live: &Arc<LivePolicy>) {
    (gateway.telemetry.metrics).register(StoreGauges(Arc::downgrade(live)));
}

impl Collector for StoreGauges {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Some(status) = self.0.upgrade().map(|live| live.status()) else {
            return Ok(());
        };
        let is_up = status.age.is_some() && status.error.is_none();
        let gauges = [
            (
                "store_up",
                "Whether the last read of the store succeeded",
                Some(f64::from(is_up)),
            ),
            (
                "store_rolled_back",
                "Whether the store lacks changes that were in force, and waits for an operator",
                Some(f64::from(
                    status.error.is_some_and(|error| error.is_rollback()),
                )),
            ),
            (
                "store_revision",
                "The last commit that is in force",
                Some(status.revision as f64),
            ),
            (
                "store_broken_records",
                "Stored records that do not load",
                Some(status.broken as f64),
            ),
            (
                "policy_age_seconds",
                "Time since the policy was last known to be the store's",
                status.age.map(|age| age.as_secs_f64()),
            ),
        ];
        for (name, help, value) in gauges {
            if let Some(value) = value {
                encoder
                    .encode_descriptor(name, help, None, MetricType::Gauge)?
                    .encode_gauge(&value)?;
            }
        }
        Ok(())
    }
}
