//! Finds the values of one lookup for one caller, through the lookups that it uses.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::{Value, json};

use super::Resolver;
use super::cache::LookupResult;
use super::source::LookupSource;
use crate::document::{Document, FieldPath, Reading, Verdict, all_of};
use crate::enforce::{Collector, Found, LookupError, LookupQuery, NamedValues};
use crate::gateway::upstreams::Upstreams;
use crate::policy::{Condition, Lookup, LookupBindings, LookupSets, MAX_LOOKUP_DEPTH};

/// A list, or `None` if the lookup needs a variable that the caller lacks.
pub(super) type Values = Option<Arc<Value>>;

/// One lookup, at its collection.
struct Hop<'a, U> {
    resolver: &'a Resolver<'a, U>,
    lookup: &'a Lookup,
    source: LookupSource<'a>,
    depth: usize,
}

impl<'a, U: Upstreams> Resolver<'a, U> {
    /// All its values, or those that are `among` these.
    pub(super) async fn values(
        &self,
        name: &str,
        among: Option<&[Value]>,
    ) -> Result<Values, LookupError> {
        self.hop(name, 1)?.values(among).await
    }

    fn hop(&self, name: &str, depth: usize) -> Result<Hop<'_, U>, LookupError> {
        let failed = |fault| LookupError::Failed(format!("the lookup `{name}` {fault}"));
        let lookup = (self.snapshot.policy.lookup(name))
            .ok_or_else(|| failed("does not exist, or does not load"))?;
        if depth > MAX_LOOKUP_DEPTH {
            return Err(failed("is part of a cycle, or of too long a chain"));
        }
        let beside = (self.route.upstream, self.route.endpoint.db.as_deref());
        let source = LookupSource::find(&self.snapshot.upstreams, &lookup.from, beside).ok_or_else(|| {
            failed("has a `from` at which no upstream has a collection; on this route, give it as a path")
        })?;
        Ok(Hop {
            resolver: self,
            lookup,
            source,
            depth,
        })
    }

    /// `key` stands for the query in the cache.
    pub(super) async fn ask(
        &self,
        name: &str,
        source: &LookupSource<'_>,
        query: &LookupQuery,
        (key, lifetime): (&Value, Duration),
    ) -> LookupResult {
        // Boxed, so that an answer from the cache does not pay for the size of a fetch.
        let find = async { Box::pin(self.upstreams.find(name, source, query, self.client)).await };
        if !self.upstreams.is_live() {
            return find.await;
        }
        let LookupQuery {
            select,
            among,
            fields,
            max_values,
            ..
        } = query;
        let place = (
            &source.upstream.config.prefix,
            &source.endpoint.db,
            source.collection(),
        );
        let fields = Vec::from_iter(fields.iter().map(|it| it.as_str()));
        let text = serde_json::to_string(&(place, key, select.as_str(), among, fields, max_values));
        let text = text.map_err(|error| LookupError::Failed(error.to_string()))?;
        (self.snapshot.lookups)
            .get_or_fetch((source.collection(), text), lifetime, find)
            .await
    }
}

