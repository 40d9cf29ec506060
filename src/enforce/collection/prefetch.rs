//! Fetches the stored document that a request is about, before the request is let through.

use std::borrow::Cow;

use http::{HeaderValue, StatusCode, header};
use serde_json::{Value, json};

use super::backend::Backend;
use super::client::Collection;
use super::coverage::{self, BackendAnswers, Detail, Readings, TestedDocument};
use super::errors;
use super::path_name::{self, PathName};
use crate::dialect::{DataRequest, Endpoint, Operation, Params, documents_in, with_query};
use crate::document::{Document, FieldSet};
use crate::enforce::body::stream::{self, ReadError};
use crate::enforce::request::RoutedRequest;
use crate::policy::Access;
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
    readings: Readings,
    wanted: BackendAnswers,
}

pub enum Prefetched {
    Nothing,
    /// It exists, but the caller has no right to it. The answer must be that of a missing one.
    Withheld,
    Document(Box<Stored>),
}

enum Fetched {
    Nothing,
    Withheld,
    Failed(StatusCode),
    Document(Document, Option<HeaderValue>),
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
    /// The document under the access that it was looked up for.
    pub fn under<'a>(&'a self, wanted: &'a Access) -> TestedDocument<'a> {
        TestedDocument {
            access: wanted,
            document: &self.document,
            readings: self.readings,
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
                Fetched::Failed(StatusCode::BAD_REQUEST) => {}
                // A dry run's upstream applies no filter.
                fetched => return self.judge(fetched, self.collection.is_some()).await,
            }
        }
        match self.fetch(Operation::Read, None).await? {
            // RESTHeart fails on a version of another type, except in a list.
            Fetched::Failed(StatusCode::INTERNAL_SERVER_ERROR) if request.is_exact() => {
                let segment = request.endpoint.id.as_deref().unwrap_or_default();
                match request.dialect.decode_id(segment, request.params) {
                    Ok(id) => self.by_id(&id).await,
                    Err(_) => Ok(Prefetched::Withheld),
                }
            }
            fetched => self.judge(fetched, false).await,
        }
    }

    /// For a write that names its document in the body.
    pub async fn by_id(&self, id: &Value) -> Result<Prefetched, Refusal> {
        let filter = json!({self.request.id_field().as_str(): {"$eq": id}});
        let fetched = self.fetch(Operation::List, Some(filter)).await?;
        self.judge(fetched, false).await
    }

    /// The filter to send with the fetch, if the backend applies one to a read by id.
    async fn filter_by_id(&self) -> Result<Option<Value>, Refusal> {
        let filtering = self.request.dialect.filtering();
        let applies = filtering.is_some_and(|it| it.on_read_by_id) && !self.request.is_exact();
        Ok(
            match (self.collection, self.wanted.filter().filter(|_| applies)) {
                (Some(collection), Some(filter)) => {
                    (collection.pushed_down(&filter).await?.ok()).map(Cow::into_owned)
                }
                (_, filter) => filter,
            },
        )
    }

    /// The collection, if what it serves may differ from what it stores.
    fn served(&self) -> Option<&Collection> {
        self.collection.filter(|_| !self.request.is_exact())
    }

    async fn judge(&self, fetched: Fetched, is_covered: bool) -> Result<Prefetched, Refusal> {
        let (document, etag) = match fetched {
            Fetched::Document(document, etag) => (document, etag),
            Fetched::Nothing => return Ok(Prefetched::Nothing),
            Fetched::Withheld => return Ok(Prefetched::Withheld),
            Fetched::Failed(status) if status.is_client_error() => {
                return Err(errors::withheld(status));
            }
            Fetched::Failed(_) => return Err(unreadable()),
        };
        let request = self.request;
        if let Some(collection) = self.collection
            && !path_name::is_asked_for(request.into(), collection.fields, &document)
        {
            collection.warn(&errors::wrong_layout(collection.filtering));
            return Ok(Prefetched::Withheld);
        }
        let name = PathName::if_maybe_hidden(request, self.read);
        let is_delete = request.endpoint.operation == Operation::Delete;
        let mut stored = Stored {
            document,
            etag,
            readable: None,
            readings: (self.served())
                .map_or(Readings::whole(request.dialect.typing().stored()), |_| {
                    Readings::SERVED
                }),
            wanted: BackendAnswers::covered(is_covered),
        };
        let detail = if is_delete {
            Detail::Coverage
        } else {
            Detail::Rules
        };
        stored.wanted = self
            .settle(self.wanted, detail, &stored.document, stored.wanted)
            .await?;
        if stored.under(self.wanted).fields().is_none() {
            return Ok(Prefetched::Withheld);
        }
        if is_delete && name.is_none() {
            return Ok(Prefetched::Document(stored.into()));
        }

        let is_alike = stored.wanted.is_covered && self.read.condition() == self.wanted.condition();
        let (detail, known) = (
            Detail::for_reading(self.read),
            BackendAnswers::covered(is_alike),
        );
        let answers = &self
            .settle(self.read, detail, &stored.document, known)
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

    async fn settle(
        &self,
        access: &Access,
        detail: Detail,
        document: &Document,
        known: BackendAnswers,
    ) -> Result<BackendAnswers, Refusal> {
        let mut answers = [known];
        if let Some(collection) = self.served() {
            coverage::ask_backend(collection, access, detail, &[document], &mut answers).await?;
        }
        let [answers] = answers;
        Ok(answers)
    }

    /// Reads the document at the request's path, or the first of a list.
    async fn fetch(&self, operation: Operation, filter: Option<Value>) -> Result<Fetched, Refusal> {
        let (request, dialect, none) = (self.request, self.request.dialect, Params::new());
        let is_list = operation == Operation::List;
        let query = DataRequest {
            restriction: filter,
            other: dialect.prefetch_parameters(if is_list { &none } else { request.params }),
            ..DataRequest::new(Endpoint::bare(operation))
        };
        let Ok(encoded) = dialect.encode(query) else {
            return Ok(Fetched::Failed(StatusCode::BAD_REQUEST));
        };
        let target = with_query(request.path_at(usize::from(!is_list)), &encoded.params);
        let response = self.backend.forward(request.own_get(target));
        let (mut head, body) = response.await?.into_parts();
        if !matches!(head.status, StatusCode::OK | StatusCode::NOT_FOUND) {
            return Ok(Fetched::Failed(head.status));
        }
        let answer = stream::json(&mut head.headers, body, request.max_document()).await;
        let shape = dialect.shape(operation, None);
        let found = match answer.map(|it| documents_in(shape, &it).cloned().unwrap_or_default()) {
            // Eve sends a document that it has marked as deleted along with its 404.
            answer if head.status == StatusCode::NOT_FOUND => {
                return Ok(
                    match answer.is_ok_and(|it| it.get(request.id_field().as_str()).is_some()) {
                        true => Fetched::Withheld,
                        false => Fetched::Nothing,
                    },
                );
            }
            Ok(Value::Array(list)) if is_list => list.into_iter().next(),
            Ok(document) => Some(document),
            Err(ReadError::Broken) => return Err(unreadable()),
            Err(ReadError::TooLarge) => {
                errors::warn_too_large_to_check();
                return Ok(Fetched::Withheld);
            }
        };
        match found {
            Some(Value::Object(document)) => Ok(Fetched::Document(
                document,
                head.headers.remove(header::ETAG),
            )),
            Some(_) => Err(unreadable()),
            None => Ok(Fetched::Nothing),
        }
    }
}

fn unreadable() -> Refusal {
    Cause::UpstreamFailed.because("the upstream did not return the stored document for checking")
}
