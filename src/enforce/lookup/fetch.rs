//! Reads all that a lookup matches from a running backend, or fails. A part is never taken for all.

use std::collections::HashSet;

use http::StatusCode;
use serde_json::{Value, json};

use super::query::{Collector, Found, LookupError, LookupQuery};
use crate::config::UpstreamConfig;
use crate::dialect::{DataRequest, Endpoint, Part};
use crate::document::{all_of, conjuncts};
use crate::enforce::collection::{Backend, Collection, Page, Unanswered};
use crate::refusal::{Cause, Refusal};

/// For one query. Many documents can have the same few values.
const MAX_REQUESTS: usize = 250;

pub async fn fetch(
    query: &LookupQuery,
    (config, endpoint): (&UpstreamConfig, &Endpoint),
    backend: &impl Backend,
) -> Result<Found, LookupError> {
    let collection = Collection::for_gateway(config, endpoint, backend);
    let collection = collection.ok_or(LookupError::Unsettled)?;
    let mut reader = PageReader {
        query,
        collector: Collector::new(query, collection.dialect),
        collection: &collection,
        seen: HashSet::new(),
        requests: 0,
    };
    let filter_of = |query: &LookupQuery| query.whole_filter(collection.dialect, &collection.types);
    let mut filters = vec![filter_of(query)];
    if let Some(ids) = (query.among.as_ref()).filter(|_| query.select == collection.fields.id)
        && collection.misses_ids_in_lists(ids).await.map_err(failed)?
    {
        let alone = |id: &Value| LookupQuery {
            among: Some(vec![id.clone()]),
            ..query.clone()
        };
        filters = ids.iter().map(|id| filter_of(&alone(id))).collect();
    }
    while let Some(filter) = filters.pop() {
        match reader.read_all(&filter).await {
            Ok(()) => {}
            Err(PageError::UrlTooLong) => {
                filters.extend(halves(filter).ok_or(LookupError::TooLarge)?)
            }
            Err(PageError::Lookup(error)) => return Err(error),
        }
    }
    Ok(reader.collector.finish())
}

struct PageReader<'a> {
    query: &'a LookupQuery,
    collection: &'a Collection,
    collector: Collector<'a>,
    /// The ids of the documents that have been collected.
    seen: HashSet<String>,
    requests: usize,
}

enum PageError {
    UrlTooLong,
    Lookup(LookupError),
}

impl PageReader<'_> {
    async fn read_all(&mut self, filter: &Value) -> Result<(), PageError> {
        let filter = self.collection.pushed_down(filter).await??;
        let mut request = self.query.request(self.collection.dialect, filter);
        let mut outcome = self.read_pages(request.clone()).await;
        // The backend may allow no page this large, or a hook may need fields that were left out.
        if let Err(PageError::Lookup(LookupError::Rejected(_))) = outcome {
            (request.limit, request.projection) = (None, None);
            outcome = self.read_pages(request.clone()).await;
        }
        // A deletion moves the next page's first document onto a page that has been read.
        if outcome? == Pass::MayHaveSkipped {
            self.read_pages(request).await?;
        }
        Ok(())
    }

    async fn read_pages(&mut self, mut request: DataRequest) -> Result<Pass, PageError> {
        let (dialect, mut pass) = (self.collection.dialect, Pass::Whole);
        let (mut ids, mut earlier_total) = (HashSet::new(), None);
        let (filter, has_pages) = (
            request.restriction.clone(),
            [Part::Page, Part::Skip].map(|it| !dialect.name_of(it).is_empty()),
        );
        for number in 1.. {
            let Page {
                documents,
                mut total,
            } = self.page(request.clone()).await?;
            let (length, known) = (documents.len(), ids.len());
            let selects_id = self.query.select == dialect.fields().id;
            if selects_id && total.is_some_and(|it| it > self.query.max_values as u64) {
                return Err(LookupError::TooLarge.into());
            }
            for document in documents {
                let id = dialect
                    .fields()
                    .id_of(&document)
                    .ok_or(Unanswered::Unreadable);
                let id = id.map_err(|it| self.unanswered(it))?.to_string();
                if ids.insert(id.clone()) && self.seen.insert(id) {
                    self.collector.add(document)?;
                }
            }
            if has_pages == [false; 2] {
                // Each request is for the documents that are left, and so is its total.
                total = total.map(|it| it + known as u64);
            } else if number > 1
                && total
                    .zip(earlier_total)
                    .is_none_or(|(now, then)| now < then)
            {
                pass = Pass::MayHaveSkipped;
            }
            let is_last = match total {
                _ if length == 0 || self.collector.is_complete() => true,
                Some(total) => ids.len() as u64 >= total && pass == Pass::Whole,
                None => {
                    request.limit.is_some() && !self.collection.may_be_full_page(length).await?
                }
            };
            if is_last {
                break;
            }
            if ids.len() == known && (length > 1 || has_pages == [false; 2]) {
                let fault = "the upstream serves the same page again; check that it pages as its dialect does by default";
                return Err(LookupError::Failed(fault.to_owned()).into());
            }
            earlier_total = total;
            match has_pages {
                [true, _] => request.page = Some(number + 1),
                [_, true] => request.skip = Some(request.skip.unwrap_or(0) + length as u64),
                _ => {
                    let seen =
                        Value::from_iter(ids.iter().filter_map(|it| it.parse::<Value>().ok()));
                    let others = json!({dialect.fields().id.as_str(): {"$nin": seen}});
                    request.restriction = all_of(filter.iter().cloned().chain([others]));
                }
            }
        }
        Ok(pass)
    }

    async fn page(&mut self, request: DataRequest) -> Result<Page, PageError> {
        self.requests += 1;
        if self.requests > MAX_REQUESTS {
            return Err(LookupError::TooLarge.into());
        }
        let page = self.collection.page(request).await?;
        page.map_err(|it| self.unanswered(it))
    }

    fn unanswered(&self, why: Unanswered) -> PageError {
        let fault = self.collection.fault(why);
        PageError::Lookup(match why {
            Unanswered::Rejected(StatusCode::BAD_REQUEST | StatusCode::INTERNAL_SERVER_ERROR) => {
                LookupError::Rejected(fault)
            }
            _ => LookupError::Failed(fault),
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    Whole,
    MayHaveSkipped,
}

/// Two shorter filters that together match the same documents, each with half of its longest `$in`.
fn halves(filter: Value) -> Option<[Value; 2]> {
    fn list(clause: &mut Value) -> Option<&mut Vec<Value>> {
        let condition = clause.as_object_mut()?.values_mut().next()?;
        condition.get_mut("$in")?.as_array_mut()
    }
    let mut first = conjuncts(filter);
    let lengths = first
        .iter_mut()
        .enumerate()
        .filter_map(|(at, it)| Some((list(it)?.len(), at)));
    let (length, at) = lengths.max().filter(|it| it.0 > 1)?;
    let mut second = first.clone();
    *list(second.get_mut(at)?)? = list(first.get_mut(at)?)?.split_off(length / 2);
    Some([first, second].map(|clauses| json!({"$and": clauses})))
}

fn failed(refusal: Refusal) -> LookupError {
    LookupError::Failed(refusal.for_operator().to_owned())
}

impl From<Refusal> for PageError {
    fn from(refusal: Refusal) -> Self {
        match refusal.cause {
            Cause::UrlTooLong => Self::UrlTooLong,
            _ => Self::Lookup(failed(refusal)),
        }
    }
}

impl From<LookupError> for PageError {
    fn from(error: LookupError) -> Self {
        Self::Lookup(error)
    }
}
