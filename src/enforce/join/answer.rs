//! A masked answer, held in memory while documents are joined into it.

use std::sync::Arc;

use bytes::Bytes;
use http::response::Parts;
use http::{Response, header};
use serde_json::Value;

use super::Plan;
use crate::dialect::{documents_in, documents_in_mut};
use crate::document::{Document, Shape, Syntax, parse_json, weight_of_text};
use crate::enforce::body::stream::{self, MAX_NESTING, ReadError};
use crate::enforce::request::RoutedRequest;
use crate::net::{Body, BodyState, full};
use crate::refusal::{Cause, Refusal};

pub struct Answer {
    head: Parts,
    /// As it is without the joins.
    text: Bytes,
    pub(super) json: Value,
}

/// What the joins of one request may still take.
pub struct Room {
    bodies: Arc<BodyState>,
    max_weight: usize,
    weight: usize,
    requests: usize,
}

const MAX_REQUESTS: usize = 250;

impl Answer {
    pub async fn read(response: Response<Body>, room: &Room) -> Result<Self, Refusal> {
        let (mut head, body) = response.into_parts();
        let body = stream::decompressed(&mut head.headers, body)?;
        let text = stream::collect(body, room.max_weight)
            .await
            .map_err(|error| match error {
                ReadError::TooLarge => too_much(),
                ReadError::Broken => unreadable(),
            })?;
        Ok(Self {
            head,
            text,
            json: Value::Null,
        })
    }

    pub fn parse(&mut self, room: &mut Room) -> Result<(), Refusal> {
        if !self.text.is_empty() {
            room.hold(weight_of_text(&self.text))?;
            self.json =
                parse_json(&self.text, Syntax::Lenient, MAX_NESTING).map_err(|_| unreadable())?;
        }
        Ok(())
    }

    pub fn documents(&mut self, plan: &Plan) -> Vec<&mut Document> {
        let fits = |shape: &&Shape| documents_in(shape, &self.json).is_some();
        let shape = plan.shapes.into_iter().find(fits);
        match shape.and_then(|shape| documents_in_mut(shape, &mut self.json)) {
            Some(Value::Array(list)) => list.iter_mut().filter_map(Value::as_object_mut).collect(),
            one => Vec::from_iter(one.and_then(Value::as_object_mut)),
        }
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    pub fn joined(mut self) -> Response<Body> {
        // `Display` would go through the slower `fmt` machinery.
        let mut text = Vec::with_capacity(2 * self.text.len());
        if !self.text.is_empty() && serde_json::to_writer(&mut text, &self.json).is_ok() {
            self.text = text.into();
        }
        self.unjoined()
    }

    pub fn unjoined(mut self) -> Response<Body> {
        if !self.text.is_empty() {
            (self.head.headers).insert(header::CONTENT_LENGTH, self.text.len().into());
        }
        Response::from_parts(self.head, full(self.text))
    }
}

impl Room {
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
