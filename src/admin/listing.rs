//! Lists: `page`, `pagesize`, `filter` and `sort`, as RESTHeart has them.

use std::cmp::Ordering;

use axum::Extension;
use http::StatusCode;
use serde_json::Value;

use super::access::Root;
use super::call::AdminCall;
use super::error::{ApiError, ApiResult, reply};
use super::records::annotated;
use crate::document::{
    Document, FieldPath, Filter, Reading, Syntax, Verdict, parse_json, value_at,
};
use crate::policy::{RecordKind, name_in};

pub(super) struct Paging {
    pub skip: u32,
    pub size: u32,
}

const DEFAULT_PAGE_SIZE: u32 = 100;
const MAX_PAGE_SIZE: u32 = 1000;
const MAX_PAGE: u32 = u32::MAX / MAX_PAGE_SIZE;
const MAX_DEPTH: usize = 32;

/// One page as a bare array, with the number of all matches in `X-Total-Count`.
pub(super) async fn list(Root(call): Root, Extension(kind): Extension<RecordKind>) -> ApiResult {
    let (page, filter, order) = (Paging::of(&call)?, filter(&call)?, order(&call)?);
    let (mut records, is_read) = (Vec::new(), filter.is_some() || !order.is_empty());
    for record in call.catalog.records(kind) {
        let body = is_read.then(|| record.body.unpack());
        let body = body.as_ref().and_then(Value::as_object);
        let matches = |filter: &Filter| {
            body.is_some_and(|body| filter.test(body, Reading::Exact) == Verdict::Yes)
        };
        if filter.as_ref().is_none_or(matches) {
            let fields = order.iter().map(|(path, _)| field(body?, path).cloned());
            records.push((record, Vec::from_iter(fields)));
        }
    }
    records.sort_by(|a, b| {
        let mut orderings = (a.1.iter().zip(&b.1).zip(&order)).map(|((a, b), (_, descending))| {
            let ordering = compare(a.as_ref(), b.as_ref());
            if *descending {
                ordering.reverse()
            } else {
                ordering
            }
        });
        (orderings.find(|ordering| ordering.is_ne())).unwrap_or_else(|| a.0.key.cmp(&b.0.key))
    });
    let listed = (records.iter().map(|(record, _)| record))
        .skip(page.skip as usize)
        .take(page.size as usize);
    let mut response = reply(
        StatusCode::OK,
        &listed
            .map(|record| annotated(&call.catalog, record))
            .collect(),
    );
    response
        .headers_mut()
        .insert("x-total-count", records.len().into());
    Ok(response)
}

impl Paging {
    pub fn of(call: &AdminCall) -> Result<Self, ApiError> {
        let number = |name, default, most: u32| match call.param(name)? {
            None => Ok(default),
            Some(text) => (text
                .parse()
                .ok()
                .filter(|number| (1..=most).contains(number)))
            .ok_or_else(|| ApiError::invalid(format!("`{name}` must be from 1 to {most}"))),
        };
        let size = number("pagesize", DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE)?;
        let skip = (number("page", 1, MAX_PAGE)? - 1) * size;
        Ok(Self { skip, size })
    }
}

fn filter(call: &AdminCall) -> Result<Option<Filter>, ApiError> {
    let Some(text) = call.param("filter")?.filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let filter = Filter::parse(&json("filter", text)?)
        .map_err(|error| ApiError::invalid(format!("`filter`: {error}")))?;
    match filter.unsupported() {
        Some(operator) => Err(ApiError::invalid(format!(
            "`filter`: `{operator}` is not supported here"
        ))),
        None => Ok(Some(filter)),
    }
}

/// `{"priority": -1}` or `-priority`, as fields and whether each descends.
fn order(call: &AdminCall) -> Result<Vec<(FieldPath, bool)>, ApiError> {
    let path = |name: &str| {
        FieldPath::parse(name).map_err(|error| ApiError::invalid(format!("`sort`: {error}")))
    };
    let text = call.param("sort")?.unwrap_or_default().trim();
    if !text.starts_with('{') {
        let names = text.split_terminator(',');
        return names
            .map(|name| Ok((path(name.trim_start_matches('-'))?, name.starts_with('-'))))
            .collect();
    }
    let fields = json("sort", text)?;
    let fields = fields.as_object().into_iter().flatten();
    fields
        .map(|(name, direction)| match direction.as_i64() {
            Some(direction @ (1 | -1)) => Ok((path(name)?, direction < 0)),
            _ => Err(ApiError::invalid(format!(
                "`sort`: `{name}` must be 1 or -1"
            ))),
        })
        .collect()
}

fn json(name: &str, text: &str) -> Result<Value, ApiError> {
    parse_json(text.as_bytes(), Syntax::Lenient, MAX_DEPTH)
        .map_err(|error| ApiError::invalid(format!("`{name}` is not JSON: {error}")))
}

/// A list sorts by its first item.
fn field<'a>(body: &'a Document, path: &FieldPath) -> Option<&'a Value> {
    match value_at(body, path)? {
        Value::Array(items) => items.first(),
        value => Some(value),
    }
}

/// What is absent comes first, then numbers, then text.
fn compare(a: Option<&Value>, b: Option<&Value>) -> Ordering {
    fn rank(value: Option<&Value>) -> (u8, f64, &str) {
        let Some(text) = value.and_then(name_in) else {
            return (
                0,
                value.and_then(Value::as_bool).map_or(-1.0, f64::from),
                "",
            );
        };
        let is_text = value.is_some_and(|value| value.is_string() || value.get("$oid").is_some());
        let number = text.parse().ok().filter(|_| !is_text);
        number.map_or((2, 0.0, text), |number| (1, number, ""))
    }
    let (a, b) = (rank(a), rank(b));
    a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)).then(a.2.cmp(b.2))
}
