//! Lists: `page`, `pagesize`, `filter` and `sort`, as RESTHeart has them, and `search`.

use std::cmp::Ordering;
use std::collections::HashMap;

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
use crate::policy::{Catalog, RecordKey, RecordKind, name_in};

pub(super) struct Paging {
    pub skip: u32,
    pub size: u32,
}

struct SortKey {
    path: FieldPath,
    descends: bool,
    /// In either direction. MongoDB's own spellings keep its order.
    is_absent_last: bool,
}

/// As `sort`, the order in which ACL rules are tried.
const IN_FORCE: &str = "$order";
const DEFAULT_PAGE_SIZE: u32 = 100;
const MAX_PAGE_SIZE: u32 = 1000;
const MAX_PAGE: u32 = u32::MAX / MAX_PAGE_SIZE;
const MAX_DEPTH: usize = 32;

/// One page as a bare array, with the number of all matches in `X-Total-Count`.
pub(super) async fn list(Root(call): Root, Extension(kind): Extension<RecordKind>) -> ApiResult {
    let (page, filter) = (Paging::of(&call)?, filter(&call)?);
    let search = call.param("search")?.unwrap_or_default().to_lowercase();
    let words = Vec::from_iter(search.split_whitespace());
    let (order, positions) = match call.param("sort")?.unwrap_or_default().trim() {
        IN_FORCE => (Vec::new(), acl_positions(&call.catalog)),
        text => (order(text)?, HashMap::new()),
    };
    let is_read = filter.is_some() || !order.is_empty() || !words.is_empty();
    let mut records = Vec::new();
    for record in call.catalog.records(kind) {
        let whole = is_read.then(|| record.body.unpack());
        let body = whole.as_ref().and_then(Value::as_object);
        let matches = |filter: &Filter| {
            body.is_some_and(|body| filter.test(body, Reading::Exact) == Verdict::Yes)
        };
        let has = |word: &&str| {
            record.key.id.to_lowercase().contains(word)
                || whole.as_ref().is_some_and(|it| mentions(it, word))
        };
        if filter.as_ref().is_none_or(matches) && words.iter().all(has) {
            let fields = order.iter().map(|key| field(body?, &key.path).cloned());
            records.push((record, Vec::from_iter(fields)));
        }
    }
    let position = |key: &RecordKey| positions.get(&*key.id).copied().unwrap_or(usize::MAX);
    records.sort_by(|(a, a_fields), (b, b_fields)| {
        let pairs = a_fields.iter().zip(b_fields).zip(&order);
        let mut orderings = pairs.map(|((a, b), key)| key.compare(a.as_ref(), b.as_ref()));
        (orderings.find(|ordering| ordering.is_ne()))
            .unwrap_or_else(|| (position(&a.key), &a.key).cmp(&(position(&b.key), &b.key)))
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

/// Whether a key or a value has the word, which is in lower case.
fn mentions(value: &Value, word: &str) -> bool {
    let has = |text: &str| text.to_lowercase().contains(word);
    match value {
        Value::Object(members) => (members.iter()).any(|(key, it)| has(key) || mentions(it, word)),
        Value::Array(items) => items.iter().any(|it| mentions(it, word)),
        other => name_in(other).is_some_and(has),
    }
}

/// Where each ACL rule stands in the order in which they are tried.
fn acl_positions(catalog: &Catalog) -> HashMap<&str, usize> {
    let rules = catalog.policy().rules().iter();
    let ids = rules.filter(|it| it.acl().is_some()).map(|it| &*it.id);
    ids.zip(0..).collect()
}

/// `{"priority": -1}`, `-priority` or `priority desc`.
fn order(text: &str) -> Result<Vec<SortKey>, ApiError> {
    let key = |name: &str, descends, is_absent_last| {
        let path = FieldPath::parse(name);
        Ok(SortKey {
            path: path.map_err(|error| ApiError::invalid(format!("`sort`: {error}")))?,
            descends,
            is_absent_last,
        })
    };
    if !text.starts_with('{') {
        let terms = text.split_terminator(',').map(str::trim);
        return terms
            .map(|term| match term.rsplit_once(' ') {
                None => key(term.trim_start_matches('-'), term.starts_with('-'), false),
                Some((name, word)) => match word.to_lowercase().as_str() {
                    "asc" | "ascending" => key(name.trim(), false, true),
                    "desc" | "descending" => key(name.trim(), true, true),
                    _ => Err(ApiError::invalid(format!(
                        "`sort`: `{word}` must be `asc` or `desc`"
                    ))),
                },
            })
            .collect();
    }
    let fields = json("sort", text)?;
    let fields = fields.as_object().into_iter().flatten();
    fields
        .map(|(name, direction)| match direction.as_i64() {
            Some(direction @ (1 | -1)) => key(name, direction < 0, false),
            _ => Err(ApiError::invalid(format!(
                "`sort`: `{name}` must be 1 or -1"
            ))),
        })
        .collect()
}

impl SortKey {
    fn compare(&self, a: Option<&Value>, b: Option<&Value>) -> Ordering {
        let is_last = |it: Option<&Value>| self.is_absent_last && it.is_none_or(Value::is_null);
        is_last(a).cmp(&is_last(b)).then(match self.descends {
            true => compare(b, a),
            false => compare(a, b),
        })
    }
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
