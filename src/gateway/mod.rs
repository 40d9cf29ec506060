//! Decides what becomes of each request. `pipeline` shows the whole of that, and `live`, `shadow`,
//! `simulator` and `reauth` are its four callers. Nothing here touches a socket.

mod body_copy;
mod cache_control;
mod collections;
mod decide;
mod fake_lookups;
mod fake_upstream;
mod gauges;
mod head;
mod headers;
mod identity_headers;
mod inbound;
mod joins;
mod live;
mod lookups;
mod overrides;
mod pipeline;
mod prefix;
mod preflight;
mod rate;
mod readings;
mod real_upstream;
mod reauth;
mod reload;
mod route;
mod shadow;
mod simulator;
mod snapshot;
mod state;
mod subprotocol;
mod subscription;
mod target;

pub use fake_lookups::{LookupRun, Samples};
pub use head::MAX_HEADERS;
pub use inbound::RawRequest;
pub use live::OpenStream;
pub use pipeline::{IdentitySource, Stage, refuse_revoked};
pub use preflight::is_preflight;
pub use rate::RateKey;
pub use readings::RequestReading;
pub use reauth::{CloseReason, StreamReauth};
pub use reload::Reloader;
pub use simulator::{DryRun, DryRunOptions, IsWithheld, Outcome, Simulator};
pub use snapshot::Snapshot;
pub use state::Gateway;
pub use subscription::Subscription;
