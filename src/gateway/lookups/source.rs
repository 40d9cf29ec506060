//! The collection that a lookup reads.

use std::sync::Arc;

use http::Method;

use crate::dialect::{Dialect, Endpoint, Mounted, Operation, Params};
use crate::document::Types;
use crate::gateway::prefix::upstream_of;
use crate::predicate::segments;
use crate::upstream::Upstream;

pub struct LookupSource<'a> {
    pub upstream: &'a Arc<Upstream>,
    pub endpoint: Endpoint,
}

impl<'a> LookupSource<'a> {
    /// `from` is a public path, or the name of a collection beside the one at `upstream` and `db`.
    pub fn find(
        upstreams: &'a [Arc<Upstream>],
        from: &str,
        (upstream, db): (&'a Arc<Upstream>, Option<&str>),
    ) -> Option<Self> {
        if !from.starts_with('/') {
            let at = Mounted {
                db,
                collection: from,
                below: &[],
            };
            return Self::at(upstream, &at)
                .filter(|_| db.is_some() || !upstream.config.collections.has_db());
        }
        let upstream = upstream_of(upstreams, from)?;
        let seen = Vec::from_iter(
            segments(from).skip(segments(upstream.config.stripped_prefix()).count()),
        );
        Self::at(upstream, &upstream.config.collections.locate(&seen)?)
    }

    fn at(upstream: &'a Arc<Upstream>, at: &Mounted<'_>) -> Option<Self> {
        let endpoint = (upstream.config.dialect)
            .endpoint(&Method::GET, at, &Params::new())
            .ok()?;
        (endpoint.operation == Operation::List).then_some(Self { upstream, endpoint })
    }

    pub fn collection(&self) -> &str {
        self.endpoint.collection_name()
    }

    pub fn dialect(&self) -> &'static dyn Dialect {
        self.upstream.config.dialect
    }

    pub fn types(&self) -> &'a Types {
        self.upstream.config.types(self.collection())
    }
}
