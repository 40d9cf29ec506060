//! The groups of a user, as JXP's routes have them.

use std::collections::HashSet;
use std::convert::Infallible;

use axum::response::Response;
use http::header;
use serde_json::{Value, json};

use super::access::Root;
use super::call::AdminCall;
use super::error::{ApiError, ApiResult};
use super::records::{ok_with_etag, with_key, with_member};
use crate::dialect::{Params, parse_params};
use crate::document::Document;
use crate::policy::{Edit, RecordKey, RecordKind, name_in, names_in};

const GROUPS: &str = "groups";

pub(super) async fn get(call: AdminCall) -> ApiResult {
    let key = call.key(RecordKind::Users)?;
    call.check_may_read(&key)?;
    let body = call.catalog.get(&key).map(|record| &*record.body);
    Ok(groups_of(&key, body))
}

pub(super) async fn add(Root(call): Root) -> ApiResult {
    change_groups(&call, |held, named| held.extend_from_slice(named)).await
}

pub(super) async fn set(Root(call): Root) -> ApiResult {
    change_groups(&call, |held, named| named.clone_into(held)).await
}

pub(super) async fn remove(Root(call): Root) -> ApiResult {
    change_groups(&call, |held, named| held.retain(|it| !named.contains(it))).await
}

async fn change_groups(
    call: &AdminCall,
    change: impl Fn(&mut Vec<String>, &[String]),
) -> ApiResult {
    let (key, named) = (call.key(RecordKind::Users)?, named_groups(call).await?);
    let write = call.write(|catalog| {
        let current = call.editable(catalog, &key)?;
        let mut groups = held(current);
        change(&mut groups, &named);
        let edit = with_groups(&key, current, &distinct(groups))?;
        let answer = groups_of(&key, edit.1.as_ref());
        Ok((vec![edit], answer))
    });
    write.await
}

fn groups_of(key: &RecordKey, body: Option<&Value>) -> Response {
    let groups = held(body);
    ok_with_etag(&json!({"user_id": key.id, GROUPS: groups}), body)
}

fn held(body: Option<&Value>) -> Vec<String> {
    body.map(|body| names_in(body, GROUPS)).unwrap_or_default()
}

fn with_groups(key: &RecordKey, current: Option<&Value>, names: &[String]) -> ApiResult<Edit> {
    if held(current) == names && current.is_none_or(Value::is_object) {
        return Ok((key.clone(), current.cloned()));
    }
    let body = with_member(current, GROUPS, names.into())?;
    Ok((key.clone(), Some(with_key(key, body)?)))
}

fn distinct(mut names: Vec<String>) -> Vec<String> {
    let mut seen = HashSet::new();
    names.retain(|name| seen.insert(name.clone()));
    names
}

/// One name or a list of them.
fn names(value: &Value) -> Option<Vec<String>> {
    let values = value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice);
    values
        .iter()
        .map(|name| name_in(name).map(Into::into))
        .collect()
}

/// `group`, `group[]` and `group[0]`, from the query and from the body.
async fn named_groups(call: &AdminCall) -> ApiResult<Vec<String>> {
    let mut params = call.query.clone();
    params.retain(|(name, _)| name != "issuer");
    let mut object = Document::new();
    let content_type = call.headers.get(header::CONTENT_TYPE);
    match content_type.and_then(|value| multer::parse_boundary(value.to_str().ok()?).ok()) {
        Some(boundary) => {
            let invalid = |error| ApiError::invalid(format!("the body is not multipart: {error}"));
            params.extend(multipart(call, boundary).await.map_err(invalid)?);
        }
        None if call.body.trim_ascii_start().starts_with(b"{") => object = call.object()?,
        None => {
            let invalid = |reason| ApiError::invalid(format!("the form {reason}"));
            params.extend(parse_params(&call.body).map_err(invalid)?);
        }
    }
    let texts = params.into_iter().map(|(name, text)| (name, text.into()));
    let fields: Vec<_> = texts.chain(object).collect();
    if fields.is_empty() {
        return Err(ApiError::invalid("`group` is missing"));
    }
    let mut groups = Vec::new();
    for (name, value) in fields {
        let index = name
            .strip_prefix("group[")
            .and_then(|rest| rest.strip_suffix(']'));
        if name != "group"
            && !index.is_some_and(|index| index.bytes().all(|byte| byte.is_ascii_digit()))
        {
            return Err(ApiError::invalid(format!(
                "unknown field `{name}` (write `group`, or `group[0]`, `group[1]` and so on)"
            )));
        }
        groups.extend(names(&value).ok_or_else(|| {
            ApiError::invalid(format!("`{name}` must be a name or a list of names"))
        })?);
    }
    Ok(groups)
}

async fn multipart(call: &AdminCall, boundary: String) -> multer::Result<Params> {
    let body = futures_util::stream::iter([Ok::<_, Infallible>(call.body.clone())]);
    let (mut parts, mut fields) = (multer::Multipart::new(body, boundary), Params::new());
    while let Some(part) = parts.next_field().await? {
        fields.push((
            part.name().unwrap_or_default().to_owned(),
            part.text().await?,
        ));
    }
    Ok(fields)
}
