//! The collection that a request is about, and the requests that the gateway makes to it for itself.

use std::sync::{Arc, OnceLock};

use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::backend::{Backend, LiveBackend};
use super::facts::{CollectionKey, Fact, Facts, Finding, Unanswered};
use super::warning;
use crate::dialect::{Dialect, Listing, Matches};
use crate::document::{Document, FieldPath, Types};
use crate::enforce::body::stream;
use crate::enforce::call::Call;
use crate::enforce::permit;
use crate::enforce::permit::Permit;
use crate::enforce::response::filter;
use crate::net::{Body, BodyState};
use crate::refusal::{Cause, Refusal};

/// So many ids keep a URL within what gunicorn takes, beside a filter of ordinary size.
const IDS_AT_ONCE: usize = 25;
const CHECK: HeaderName = HeaderName::from_static("x-docgate-check");

pub struct Collection {
    backend: Arc<dyn LiveBackend>,
    pub key: CollectionKey,
    pub name: String,
    path: String,
    /// The client's, so that the backend answers from the same data.
    headers: HeaderMap,
    service_token: Option<HeaderValue>,
    pub dialect: &'static dyn Dialect,
    pub listing: &'static Listing,
    pub types: Types,
    pub max_document: usize,
    /// Found out at most once in a request.
    pub has_documents: OnceLock<Finding>,
}

pub type Answer = Result<Matches, Unanswered>;

impl Collection {
    /// `None` in a dry run, and where the request is about no collection's documents.
    pub fn of(call: &Call<'_>, backend: &impl Backend) -> Option<Arc<Self>> {
        let (listing, backend) = (call.dialect.listing()?, backend.live()?);
        Some(Arc::new(Self {
            key: backend.facts().key(call),
            backend,
            name: call.endpoint.collection.clone()?,
            path: call.path_at(0).to_owned(),
            headers: call.headers.clone(),
            service_token: call.config.service_token.clone(),
            dialect: call.dialect,
            listing,
            types: call.types.clone(),
            max_document: call.max_document(),
            has_documents: OnceLock::new(),
        }))
    }

    pub fn facts(&self) -> &Facts {
        self.backend.facts()
    }

    pub fn recall(&self, fact: Fact<'_>) -> Option<Finding> {
        self.facts().get(self.key, fact)
    }

    pub fn remember(&self, fact: Fact<'_>, finding: Finding) -> Finding {
        self.facts().set(self.key, fact, finding);
        finding
    }

    pub fn warn(&self, message: &str) {
        warning::warn_about(&self.name, message);
    }

    pub fn bodies(&self) -> &BodyState {
        self.backend.bodies()
    }

    pub async fn fetch(&self, permit: Permit) -> Result<Response<Body>, Refusal> {
        self.backend.fetch(permit).await
    }

    /// Sends a request that changes nothing, marked so that the backend's log can tell it apart.
    pub async fn check(
        &self,
        method: Method,
        target: String,
        mut headers: HeaderMap,
        body: Option<Document>,
    ) -> Result<Response<Body>, Refusal> {
        headers.insert(CHECK, HeaderValue::from_static("1"));
        self.fetch(Permit::own(method, target, headers, body)).await
    }

    /// Up to `limit` of the documents that the backend finds with this filter.
    pub async fn ask(&self, filter: Option<Value>, limit: usize) -> Result<Answer, Refusal> {
        let filter = filter
            .map(|it| self.dialect.encode_filter(it))
            .transpose()?;
        let filter = self.dialect.traits().filter_parameter.zip(filter);
        let filter = filter.map(|(name, filter)| (name.to_owned(), filter.to_string()));
        let ask = |ids_only| {
            let query = self.listing.query(limit, ids_only);
            self.list(filter.iter().cloned().chain(query).collect())
        };
        match ask(true).await? {
            // A hook of the backend may fail on documents that lack its fields.
            Err(Unanswered::Rejected(
                StatusCode::BAD_REQUEST | StatusCode::INTERNAL_SERVER_ERROR,
            )) if self.listing.ids_only.is_some() => ask(false).await,
            answer => Ok(answer),
        }
    }

    /// Those of `ids` whose documents match a filter of the policy; `None` if the backend cannot
    /// be relied on to say.
    pub async fn matching(
        &self,
        filter: &Value,
        ids: &[Value],
    ) -> Result<Option<Vec<Value>>, Refusal> {
        let Ok(filter) = self.pushed_down(filter).await? else {
            return Ok(None);
        };
        let mut matching = Vec::new();
        for ids in ids.chunks(IDS_AT_ONCE) {
            let mut open = ids.to_vec();
            while !open.is_empty() {
                let both = json!({"$and": [{"_id": {"$in": open}}, filter]});
                let found = match self.ask(Some(both), open.len()).await {
                    Ok(Ok(found)) => found,
                    Ok(Err(unanswered)) => {
                        self.unanswered(unanswered);
                        return Ok(None);
                    }
                    Err(refusal) if refusal.cause.status().is_client_error() => return Ok(None),
                    Err(refusal) => return Err(refusal),
                };
                let before = open.len();
                open.retain(|id| !found.ids.contains(id));
                matching.extend(found.ids);
                // The backend's pages may be shorter than was asked for.
                if found.is_complete || open.len() == before {
                    break;
                }
            }
        }
        Ok(Some(matching))
    }

