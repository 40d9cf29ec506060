//! Answers the policy's lookups in a dry run: from sample documents, or else from the real upstream.

use std::collections::HashMap;
use std::sync::Arc;

use super::inbound::RawRequest;
use super::lookups::LookupSource;
use super::real_upstream::RealUpstreams;
use super::upstreams::Upstreams;
use crate::dialect::{Params, encode_segment};
use crate::document::{Document, Verdict};
use crate::enforce::{Collector, Found, LookupError, LookupQuery};
use crate::net::Client;
use crate::policy::Condition;
use crate::upstream::Upstream;

/// Documents by their collection's name.
pub type Samples = HashMap<String, Vec<Document>>;

#[derive(Default)]
pub(super) struct FakeLookups<'a> {
    pub samples: Option<&'a Samples>,
    /// The dry run's request, if a collection with no samples may be read from its upstream.
    pub fetching_for: Option<&'a RawRequest>,
}

/// One query of a lookup, and what came of it.
pub struct LookupRun {
    pub name: String,
    pub collection: String,
    /// Of the request for the first page, without its query.
    pub url: String,
    pub params: Params,
    pub found: Result<Found, LookupError>,
}

impl FakeLookups<'_> {
    pub(super) async fn run(
        &self,
        name: &str,
        source: &LookupSource<'_>,
        query: &LookupQuery,
        client: &Client,
    ) -> LookupRun {
        let (config, dialect) = (&source.upstream.config, source.dialect());
        let found = match (
            self.samples.and_then(|it| it.get(source.collection())),
            self.fetching_for,
        ) {
            (Some(documents), _) => select(documents, source, query),
            (None, Some(request)) => {
                // The gateway's own connections belong to its workers' threads.
                let source = LookupSource {
                    upstream: &Arc::new(Upstream::new(config.clone(), 1, &[])),
                    endpoint: source.endpoint.clone(),
                };
                RealUpstreams(request)
                    .find(name, &source, query, client)
                    .await
            }
            (None, None) => Err(LookupError::Unsettled),
        };
        let request = query.request(dialect, query.whole_filter(dialect, source.types()));
        let db = encode_segment(source.endpoint.db.as_deref().unwrap_or_default());
        let path = config
            .collections
            .path(&encode_segment(source.collection()), &db);
        let base = config
            .urls
            .first()
            .map(ToString::to_string)
            .unwrap_or_default();
        LookupRun {
            name: name.to_owned(),
            collection: source.collection().to_owned(),
            url: format!("{}{path}", base.trim_end_matches('/')),
            params: dialect
                .encode(request)
                .map(|it| it.params)
                .unwrap_or_default(),
            found,
        }
    }
}

fn select(
    documents: &[Document],
    source: &LookupSource<'_>,
    query: &LookupQuery,
) -> Result<Found, LookupError> {
    let (dialect, types) = (source.dialect(), source.types());
    let condition = Condition::typed(query.whole_filter(dialect, types), types);
    let mut collector = Collector::new(query, dialect);
    for document in documents {
        match (condition.as_ref()).map_or(Verdict::Yes, |it| {
            it.test(document, dialect.typing().stored())
        }) {
            Verdict::Yes => collector.add(document.clone())?,
            Verdict::No => {}
            Verdict::Unknown => return Err(LookupError::Unsettled),
        }
    }
    Ok(collector.finish())
}
