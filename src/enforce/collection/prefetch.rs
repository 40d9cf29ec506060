//! Fetches the stored document that a request is about, before the request is let through.

use http::{HeaderValue, StatusCode, header};
use serde_json::{Value, json};

use super::backend::Backend;
use super::client::Collection;
use super::coverage::{self, BackendAnswers, TestedDocument};
use super::errors;
use super::path_name::{self, PathName};
use crate::dialect::{DataRequest, Endpoint, Operation, Params, documents_in};
use crate::document::{Document, FieldSet, Reading, Verdict};
use crate::enforce::body::stream::{self, ReadError};
use crate::enforce::request::RoutedRequest;
use crate::policy::{Access, Condition};
use crate::refusal::{Cause, Refusal};

pub struct Prefetch<'a, B> {
    pub request: &'a RoutedRequest<'a>,
    pub backend: &'a B,
    pub collection: Option<&'a Collection>,
    pub read: &'a Access,
    /// What the request needs of the document: `read` itself, or the right to change it.
    pub wanted: &'a Access,
}

pub struct Stored {
    pub document: Document,
    pub etag: Option<HeaderValue>,
    /// `None` if the caller may not read it.
    pub readable: Option<FieldSet>,
    /// The policy's filter as the backend took it, if that is how it was found.
    pub filter: Option<Value>,
    reading: Reading,
    wanted: BackendAnswers,
}

pub enum Prefetched {
    Nothing,
    /// It exists, but the caller has no right to it. The answer must be that of a missing one.
    Withheld,
    Document(Box<Stored>),
}

impl Prefetched {
    pub fn document(self) -> Result<Box<Stored>, Refusal> {
        match self {
            Self::Document(stored) => Ok(stored),
            Self::Nothing | Self::Withheld => Err(Refusal::not_found()),
        }
    }
}

impl Stored {
    /// Whether the backend may store it otherwise, and can be asked.
    pub fn is_served(&self) -> bool {
        self.reading == Reading::Served
    }

    /// The verdict that the backend would surely give.
    pub fn test(&self, condition: &Condition) -> Verdict {
        let reading = if self.is_served() {
            Reading::Collated
        } else {
            self.reading
        };
        condition.test(&self.document, reading)
    }

    /// The document under the access that it was looked up for.
    pub fn under<'a>(&'a self, wanted: &'a Access) -> TestedDocument<'a> {
        TestedDocument {
            access: wanted,
            document: &self.document,
            reading: self.reading,
            answers: &self.wanted,
        }
    }
}