impl<U: Upstreams> Hop<'_, U> {
    async fn values(&self, among: Option<&[Value]>) -> Result<Values, LookupError> {
        let mut sets = LookupSets::default();
        if self.lookup.uses.is_empty() {
            return self.select(&sets, among).await;
        }
        if self.filter(&sets, self.resolver.request.now).is_none() {
            return Ok(None);
        }
        // The documents with these values say what to ask the inner lookups about.
        let documents = match self.documents(among).await {
            Err(LookupError::TooLarge) => None,
            other => other?,
        };
        let documents =
            (documents.as_ref()).map(|found| found.documents.as_deref().unwrap_or_default());
        for name in BTreeSet::from_iter(self.lookup.uses.iter().map(|it| &it.name)) {
            sets.insert(name.clone(), self.inner(name, documents).await?);
        }
        match among
            .zip(documents)
            .and_then(|it| self.test_locally(&sets, it))
        {
            Some(values) => values.map(Some),
            None => self.select(&sets, among).await,
        }
    }

    fn inner<'s>(
        &'s self,
        name: &'s str,
        documents: Option<&'s [Document]>,
    ) -> BoxFuture<'s, Result<Values, LookupError>> {
        Box::pin(async move {
            let hop = self.resolver.hop(name, self.depth + 1)?;
            let mut named = NamedValues {
                is_partial: documents.is_none(),
                ..NamedValues::default()
            };
            for usage in self.lookup.uses.iter().filter(|it| it.name == name) {
                named.add_stored(
                    self.source.dialect(),
                    documents.unwrap_or_default(),
                    &usage.field,
                );
                named.is_partial |= usage.is_negated;
            }
            named.dedup();
            let is_usable = !named.is_partial && named.values.len() <= hop.lookup.max_values;
            match hop.values(is_usable.then_some(&named.values)).await {
                Err(LookupError::Rejected(_)) if is_usable => hop.values(None).await,
                outcome => outcome,
            }
        })
    }

    async fn documents(&self, among: Option<&[Value]>) -> Result<Option<Found>, LookupError> {
        let sets = &LookupSets::default();
        let own = |now| self.lookup.own_filter(self.bindings(sets, now));
        match among {
            Some(_) => self
                .ask(own, among, self.lookup.dependent_fields())
                .await
                .transpose(),
            None => Ok(None),
        }
    }

    async fn select(
        &self,
        sets: &LookupSets,
        among: Option<&[Value]>,
    ) -> Result<Values, LookupError> {
        let found = self
            .ask(|now| self.filter(sets, now), among, Vec::new())
            .await;
        Ok(found.transpose()?.map(|it| it.values))
    }

    /// Tests documents that are fetched already, to save a query. `None` unless they settle the
    /// clauses that use lookups.
    fn test_locally(
        &self,
        sets: &LookupSets,
        (among, documents): (&[Value], &[Document]),
    ) -> Option<Result<Arc<Value>, LookupError>> {
        let filter = self
            .lookup
            .dependent_filter(self.bindings(sets, self.resolver.request.now))?;
        let (condition, dialect) = (
            Condition::typed(filter, self.source.types())?,
            self.source.dialect(),
        );
        let reading = match dialect.typing().stored() {
            Reading::Rendered if self.resolver.upstreams.is_live() => Reading::Collated,
            reading => reading,
        };
        let query = self.query(json!({}), Some(among), Vec::new());
        let mut collector = Collector::new(&query, dialect);
        for document in documents {
            match condition.test(document, reading) {
                Verdict::Yes if let Err(error) = collector.add(document.clone()) => {
                    return Some(Err(error));
                }
                Verdict::Yes | Verdict::No => {}
                Verdict::Unknown => return None,
            }
        }
        Some(Ok(collector.finish().values))
    }

    /// `filter` takes the time. That is left out of the cache's key, since an answer is kept only briefly.
    async fn ask(
        &self,
        filter: impl Fn(i64) -> Option<Value>,
        among: Option<&[Value]>,
        fields: Vec<FieldPath>,
    ) -> Option<LookupResult> {
        let query = self.query(filter(self.resolver.request.now)?, among, fields);
        let timeless = self.lookup.reads_time.then(|| filter(0)).flatten();
        let key = (
            timeless.as_ref().unwrap_or(&query.filter),
            self.lookup.cache_time,
        );
        Some(
            self.resolver
                .ask(&self.lookup.name, &self.source, &query, key)
                .await,
        )
    }

    fn query(&self, filter: Value, among: Option<&[Value]>, fields: Vec<FieldPath>) -> LookupQuery {
        LookupQuery {
            filter,
            select: self.lookup.select.clone(),
            among: among.map(<[Value]>::to_vec),
            fields,
            max_values: self.lookup.max_values,
        }
    }

    fn filter(&self, sets: &LookupSets, now: i64) -> Option<Value> {
        let bindings = self.bindings(sets, now);
        let parts = [
            self.lookup.own_filter(bindings)?,
            self.lookup.dependent_filter(bindings)?,
        ];
        Some(all_of(parts).unwrap_or_else(|| json!({})))
    }

    fn bindings<'b>(&'b self, sets: &'b LookupSets, now: i64) -> LookupBindings<'b> {
        LookupBindings {
            policy: &self.resolver.snapshot.policy,
            caller: self.resolver.caller,
            collection: self.source.collection(),
            types: self.source.types(),
            stored_under: self.source.endpoint.stored_under,
            sets,
            now,
        }
    }
}
