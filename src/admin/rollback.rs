//! `POST /store/accept` and `POST /store/repair`, for a store that has lost commits.

use serde_json::json;

use super::access::Root;
use super::error::{ApiError, ApiResult, ok};
use crate::store::Resolution;

pub(super) async fn accept(root: Root) -> ApiResult {
    resolve(root, Resolution::Accept).await
}

pub(super) async fn repair(root: Root) -> ApiResult {
    resolve(root, Resolution::Repair).await
}

async fn resolve(Root(call): Root, resolution: Resolution) -> ApiResult {
    call.only_params(&[])?;
    if call.is_preview() {
        return Err(ApiError::invalid("this request has no preview"));
    }
    let live = &call.admin.live;
    match live.resolve_rollback(&call.actor(), resolution).await? {
        Some(count) => ok(json!({"differences": count, "revision": live.status().revision})),
        None => Err(ApiError::conflict("The store has lost nothing")),
    }
}