    /// Whether one document matches a filter of the policy; `None` as for [`Self::matching`].
    pub async fn matches(&self, id: &Value, filter: &Value) -> Result<Option<bool>, Refusal> {
        let matching = self.matching(filter, std::slice::from_ref(id)).await?;
        Ok(matching.map(|ids| !ids.is_empty()))
    }

    /// The same for a filter of the gateway's own, which compares no text and names no date.
    pub async fn matches_unprobed(
        &self,
        id: &Value,
        filter: &Value,
    ) -> Result<Option<bool>, Refusal> {
        if self.heeds(&FieldPath::id()).await? != Finding::Yes {
            return Ok(None);
        }
        let both = json!({"$and": [{"_id": {"$in": [id]}}, filter]});
        Ok((self.ask(Some(both), 1).await?.ok()).map(|found| !found.is_empty))
    }

    /// A document as the backend serves it now, if it does.
    pub async fn read(&self, id: &Value) -> Result<Option<Document>, Refusal> {
        Ok(match self.get_by_id(id).await? {
            (StatusCode::OK, Some(Value::Object(document))) => Some(document),
            _ => None,
        })
    }

    pub async fn get_by_id(&self, id: &Value) -> Result<(StatusCode, Option<Value>), Refusal> {
        let id = id.as_str().map_or_else(|| id.to_string(), str::to_owned);
        let id = utf8_percent_encode(&id, NON_ALPHANUMERIC);
        self.get(format!("{}/{id}", self.path)).await
    }

    /// What the list serves of a document when it is to load only these fields.
    pub async fn read_projected(
        &self,
        id: &Value,
        fields: &[FieldPath],
    ) -> Result<Option<Value>, Refusal> {
        let filter = self.dialect.encode_filter(json!({"_id": {"$in": [id]}}))?;
        let filter = (self.dialect.traits().filter_parameter)
            .map(|name| (name.to_owned(), filter.to_string()));
        let query = filter
            .into_iter()
            .chain(self.listing.projecting(fields))
            .collect();
        let (status, answer) = self.get(permit::target(&self.path, &query)).await?;
        let list = answer
            .filter(|_| status == StatusCode::OK)
            .zip(self.listing.documents);
        Ok(list.and_then(|(list, at)| list.pointer(at)?.get(0).cloned()))
    }

    /// Whether the backend says that a document can be changed with PATCH.
    pub async fn takes_patch(&self, path: &str) -> Result<bool, Refusal> {
        if let Some(finding) = self.recall(Fact::TakesPatch) {
            return Ok(finding == Finding::Yes);
        }
        let headers = self.headers.clone();
        let answer = (self.check(Method::OPTIONS, path.to_owned(), headers, None)).await?;
        let allowed = answer
            .headers()
            .get(header::ALLOW)
            .and_then(|it| it.to_str().ok());
        let finding =
            allowed.map(|it| self.remember(Fact::TakesPatch, it.contains("PATCH").into()));
        Ok(finding == Some(Finding::Yes))
    }

    /// Logs why a question got no answer, and returns the refusal of a request that needed one.
    pub fn unanswered(&self, unanswered: Unanswered) -> Refusal {
        let advice = &self.listing.advice;
        match unanswered {
            Unanswered::Unreadable => {
                let message = filter::wrong_layout(self.listing);
                self.warn(&message);
                Cause::Unmaskable.because(message)
            }
            // Any caller can name a collection that does not exist.
            Unanswered::Rejected(status @ StatusCode::NOT_FOUND) => {
                warning::warn(format!(
                    "the upstream has no list where a request's path names a collection; if that \
                     path is right, check {}",
                    advice.wrong_layout
                ));
                filter::withheld(status)
            }
            Unanswered::Rejected(status) => {
                let check = match status {
                    StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "`service_token`",
                    StatusCode::METHOD_NOT_ALLOWED => "that the collection can be listed",
                    _ => advice.rejected_filter,
                };
                self.warn(&format!(
                    "the upstream answered {status} to the gateway's own list request; check {check}"
                ));
                filter::withheld(status)
            }
        }
    }

    async fn list(&self, query: Vec<(String, String)>) -> Result<Answer, Refusal> {
        let path = format!("{}{}", self.path, self.listing.suffix);
        Ok(match self.get(permit::target(&path, &query)).await? {
            (StatusCode::OK, answer) => {
                (answer.and_then(|it| self.listing.matches(&it))).ok_or(Unanswered::Unreadable)
            }
            (status, _) => Err(Unanswered::Rejected(status)),
        })
    }

    async fn get(&self, target: String) -> Result<(StatusCode, Option<Value>), Refusal> {
        let mut headers = self.headers.clone();
        if let Some(token) = &self.service_token {
            headers.insert(header::AUTHORIZATION, token.clone());
        }
        let answer = self.check(Method::GET, target, headers, None).await?;
        let (mut head, body) = answer.into_parts();
        // These say nothing about the collection.
        if matches!(head.status.as_u16(), 408 | 429 | 502..) {
            return Err(Cause::UpstreamFailed.because(format!(
                "the upstream answered {} to a request that the gateway needed for its check",
                head.status
            )));
        }
        let answer = stream::json(&mut head.headers, body, self.max_document).await;
        Ok((head.status, answer.ok()))
    }
}
