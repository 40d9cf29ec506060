//! A masked answer, held in memory while documents are joined into it.

use std::sync::Arc;

use bytes::Bytes;
use http::response::Parts;
use http::{Response, header};
use serde_json::Value;

use super::Plan;
use crate::document::{
    Document, Shape, Syntax, parse_json, read_members, remove_fields, replace_members,
    weight_of_text,
};
use crate::enforce::body::stream::{self, MAX_NESTING, ReadError};
use crate::enforce::request::RoutedRequest;
use crate::enforce::response::MaskedAs;
use crate::net::{Body, BodyState, full};
use crate::refusal::{Cause, Refusal};

pub struct Answer {
    head: Parts,
    /// As it is without the joins.
    text: Bytes,
}

/// What the joins of one request may still take.
pub struct JoinBudget {
    bodies: Arc<BodyState>,
    max_weight: usize,
    weight: usize,
    requests: usize,
}

const MAX_REQUESTS: usize = 250;

impl Answer {
    pub async fn read(response: Response<Body>, budget: &JoinBudget) -> Result<Self, Refusal> {
        let (mut head, body) = response.into_parts();
        let body = stream::decompressed(&mut head.headers, body)?;
        let text = stream::collect(body, budget.max_weight)
            .await
            .map_err(|error| match error {
                ReadError::TooLarge => too_much(),
                ReadError::Broken => unreadable(),
            })?;
        Ok(Self { head, text })
    }

    pub(super) fn parse(&self, budget: &mut JoinBudget) -> Result<Value, Refusal> {
        budget.hold(weight_of_text(&self.text))?;
        parse_json(&self.text, Syntax::Lenient, MAX_NESTING).map_err(|_| unreadable())
    }

    /// Of each document, the top-level members that hold references.
    pub fn referrers(
        &self,
        plan: &Plan,
        budget: &mut JoinBudget,
    ) -> Result<Vec<Document>, Refusal> {
        budget.hold(weight_of_text(&self.text))?;
        read_members(self.shape()?, &self.text, plan.fields.clone()).map_err(|_| unreadable())
    }

    fn shape(&self) -> Result<&'static Shape, Refusal> {
        (self.head.extensions.get())
            .map(|MaskedAs(shape)| *shape)
            .ok_or_else(unreadable)
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty()
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    /// Also if nothing was joined, or the spelling of the members would show whether anything was.
    pub fn replace(&mut self, referrers: Vec<Document>) -> Result<(), Refusal> {
        let text = replace_members(self.shape()?, &self.text, referrers);
        self.text = text.map_err(|_| unreadable())?.into();
        Ok(())
    }

    /// For a join that has failed. What the backend has joined by itself would show which documents exist.
    pub fn remove_references(&mut self, plan: &Plan) {
        let shape = self.shape().ok();
        let text = shape.and_then(|it| remove_fields(it, &self.text, &plan.fields).ok());
        // An app may answer a write with no document.
        self.text = text.map_or(Bytes::from_static(b"{}"), Bytes::from);
    }

    pub async fn into_response(mut self, plan: &Plan) -> Result<Response<Body>, Refusal> {
        self.head.headers.remove(header::CONTENT_LENGTH);
        let body = plan.caching.answer(&mut self.head, full(self.text)).await?;
        Ok(Response::from_parts(self.head, body))
    }
}

impl JoinBudget {
    pub fn of(request: &RoutedRequest<'_>) -> Self {
        Self {
            bodies: Arc::clone(request.bodies),
            max_weight: request.max_document(),
            weight: 0,
            requests: 0,
        }
    }

    pub(super) fn hold(&mut self, weight: usize) -> Result<(), Refusal> {
        self.weight += weight;
        match self.weight > self.max_weight {
            true => Err(too_much()),
            false => self.bodies.hold_parsed(self.weight),
        }
    }

    pub fn count_request(&mut self) -> Result<(), Refusal> {
        self.requests += 1;
        (self.requests <= MAX_REQUESTS)
            .then_some(())
            .ok_or_else(too_much)
    }
}

fn too_much() -> Refusal {
    Cause::Unenforceable.because(
        "the answer has too much for the gateway to join; ask for a smaller page or fewer joins, or raise `limits.body_bytes`",
    )
}

pub(super) fn unreadable() -> Refusal {
    Cause::Unmaskable.because("the upstream's answer could not be read for a join")
}
