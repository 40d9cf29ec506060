//! What the pipeline sends its requests to.

use super::lookups::LookupSource;
use super::route::Route;
use crate::enforce::{Backend, Found, LookupError, LookupQuery};
use crate::net::Client;
use crate::policy::Decision;

/// The real upstreams, or fake ones.
pub(super) trait Upstreams: Sync {
    /// `decision` is `None` for a preflight.
    fn open<'a>(
        &'a self,
        route: &'a Route<'a>,
        client: &'a Client,
        decision: Option<&Decision>,
    ) -> impl Backend + use<'a, Self>;

    /// Answers a query of the lookup `name`.
    fn find(
        &self,
        name: &str,
        source: &LookupSource<'_>,
        query: &LookupQuery,
        client: &Client,
    ) -> impl Future<Output = Result<Found, LookupError>> + Send;

    /// Whether requests take effect, so that answers can be cached.
    fn is_live(&self) -> bool;

    /// Whether the documents of the request's collection can be fetched.
    fn knows_documents(&self) -> bool;
}
