//! What the gateway tells about itself: its history, its state and its routes.

use std::mem::replace;
use std::sync::Arc;

use axum::body::Body;
use axum::response::IntoResponse;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header;
use serde_json::{Value, json};

use super::access::AnyRoot;
use super::call::AdminLevel;
use super::error::{ApiError, ApiResult, ok};
use super::listing::Paging;
use super::records::kind_named;
use crate::source::{FileFormat, Source};
use crate::store::HistoryQuery;

pub(super) async fn history(AnyRoot(call): AnyRoot) -> ApiResult {
    call.only_params(&["kind", "id", "revision", "page", "pagesize"])?;
    let kind = call.param("kind")?.map(kind_named);
    let page = Paging::of(&call)?;
    let revision = call.param("revision")?.map(str::parse).transpose();
    let query = HistoryQuery {
        revision: revision.map_err(|_| ApiError::invalid("`revision` must be a whole number"))?,
        kind: kind.transpose()?,
        id: call.param("id")?.map(str::to_owned),
        tenant: call.tenant().cloned(),
        skip: page.skip.into(),
        limit: page.size.into(),
    };
    let mut separator = "";
    let entries = Arc::clone(&call.admin.live).history(query).await?;
    let entries = entries.map_ok(move |entry| format!("{}{entry}", replace(&mut separator, ",")));
    let text = |text: &str| stream::iter([Ok(text.to_owned())]);
    let list = (text("[").chain(entries).chain(text("]")))
        .inspect_err(|error| tracing::warn!("a page of the history was cut off: {error}"));
    let json = [(header::CONTENT_TYPE, "application/json")];
    Ok((json, Body::from_stream(list)).into_response())
}

pub(super) async fn status(AnyRoot(call): AnyRoot) -> ApiResult {
    let (status, catalog) = (call.admin.live.status(), &call.catalog);
    let broken = (catalog.broken().iter())
        .filter(|(key, _)| call.find(catalog, key).is_some())
        .map(
            |(key, problems)| json!({"kind": key.kind.name(), "id": key.id, "problems": problems}),
        );
    ok(json!({
        "caller": call.actor(),
        "issuers": (call.level == AdminLevel::Root).then(|| catalog.issuers()),
        "multi_tenant": catalog.multi_tenant(),
        "tenancy": catalog.policy().tenancy().is_some(),
        "acl_order": (call.level == AdminLevel::Root).then(|| format!("{:?}", catalog.policy().acl_order()).to_lowercase()),
        "revision": status.revision,
        "age_seconds": status.age.map(|age| age.as_millis() as f64 / 1000.0),
        "store_error": status.error.map(|error| error.to_string()),
        "broken": broken.collect::<Value>(),
    }))
}

pub(super) async fn openapi() -> ApiResult {
    let document = Source::parse(
        "openapi.yaml",
        include_str!("openapi.yaml"),
        FileFormat::Yaml,
    );
    ok(document.map_err(ApiError::internal)?.root().value().clone())
}