impl<B: Backend> Prefetch<'_, B> {
    pub async fn by_path(&self) -> Result<Prefetched, Refusal> {
        let request = self.request;
        if let Some(filter) = self.filter_by_id().await? {
            match self.fetch(Operation::Read, Some(filter)).await? {
                // The filter was rejected, as when mongoose cannot cast a user id. Fetch without it.
                Err(StatusCode::BAD_REQUEST) => {}
                fetched => return fetched.map_err(failed),
            }
        }
        match self.fetch(Operation::Read, None).await? {
            // RESTHeart fails on a version of another type, except in a list.
            Err(StatusCode::INTERNAL_SERVER_ERROR) if request.is_exact() => {
                let segment = request.endpoint.id.as_deref().unwrap_or_default();
                match request.dialect.decode_id(segment, request.params) {
                    Ok(id) => self.by_id(&id).await,
                    Err(_) => Ok(Prefetched::Withheld),
                }
            }
            fetched => fetched.map_err(failed),
        }
    }

    /// For a write that names its document in the body.
    pub async fn by_id(&self, id: &Value) -> Result<Prefetched, Refusal> {
        let filter = json!({self.request.id_field().as_str(): {"$eq": id}});
        (self.fetch(Operation::List, Some(filter)).await?).map_err(failed)
    }

    /// The filter to send with the fetch, if the backend applies one to a read by id.
    async fn filter_by_id(&self) -> Result<Option<Value>, Refusal> {
        let filtering = self.request.dialect.filtering();
        let applies = filtering.is_some_and(|it| it.on_read_by_id) && !self.request.is_exact();
        match (self.collection, self.wanted.filter().filter(|_| applies)) {
            (Some(collection), Some(filter)) if collection.is_too_long(&filter) => Ok(None),
            (Some(collection), Some(filter)) => Ok(collection.pushed_down(&filter).await?.ok()),
            (_, filter) => Ok(filter),
        }
    }

    /// The collection, if what it serves may differ from what it stores.
    fn served(&self) -> Option<&Collection> {
        self.collection.filter(|_| !self.request.is_exact())
    }

    async fn test_access(&self, mut stored: Stored) -> Result<Prefetched, Refusal> {
        let request = self.request;
        let (segment, is_lookup) = (
            request.endpoint.id.as_deref(),
            !request.lookup_fields.is_empty(),
        );
        if let Some(collection) = self.collection
            && !path_name::is_asked_for(request.dialect, segment, is_lookup, &stored.document)
        {
            collection.warn(&errors::wrong_layout(collection.filtering));
            return Ok(Prefetched::Withheld);
        }
        let name = PathName::if_maybe_hidden(request, self.read);
        let is_delete = request.endpoint.operation == Operation::Delete;
        self.ask_backend(
            self.wanted,
            !is_delete,
            &stored.document,
            &mut stored.wanted,
        )
        .await?;
        if stored.under(self.wanted).fields().is_none() {
            return Ok(Prefetched::Withheld);
        }
        if is_delete && name.is_none() {
            return Ok(Prefetched::Document(stored.into()));
        }

        let is_alike = stored.wanted.is_covered && self.read.condition() == self.wanted.condition();
        let per_rule = self.read.fields_always() != self.read.fields_ever();
        let answers = &mut BackendAnswers::covered(is_alike);
        self.ask_backend(self.read, per_rule, &stored.document, answers)
            .await?;
        stored.readable = TestedDocument {
            answers,
            ..stored.under(self.read)
        }
        .fields();
        Ok(match name.zip(stored.readable.as_ref()) {
            Some((name, readable)) if !name.is_visible(&stored.document, readable) => {
                Prefetched::Withheld
            }
            _ => Prefetched::Document(stored.into()),
        })
    }

    async fn ask_backend(
        &self,
        access: &Access,
        per_rule: bool,
        document: &Document,
        answers: &mut BackendAnswers,
    ) -> Result<(), Refusal> {
        let Some(collection) = self.served() else {
            return Ok(());
        };
        let answers = std::slice::from_mut(answers);
        coverage::ask_backend(collection, access, per_rule, &[document], answers).await
    }

    /// Tests the document at the request's path, or the first of a list. The inner error is the
    /// upstream's status.
    async fn fetch(
        &self,
        operation: Operation,
        filter: Option<Value>,
    ) -> Result<Result<Prefetched, StatusCode>, Refusal> {
        let (request, dialect, none) = (self.request, self.request.dialect, Params::new());
        let is_list = operation == Operation::List;
        // A dry run's upstream applies no filter.
        let is_covered = !is_list && filter.is_some() && self.collection.is_some();
        let query = DataRequest {
            restriction: filter.clone(),
            other: [
                dialect.prefetch_parameters(if is_list { &none } else { request.params }),
                request.passed.clone(),
            ]
            .concat(),
            ..DataRequest::new(Endpoint::bare(operation))
        };
        let Ok(encoded) = dialect.encode(query) else {
            return Ok(Err(StatusCode::BAD_REQUEST));
        };
        let permit = request.own_query(request.path_at(usize::from(!is_list)), &encoded);
        let response = self.backend.forward(permit);
        let (mut head, body) = response.await?.into_parts();
        if !matches!(head.status, StatusCode::OK | StatusCode::NOT_FOUND) {
            return Ok(Err(head.status));
        }
        let answer = stream::json(&mut head.headers, body, request.max_document()).await;
        let shape = dialect.shape(operation, None);
        let is_missing = head.status == StatusCode::NOT_FOUND;
        let found = match answer.map(|it| documents_in(shape, &it).cloned().unwrap_or_default()) {
            Ok(error) if is_missing => dialect.deleted_document(error).map(Value::Object),
            Err(ReadError::Broken) if is_missing => None,
            Ok(Value::Array(list)) if is_list => list.into_iter().next(),
            Ok(document) => Some(document),
            Err(ReadError::Broken) => return Err(unreadable()),
            Err(ReadError::TooLarge) => {
                errors::warn_too_large_to_check();
                return Ok(Ok(Prefetched::Withheld));
            }
        };
        let Some(Value::Object(document)) = found else {
            return found.map_or(Ok(Ok(Prefetched::Nothing)), |_| Err(unreadable()));
        };
        let stored = Stored {
            document,
            etag: head.headers.remove(header::ETAG),
            readable: None,
            filter: filter.filter(|_| is_covered),
            reading: (self.served()).map_or(dialect.typing().stored(), |_| Reading::Served),
            wanted: BackendAnswers::covered(is_covered),
        };
        self.test_access(stored).await.map(Ok)
    }
}

fn failed(status: StatusCode) -> Refusal {
    match status.is_client_error() {
        true => errors::withheld(status),
        false => unreadable(),
    }
}

fn unreadable() -> Refusal {
    Cause::UpstreamFailed.because("the upstream did not return the stored document for checking")
}
