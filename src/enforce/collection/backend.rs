//! What enforcement needs of an upstream.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::Response;

use super::facts::Facts;
use super::locks::Locks;
use crate::enforce::permit::Permit;
use crate::net::{Body, BodyState};
use crate::refusal::{Cause, Refusal};

pub trait Backend: Send + Sync {
    fn forward(
        &self,
        permit: Permit,
    ) -> impl Future<Output = Result<Response<Body>, Refusal>> + Send;

    fn locks(&self) -> &Locks;

    /// `None` in a dry run, which takes the backend to be as the configuration describes it.
    fn facts(&self) -> Option<&Facts>;

    /// `None` in a dry run.
    fn live(&self) -> Option<Arc<dyn LiveBackend>>;

    /// Ends a dry run at a question that only the real upstream can answer.
    fn cannot_tell(&self, what: &str) -> Refusal {
        Cause::UpstreamFailed.because(format!("only the real upstream can tell {what}"))
    }
}

/// A running upstream, which can still be asked while its response is on the way.
pub trait LiveBackend: Send + Sync {
    /// The upstream's answer as it is.
    fn fetch(&self, permit: Permit) -> BoxFuture<'_, Result<Response<Body>, Refusal>>;

    fn facts(&self) -> &Facts;

    /// Of the client's request.
    fn bodies(&self) -> &BodyState;
}
