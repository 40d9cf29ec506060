//! Fetches the stored document that a request is about, before the request is let through.

use std::borrow::Cow;

use http::{HeaderValue, StatusCode, header};
use serde_json::{Value, json};

use super::backend::Backend;
use super::client::Collection;
use super::coverage::{self, Answers, Detail, Judged, Readings};
use super::errors;
use super::path_name::{self, Name};
use crate::dialect::{DataRequest, Endpoint, Operation, Params, documents_in, with_query};
use crate::document::{Document, FieldSet};
use crate::enforce::body::stream::{self, ReadError};
use crate::enforce::call::Call;
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

pub struct Prefetch<'a, B> {
    pub call: &'a Call<'a>,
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
    wanted: Answers,
}

pub enum Found {
    Nothing,
    /// There is a document, but not one that the request may have. To be answered as a missing one.
    Withheld,
    Document(Box<Stored>),
}

enum Fetched {
    Nothing,
    Withheld,
    Failed(StatusCode),
    Document(Document, Option<HeaderValue>),
}

impl Found {
    pub fn document(self) -> Result<Box<Stored>, Refusal> {
        match self {
            Self::Document(stored) => Ok(stored),
            Self::Nothing | Self::Withheld => Err(Refusal::not_found()),
        }
    }
}

impl Stored {
    /// The document under the access that it was looked up for.
    pub fn under<'a>(&'a self, wanted: &'a Access) -> Judged<'a> {
        Judged {
            access: wanted,
            document: &self.document,
            readings: self.readings,
            answers: &self.wanted,
        }
    }
}

impl<B: Backend> Prefetch<'_, B> {
    pub async fn by_path(&self) -> Result<Found, Refusal> {
        let call = self.call;
        if let Some(filter) = self.filter_by_id().await? {
            match self.fetch(Operation::Read, Some(filter)).await? {
                // Such as a user id that mongoose cannot cast. The gateway may decide without it.
                Fetched::Failed(StatusCode::BAD_REQUEST) => {}
                // A dry run's upstream applies no filter.
                fetched => return self.judge(fetched, self.collection.is_some()).await,
            }
        }
        match self.fetch(Operation::Read, None).await? {
            // RESTHeart fails on a version of another type, except in a list.
            Fetched::Failed(StatusCode::INTERNAL_SERVER_ERROR) if call.is_exact() => {
                let segment = call.endpoint.id.as_deref().unwrap_or_default();
                match call.dialect.decode_id(segment, call.params) {
                    Ok(id) => self.by_id(&id).await,
                    Err(_) => Ok(Found::Withheld),
                }
            }
            fetched => self.judge(fetched, false).await,
        }
    }

    /// For a write that names its document in the body.
    pub async fn by_id(&self, id: &Value) -> Result<Found, Refusal> {
        let filter = json!({self.call.id_field().as_str(): {"$eq": id}});
        let fetched = self.fetch(Operation::List, Some(filter)).await?;
        self.judge(fetched, false).await
    }

    /// Where the backend can say with the document itself whether the access covers it.
    async fn filter_by_id(&self) -> Result<Option<Value>, Refusal> {
        let filtering = self.call.dialect.filtering();
        let applies = filtering.is_some_and(|it| it.on_read_by_id) && !self.call.is_exact();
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
        self.collection.filter(|_| !self.call.is_exact())
    }

    async fn judge(&self, fetched: Fetched, is_covered: bool) -> Result<Found, Refusal> {
        let (document, etag) = match fetched {
            Fetched::Document(document, etag) => (document, etag),
            Fetched::Nothing => return Ok(Found::Nothing),
            Fetched::Withheld => return Ok(Found::Withheld),
            Fetched::Failed(status) if status.is_client_error() => {
                return Err(errors::withheld(status));
            }
            Fetched::Failed(_) => return Err(unreadable()),
        };
        let call = self.call;
        if let Some(collection) = self.collection
            && !path_name::is_asked_for(call.into(), collection.fields, &document)
        {
            collection.warn(&errors::wrong_layout(collection.filtering));
            return Ok(Found::Withheld);
        }
        let name = Name::in_doubt(call, self.read);
        let is_delete = call.endpoint.operation == Operation::Delete;
        let mut stored = Stored {
            document,
            etag,
            readable: None,
            readings: (self.served())
                .map_or(Readings::whole(call.dialect.typing().stored()), |_| {
                    Readings::SERVED
                }),
            wanted: Answers::covered(is_covered),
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
            return Ok(Found::Withheld);
        }
        if is_delete && name.is_none() {
            return Ok(Found::Document(stored.into()));
        }

        let is_alike = stored.wanted.is_covered && self.read.condition() == self.wanted.condition();
        let (detail, known) = (Detail::for_reading(self.read), Answers::covered(is_alike));
        let answers = &self
            .settle(self.read, detail, &stored.document, known)
            .await?;
        stored.readable = Judged {
            answers,
            ..stored.under(self.read)
        }
        .fields();
        Ok(match name.zip(stored.readable.as_ref()) {
            Some((name, readable)) if !name.is_open(&stored.document, readable) => Found::Withheld,
            _ => Found::Document(stored.into()),
        })
    }

    async fn settle(
        &self,
        access: &Access,
        detail: Detail,
        document: &Document,
        known: Answers,
    ) -> Result<Answers, Refusal> {
        let mut answers = [known];
        if let Some(collection) = self.served() {
            coverage::settle(collection, access, detail, &[document], &mut answers).await?;
        }
        let [answers] = answers;
        Ok(answers)
    }

    /// Reads the document at the request's path, or the first of a list.
    async fn fetch(&self, operation: Operation, filter: Option<Value>) -> Result<Fetched, Refusal> {
        let (call, dialect, none) = (self.call, self.call.dialect, Params::new());
        let is_list = operation == Operation::List;
        let request = DataRequest {
            restriction: filter,
            other: dialect.prefetch_parameters(if is_list { &none } else { call.params }),
            ..DataRequest::new(Endpoint::bare(operation))
        };
        let Ok(encoded) = dialect.encode(request) else {
            return Ok(Fetched::Failed(StatusCode::BAD_REQUEST));
        };
        let target = with_query(call.path_at(usize::from(!is_list)), &encoded.params);
        let response = self.backend.forward(call.own_get(target));
        let (mut head, body) = response.await?.into_parts();
        if !matches!(head.status, StatusCode::OK | StatusCode::NOT_FOUND) {
            return Ok(Fetched::Failed(head.status));
        }
        let answer = stream::json(&mut head.headers, body, call.max_document()).await;
        let shape = dialect.shape(operation, None);
        let found = match answer.map(|it| documents_in(shape, &it).cloned().unwrap_or_default()) {
            // Eve sends a document that it has marked as deleted along with its 404.
            answer if head.status == StatusCode::NOT_FOUND => {
                return Ok(
                    match answer.is_ok_and(|it| it.get(call.id_field().as_str()).is_some()) {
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
