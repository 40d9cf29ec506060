//! Looks for other collections' documents in an answer that the policy does not restrict.
//!
//! An app's own code may join them in unasked. The same path may also be a login or a download, so an
//! answer with none passes as it is.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use http::{Response, StatusCode, header};
use http_body_util::BodyExt;
use serde_json::Value;

use super::caching::Caching;
use super::filter::ResponseFilter;
use super::masked_body;
use super::view::{CallerView, OnUnreadable};
use crate::dialect::{Operation, documents_in};
use crate::document::{Document, FieldSet, Shape, Syntax, parse_json, weight_of_text};
use crate::enforce::body::stream::{MAX_NESTING, ReadError, collect, decompressed};
use crate::enforce::collection::{Collection, Fact, ProbeResult, UnstoredFields};
use crate::enforce::permit::{ResponseStep, StepContext, StepFuture};
use crate::enforce::request::RoutedRequest;
use crate::enforce::values::items;
use crate::net::headers::is_event_stream;
use crate::net::{Body, full, streamed};
use crate::policy::Access;
use crate::refusal::{Cause, Refusal};

pub struct UnaskedJoins {
    collection: Arc<Collection>,
    shape: &'static Shape,
    is_create: bool,
    is_delete: bool,
    /// For an answer that has some.
    filter: Box<ResponseFilter>,
    caching: Caching,
}

/// Where an answer has joined documents.
enum JoinsFound {
    None,
    AsDescribed,
    InOtherLayout,
}

impl UnaskedJoins {
    pub fn new(request: &RoutedRequest<'_>, collection: Arc<Collection>) -> Self {
        let operation = request.endpoint.operation;
        let is_delete = matches!(operation, Operation::Delete | Operation::DeleteMany);
        let shape = match operation {
            // Like a create, they answer with one document or several.
            Operation::UpdateMany | Operation::DeleteMany => Operation::Insert,
            _ => operation,
        };
        let shape = request.dialect.shape(shape, None);
        // Of a document that is gone, only the id is shown.
        let read = Access::of(match is_delete {
            true => FieldSet::only([request.id_field().clone()]),
            false => FieldSet::all(),
        });
        let visible = CallerView::new(request, read, OnUnreadable::Fail, FieldSet::all()).unnamed();
        let inspected = Some(Arc::clone(&collection));
        Self {
            collection,
            shape,
            is_create: operation == Operation::Insert,
            is_delete,
            filter: ResponseFilter::new(request, Some(shape), visible, inspected).into(),
            caching: Caching::new(request, false),
        }
    }

    async fn check(
        self: Box<Self>,
        response: Response<Body>,
        context: StepContext,
    ) -> Result<Response<Body>, Refusal> {
        if !response.status().is_success() || is_event_stream(response.headers(), true) {
            return Ok(response);
        }
        let (mut head, body) = response.into_parts();
        if head.headers.contains_key(header::CONTENT_ENCODING) {
            head.headers.remove(header::CONTENT_LENGTH);
        }
        let mut body = decompressed(&mut head.headers, body)?;
        // An app may send JSON under any content type.
        let start = masked_body::first(&mut body).await;
        let start = start.map_err(|error| Cause::UpstreamFailed.because(error))?;
        let may_be_json = matches!(start.trim_ascii_start().first(), None | Some(b'{' | b'['));
        let mut body = streamed(stream::iter([Ok(start)]).chain(body.into_data_stream()));
        let mut found = JoinsFound::None;
        if may_be_json {
            let text = collect(body, self.collection.max_document).await;
            let text = text.map_err(unreadable)?;
            found = self.search(&text).await?;
            body = full(text);
        }
        let kind = (head.headers.get(header::CONTENT_TYPE)).and_then(|it| it.to_str().ok());
        let is_part = head.status == StatusCode::PARTIAL_CONTENT;
        let body = match found {
            JoinsFound::None if !(is_part && kind.is_some_and(|it| it.contains("json"))) => {
                let body = self.caching.answer(&mut head, body).await?;
                return Ok(Response::from_parts(head, body));
            }
            // No layout takes this, so the filter treats it as any answer in a wrong one.
            JoinsFound::InOtherLayout => full("null"),
            JoinsFound::None | JoinsFound::AsDescribed => body,
        };
        let response = Response::from_parts(head, body);
        self.filter.apply(response, context).await
    }

