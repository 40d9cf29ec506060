//! Restrictions on a route with no collection behind it: stamps and masks, but no filters.

use http::header::{ETAG, IF_MATCH, IF_NONE_MATCH};
use http::{HeaderValue, Method, StatusCode};
use serde_json::Value;

use super::body::format::not_documents;
use super::body::parsed::ParsedBody;
use super::collection::{Backend, errors::withheld};
use super::permit::Permit;
use super::request::{Payload, RoutedRequest};
use super::response::{CallerView, OnUnreadable, ResponseFilter};
use super::write::stamps::{self, Stamps};
use crate::dialect::{ONE_OR_MANY, Operation, with_query};
use crate::document::{Document, FieldPath, FieldSet, Shape};
use crate::policy::{Access, Actions, Decision, Grant};
use crate::refusal::{Cause, Refusal};

pub(super) async fn admit(
    mut request: RoutedRequest<'_>,
    decision: Decision,
    backend: &impl Backend,
) -> Result<Permit, Refusal> {
    let Decision {
        mut read,
        create,
        change,
        ..
    } = decision;
    let is_handler = request.endpoint.operation == Operation::Handler;
    let is_filtered = |access: &Access| !access.is_empty() && access.has_condition();
    if is_filtered(&create)
        || is_filtered(&change)
        || (!is_handler && request.actions() == Actions::READ && is_filtered(&read))
    {
        return Err(Cause::Unenforceable
            .because("a document filter applies, and cannot be enforced on this route"));
    }
    let is_checked = |grant: &Grant| !grant.checks.is_empty() || !grant.fields.is_all();
    if create.grants.iter().chain(&change.grants).any(is_checked) {
        return Err(Cause::Unenforceable.because(
            "a `checkFilter` or `writableFields` applies, and cannot be enforced on this route",
        ));
    }
    if !is_handler && request.method == Method::PUT && create.is_empty() != change.is_empty() {
        require_existence(&mut request, create.is_empty(), backend).await?;
    }
    let grants = Vec::from_iter(create.grants.iter().chain(&change.grants));
    if grants.iter().any(|grant| !grant.stamps.is_empty()) {
        stamp_body(&mut request, &grants).await?;
    }

    if !is_handler && request.method == Method::POST && !read.is_empty() {
        // The answer to a POST here need not be a stored document, so no filter can judge it.
        read = Access::of(read.fields_ever());
    }
    if read.is_unrestricted() {
        return request.unchanged();
    }
    let shape = if is_handler || read.has_condition() {
        &ONE_OR_MANY
    } else {
        &Shape::Free
    };
    let visible = CallerView::new(&request, read, OnUnreadable::IdOnly, FieldSet::all());
    let response_filter = ResponseFilter::new(&request, Some(shape), visible, None);
    Ok(request.unchanged()?.filtered(response_filter))
}

/// A PUT creates or replaces, depending on whether the resource exists. This caller may do only one.
async fn require_existence(
    request: &mut RoutedRequest<'_>,
    must_exist: bool,
    backend: &impl Backend,
) -> Result<(), Refusal> {
    let found = backend
        .forward(request.own_get(with_query(request.raw_path, request.params)))
        .await?;
    let any = HeaderValue::from_static("*");
    match (found.status(), must_exist) {
        (StatusCode::OK, true) => {
            let version = found
                .headers()
                .get(ETAG)
                .filter(|etag| !etag.as_bytes().starts_with(b"W/"));
            request
                .headers
                .entry(IF_MATCH)
                .or_insert(version.cloned().unwrap_or(any));
        }
        (StatusCode::NOT_FOUND | StatusCode::GONE, false) => {
            drop(request.headers.insert(IF_NONE_MATCH, any))
        }
        (StatusCode::OK, false) => {
            return Err(
                Cause::Forbidden.because("this resource exists, and no rule allows changing it")
            );
        }
        (StatusCode::NOT_FOUND | StatusCode::GONE, true) => {
            return Err(Cause::Forbidden.because("no rule allows creating this resource"));
        }
        (status, _) if status.is_client_error() => return Err(withheld(status)),
        _ => {
            return Err(Cause::UpstreamFailed
                .because("the upstream did not say whether the resource exists"));
        }
    }
    Ok(())
}

async fn stamp_body(request: &mut RoutedRequest<'_>, grants: &[&Grant]) -> Result<(), Refusal> {
    // Only a POST is taken for a new document. What another would change is not known.
    let (dialect, stored) = (
        request.dialect,
        (request.method != Method::POST).then(Document::new),
    );
    request.read_body().await?;
    if matches!(request.payload, Payload::Absent) {
        request.payload = Payload::Read(ParsedBody::empty());
    }
    let documents = match &mut request.required_body().await?.json {
        Value::Array(documents) => documents.as_mut_slice(),
        document => std::slice::from_mut(document),
    };
    for document in documents {
        let document = document.as_object_mut().ok_or_else(not_documents)?;
        let stamps = Stamps::of(grants.iter().copied(), dialect, document)?;
        stamps.guard(document)?;
        stamps.strip(document)?;
        if let Some(stamp) = stamps
            .paths()
            .find(|stamp| has_lookalike(document, stamp.as_str()))
        {
            return Err(stamps::disturbed(stamp));
        }
        stamps.apply(document, stored.as_ref())?;
    }
    Ok(())
}

/// Whether a key is left that some JSON binder reads as the stamp: Go's and .NET's ignore case,
/// and others expand dotted keys.
fn has_lookalike(document: &Document, stamp: &str) -> bool {
    let fold = |text: &str| text.to_uppercase().to_lowercase();
    let (root, rest) = stamp
        .split_once('.')
        .map_or((stamp, None), |(root, rest)| (root, Some(rest)));
    document.iter().any(|(key, value)| match (rest, value) {
        (Some(rest), Value::Object(nested)) if key == root => has_lookalike(nested, rest),
        _ => {
            let parts: Vec<&str> = key
                .split(['.', '[', ']'])
                .filter(|part| !part.is_empty())
                .collect();
            let paths = FieldPath::parse(&fold(&parts.join(".")))
                .ok()
                .zip(FieldPath::parse(&fold(stamp)).ok());
            paths.is_some_and(|(key, stamp)| key.overlaps(&stamp))
        }
    })
}
