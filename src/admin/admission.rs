//! Authenticates a request to the admin API, reads it whole, and runs its handler.

use std::net::Ipv4Addr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::extract::{FromRequestParts, RawPathParams, Request, State};
use axum::middleware::Next;
use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout, timeout_at};

use super::call::{AdminCall, AdminLevel};
use super::error::{ApiError, ApiResult, ok};
use super::state::Admin;
use crate::auth::AuthError;
use crate::clock::now_millis;
use crate::dialect::parse_params;
use crate::document::{Identity, weight_of_text};
use crate::gateway::{RateKey, refuse_revoked};
use crate::net::BodyState;
use crate::refusal::{Cause, Refusal};

const PREVIEW: &str = "preview";
const MAX_BODY: usize = 1 << 20;
const MAX_IMPORT: usize = 256 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);

/// The middleware of every route that needs a token.
pub(super) async fn admit(
    State(admin): State<Arc<Admin>>,
    request: Request,
    next: Next,
) -> ApiResult {
    let (mut head, body) = request.into_parts();
    let identity = admin
        .gateway
        .issuers()
        .authenticate_bearer(&head.headers)
        .await
        .map_err(AuthError::refusal)?;
    let identity =
        identity.ok_or_else(|| Cause::NoToken.because("this request needs a bearer token"))?;
    let catalog = (admin.live.catalog())
        .ok_or_else(|| ApiError::unavailable("No policy has been loaded yet"))?;
    let now = now_millis();
    refuse_revoked(catalog.policy(), &identity, now)?;
    let level = AdminLevel::of(
        &catalog.policy().caller(Some(Arc::clone(&identity)), now),
        &admin.config,
    );
    let captures = RawPathParams::from_request_parts(&mut head, &()).await;
    let captures = captures.map_err(|_| ApiError::invalid("the path is not UTF-8"))?;
    let query = parse_params(head.uri.query().unwrap_or_default().as_bytes());
    let is_import = level == AdminLevel::Root && head.uri.path() == "/import";
    let (threads, usage) = match level {
        AdminLevel::Root => (Arc::clone(&admin.root_threads), None),
        _ => (
            Arc::clone(&admin.user_threads),
            Some(count_request(&admin, &identity)?),
        ),
    };
    let limit = if is_import { MAX_IMPORT } else { MAX_BODY };
    let mut call = AdminCall {
        captures: captures
            .iter()
            .map(|(name, text)| (name.into(), text.into()))
            .collect(),
        query: query.map_err(|reason| ApiError::invalid(format!("the query {reason}")))?,
        body: read(body, limit, usage.as_deref()).await?,
        headers: std::mem::take(&mut head.headers),
        now: now_millis(),
        reason: None,
        admin,
        catalog,
        identity,
        level,
        preview: None,
    };
    let preview = call.take_preview()?;
    let (admin, identity) = (Arc::clone(&call.admin), Arc::clone(&call.identity));
    head.extensions.insert(call);
    let handler = next.run(Request::from_parts(head, Default::default()));
    let answer = on_thread(threads, async move {
        let _held = usage;
        // The body may have been slow to come, or the queue long.
        if let Some(catalog) = admin.live.catalog() {
            refuse_revoked(catalog.policy(), &identity, now_millis())?;
        }
        Ok(handler.await)
    });
    let answer = answer.await?;
    match preview.filter(|_| answer.status().is_success()) {
        None => Ok(answer),
        Some(report) => ok((report.get().cloned())
            .ok_or_else(|| ApiError::invalid("only a change to the policy has a preview"))?),
    }
}

/// On a thread of its own, a large import holds up nothing else, and a client that hangs up cannot
/// cancel a change between its commit and its swap.
pub(super) async fn on_thread<T: Send + 'static>(
    threads: Arc<Semaphore>,
    work: impl Future<Output = ApiResult<T>> + Send + 'static,
) -> ApiResult<T> {
    let thread = timeout(QUEUE_TIMEOUT, threads.acquire_owned()).await;
    let thread = thread.map_err(|_| Cause::Overloaded.because("the admin API is busy"))?;
    let runtime = Handle::current();
    let outcome = tokio::task::spawn_blocking(move || {
        let _held = thread;
        runtime.block_on(work)
    });
    outcome.await.map_err(ApiError::internal)?
}

/// Holds the request to the same limits as those of the data listener.
fn count_request(admin: &Admin, identity: &Identity) -> Result<Arc<BodyState>, Refusal> {
    let limits = admin.gateway.snapshot().limits;
    let usage = BodyState::new(&limits);
    usage.admit(0, &limits)?;
    usage.charge_to(
        RateKey::of(Some(identity), Ipv4Addr::UNSPECIFIED.into()),
        &limits,
    )?;
    Ok(usage)
}

pub(super) async fn read(
    body: axum::body::Body,
    limit: usize,
    usage: Option<&BodyState>,
) -> Result<Bytes, ApiError> {
    let incomplete = || ApiError::invalid("the body did not arrive whole");
    let (mut frames, deadline) = (body.into_data_stream(), Instant::now() + BODY_TIMEOUT);
    let (mut bytes, mut weight) = (Vec::new(), 0);
    while let Some(data) = timeout_at(deadline, frames.next())
        .await
        .map_err(|_| incomplete())?
    {
        let data = data.map_err(|_| incomplete())?;
        if bytes.len() + data.len() > limit {
            let message = format!("the body is larger than {limit} bytes");
            return Err(Cause::BodyTooLarge.because(message).into());
        }
        if let Some(usage) = usage {
            weight += weight_of_text(&data);
            usage.hold_parsed(weight)?;
        }
        bytes.extend_from_slice(&data);
    }
    Ok(bytes.into())
}

impl AdminCall {
    /// Takes `?preview` out of the query, so that no handler has to know of it.
    fn take_preview(&mut self) -> Result<Option<Arc<OnceLock<Value>>>, ApiError> {
        self.preview = self.flag(PREVIEW)?.then(Arc::default);
        self.query.retain(|(name, _)| name != PREVIEW);
        match self.is_preview() && self.level == AdminLevel::User {
            true => Err(ApiError::forbidden("a preview needs the root role")),
            false => Ok(self.preview.clone()),
        }
    }
}