    async fn search(&self, text: &[u8]) -> Result<JoinsFound, Refusal> {
        let (collection, bodies) = (&*self.collection, self.collection.bodies());
        bodies.hold_parsed(weight_of_text(text))?;
        if bodies.memory.is_large() {
            // Lets the work on a large body move off the worker's thread.
            tokio::task::yield_now().await;
        }
        let answer = parse_json(text, Syntax::Lenient, MAX_NESTING).unwrap_or_else(|_| {
            let lines = text.split(|it| *it == b'\n');
            Value::from_iter(
                lines.filter_map(|it| parse_json(it, Syntax::Lenient, MAX_NESTING).ok()),
            )
        });
        let mut documents = Vec::new();
        find_documents(collection, &answer, false, &mut documents);
        let documents = documents.iter().map(|it| it.0);
        let has_references = documents.len() > 0 && !collection.references.is_empty();
        let is_in_doubt = UnstoredFields::as_known(collection, documents.clone()).may_have_joins();
        if !(has_references || is_in_doubt) || !self.has_list().await? {
            return Ok(JoinsFound::None);
        }
        // Nothing can be asked about a document that is gone.
        let is_asked = !(has_references || self.is_delete);
        if is_asked
            && !UnstoredFields::in_whole(collection, documents)
                .await?
                .may_have_joins()
        {
            return Ok(JoinsFound::None);
        }
        let has_id = |it: &Value| {
            it.as_object()
                .and_then(|it| collection.fields.id_key(it))
                .is_some()
        };
        Ok(match documents_in(self.shape, &answer) {
            Some(documents) if items(documents).iter().all(has_id) => JoinsFound::AsDescribed,
            _ => JoinsFound::InOtherLayout,
        })
    }

    /// Whether the path is a collection's, in whatever envelope. A login or `/me` answers with a user too.
    async fn has_list(&self) -> Result<bool, Refusal> {
        let collection = &*self.collection;
        if collection.recall(Fact::HasList) == Some(ProbeResult::Yes) {
            return Ok(true);
        }
        let answer = match collection.get(collection.dialect.probe(1)).await? {
            (StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED, _) => return Ok(false),
            // Only a login or a signup takes a POST from a caller whom the app does not know.
            (StatusCode::UNAUTHORIZED, _) if self.is_create => return Ok(false),
            (StatusCode::OK, answer) => answer.unwrap_or_default(),
            // The list may be closed to this caller.
            _ => return Ok(true),
        };
        let mut documents = Vec::new();
        find_documents(collection, &answer, false, &mut documents);
        let list = documents_in(collection.dialect.shape(Operation::List, None), &answer);
        let has_list = list.is_some_and(Value::is_array) || documents.iter().any(|it| it.1);
        Ok(collection.remember(Fact::HasList, has_list.into()) == ProbeResult::Yes)
    }
}

/// The outermost objects that have an id, since the envelope may not be as it is described. Each comes
/// with whether it is in a list.
fn find_documents<'a>(
    collection: &Collection,
    value: &'a Value,
    is_listed: bool,
    found: &mut Vec<(&'a Document, bool)>,
) {
    match value {
        Value::Object(object) if collection.fields.id_key(object).is_some() => {
            found.push((object, is_listed));
        }
        Value::Object(object) => {
            (object.values()).for_each(|it| find_documents(collection, it, is_listed, found));
        }
        Value::Array(items) => {
            (items.iter()).for_each(|it| find_documents(collection, it, true, found));
        }
        _ => {}
    }
}

impl ResponseStep for UnaskedJoins {
    fn needs_whole_json(&self) -> bool {
        false
    }

    fn apply(self: Box<Self>, response: Response<Body>, context: StepContext) -> StepFuture {
        Box::pin(self.check(response, context))
    }
}

fn unreadable(error: ReadError) -> Refusal {
    match error {
        ReadError::TooLarge => Cause::Unmaskable.because(
            "the answer is too large to check for joined documents; ask for a smaller page, raise \
             `limits.body_bytes`, or list the path in the upstream's `handlers`",
        ),
        ReadError::Broken => Cause::UpstreamFailed.because("the upstream's response broke off"),
    }
}
