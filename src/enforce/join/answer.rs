//! A masked answer, held in memory while documents are joined into it.

use std::sync::Arc;

use bytes::Bytes;
use http::response::Parts;
use http::{Response, header};
use serde_json::Value;

use super::Plan;
use crate::document::{
    Document, MaskError, Shape, Syntax, parse_json, read_members, replace_members, weight_of_text,
};
use crate::enforce::body::stream::{self, MAX_NESTING, ReadError};
use crate::enforce::request::RoutedRequest;
use crate::net::{Body, BodyState, full};
use crate::refusal::{Cause, Refusal};

pub struct Answer {
    head: Parts,
    /// As it is without the joins.
    text: Bytes,
}

/// Of each document in an answer, the top-level members that hold references.
pub struct Referrers {
    shape: &'static Shape,
    pub documents: Vec<Document>,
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
        Ok(Self { head, text })
    }

    pub(super) fn parse(&self, room: &mut Room) -> Result<Value, Refusal> {
        room.hold(weight_of_text(&self.text))?;
        parse_json(&self.text, Syntax::Lenient, MAX_NESTING).map_err(|_| unreadable())
    }

    /// `None` if it holds no document.
    pub fn referrers(&self, plan: &Plan, room: &mut Room) -> Result<Option<Referrers>, Refusal> {
        if self.text.is_empty() {
            return Ok(None);
        }
        room.hold(weight_of_text(&self.text))?;
        for shape in plan.shapes {
            match read_members(shape, &self.text, plan.fields.clone()) {
                Ok(documents) if !documents.is_empty() => {
                    return Ok(Some(Referrers { shape, documents }));
                }
                Ok(_) | Err(MaskError::Shape(_)) => {}
                Err(_) => return Err(unreadable()),
            }
        }
        Ok(None)
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    pub fn replace(&mut self, Referrers { shape, documents }: Referrers) -> Result<(), Refusal> {
        let text = replace_members(shape, &self.text, documents).map_err(|_| unreadable())?;
        self.text = text.into();
        Ok(())
    }

    pub fn into_response(mut self) -> Response<Body> {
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
