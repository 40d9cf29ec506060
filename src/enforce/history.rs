//! Reads of a document's earlier versions. The caller must be able to read the document as it is
//! now, and each version as it was then.

use http::{HeaderValue, StatusCode, header};
use serde_json::{Value, json};

use super::body::stream;
use super::collection::{Backend, Collection, Prefetch, Stored, VirtualFields, errors};
use super::permit::Permit;
use super::query;
use super::request::RoutedRequest;
use super::response::{CallerView, OnUnreadable, ResponseFilter};
use super::values::project;
use crate::dialect::{DataRequest, History, Operation, Part, Version, documents_in, with_query};
use crate::document::{Document, FieldPath, FieldSet, Reading, value_at};
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

const PAGE_SIZE: u64 = 50;
const MAX_PAGES: u64 = 40;

pub(super) async fn read(
    request: RoutedRequest<'_>,
    mut query: DataRequest,
    read: Access,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let projected = query::take_projection(&request, &mut query)?;
    let collection = Collection::of(&request, backend);
    let prefetch = Prefetch {
        request: &request,
        backend,
        collection: collection.as_deref(),
        read: &read,
        wanted: &read,
    };
    let current = prefetch.by_path().await?.document()?;
    let (history, version) = (request.dialect.history().zip(query.version))
        .filter(|(history, _)| current.document.contains_key(history.number))
        .ok_or_else(|| Cause::BadQuery.because("this collection keeps no versions"))?;
    let mut check = VersionCheck {
        readable: current.readable.clone().ok_or_else(Refusal::not_found)?,
        prefetch,
        history,
        current: &current,
        etag: None,
    };
    let shape = match version {
        Version::Number(_) => {
            let asked = check.fetch(version, 1, None).await?;
            (check.admit(&asked).await?)
                .then_some(())
                .ok_or_else(Refusal::not_found)?;
            request.dialect.shape(Operation::Read, None)
        }
        Version::All | Version::Changes => {
            check.admit_all().await?;
            history.shape
        }
    };
    let VersionCheck { readable, etag, .. } = check;
    if version == Version::Changes && !readable.is_flat() {
        return Err(Cause::Forbidden.because(
            "the changes would show when a hidden member of an object was written; ask for all versions instead",
        ));
    }
    let visible = CallerView::new(
        &request,
        Access::of(readable),
        OnUnreadable::Impossible,
        projected,
    );
    let mut response = ResponseFilter::new(&request, Some(shape), visible.unnamed(), None);
    response.checked_version = Some(etag);
    Ok(request.without_body().forward(query)?.filtered(response))
}

struct VersionCheck<'a, B> {
    prefetch: Prefetch<'a, B>,
    history: &'static History,
    current: &'a Stored,
    /// In all the versions so far.
    readable: FieldSet,
    /// Of the first answer. It changes with each new version.
    etag: Option<HeaderValue>,
}

impl<B: Backend> VersionCheck<'_, B> {
    async fn admit_all(&mut self) -> Result<(), Refusal> {
        let name = self.prefetch.request.dialect.name_of(Part::Version);
        let by_number = |why: &str| {
            Cause::Forbidden.because(format!(
                "{why}; ask for one at a time, with a number in `{name}`"
            ))
        };
        let mut last = None;
        for page in 1..=MAX_PAGES {
            let versions = self.fetch(Version::All, page, None).await?;
            if !self.admit(&versions).await? {
                return Err(by_number("some versions of this document may not be read"));
            }
            let newest = versions.last().and_then(|it| self.number(it));
            let is_latest =
                |it: &Document| it.get(self.history.number) == it.get(self.history.latest);
            if newest <= last || versions.last().is_some_and(is_latest) {
                return Ok(());
            }
            last = newest;
        }
        Err(by_number("this document has too many versions to check"))
    }

    /// Whether the caller may read all of these. Narrows what is readable to what they all show.
    async fn admit(&mut self, versions: &[Document]) -> Result<bool, Refusal> {
        let read = self.prefetch.read;
        let tested = read.fields_tested();
        let is_as_now =
            |it: &Document| project(&tested, it) == project(&tested, &self.current.document);
        let mut rests_on_current = false;
        for version in versions {
            match read.fields_in(&(version, Reading::Served)) {
                _ if is_as_now(version) => rests_on_current = true,
                Some(fields) => self.readable = self.readable.intersect(&fields),
                None => return Ok(false),
            }
        }
        if rests_on_current && self.had_unserved_fields().await? {
            return Ok(false);
        }
        if let Some(collection) = self.prefetch.collection {
            let shown = Vec::from_iter(versions.iter().map(|it| (it, &self.readable)));
            let found = VirtualFields::find(collection, read, &shown, false).await?;
            let joined = found.joined.union(&FieldSet::only(found.unnamed));
            self.readable = match self.readable.is_all() {
                true => self.readable.minus(&joined),
                false => self.readable.minus(&joined).minus(&found.computed),
            };
        }
        Ok(true)
    }

    /// Whether an earlier version stores a tested field that is not served. Versions that are
    /// served alike could then differ in it.
    async fn had_unserved_fields(&mut self) -> Result<bool, Refusal> {
        let document = &self.current.document;
        let is_served = |field: &FieldPath| {
            let mut parents = field.ancestors();
            value_at(document, field).is_some()
                || parents.any(|it| value_at(document, &it).is_some_and(Value::is_array))
        };
        let mut unserved = self.prefetch.read.paths_tested().named();
        unserved.retain(|field| !is_served(field));
        for field in unserved {
            let filter = json!({field.as_str(): {"$exists": true}});
            // Where nothing matches, the backend serves the current version.
            let found = self.fetch(Version::All, 1, Some(filter)).await?;
            let is_earlier = |it: &&Document| self.number(it) != self.number(document);
            if (found.iter().filter(is_earlier)).any(|it| value_at(it, &field).is_none()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn number(&self, version: &Document) -> Option<u64> {
        version.get(self.history.number)?.as_u64()
    }

    async fn fetch(
        &mut self,
        version: Version,
        page: u64,
        filter: Option<Value>,
    ) -> Result<Vec<Document>, Refusal> {
        let Prefetch {
            request, backend, ..
        } = self.prefetch;
        let query = DataRequest {
            restriction: filter,
            version: Some(version),
            page: Some(page),
            limit: Some(PAGE_SIZE),
            other: request.passed.clone(),
            ..DataRequest::new(request.endpoint.clone())
        };
        let target = with_query(request.raw_path, &request.dialect.encode(query)?.params);
        let (mut head, body) = backend.forward(request.own_get(target)).await?.into_parts();
        self.etag = self.etag.take().or(head.headers.remove(header::ETAG));
        match head.status {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND => return Err(Refusal::not_found()),
            status => return Err(errors::withheld(status)),
        }
        let answer = stream::json(&mut head.headers, body, request.max_document()).await;
        let versions = answer.ok().and_then(|answer| match version {
            Version::Number(_) => Some(vec![answer.as_object()?.clone()]),
            _ => {
                let listed = answer.as_array().or(documents_in(
                    request.dialect.shape(Operation::List, None),
                    &answer,
                )
                .and_then(Value::as_array));
                listed?.iter().map(|it| it.as_object().cloned()).collect()
            }
        });
        versions.ok_or_else(|| {
            Cause::UpstreamFailed.because("the upstream did not return the versions for checking")
        })
    }
}
