//! One authenticated request to the admin API, read whole.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::Ipv4Addr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::extract::{FromRequestParts, RawPathParams, Request, State};
use axum::middleware::Next;
use bytes::Bytes;
use futures_util::StreamExt;
use http::request::Parts;
use http::{HeaderMap, StatusCode, header};
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout, timeout_at};

use super::error::{ApiError, ApiResult, ok};
use super::preview;
use super::state::Admin;
use crate::auth::AuthError;
use crate::clock::now_millis;
use crate::config::AdminConfig;
use crate::dialect::{Params, parse_params};
use crate::document::{Document, Identity, Syntax, parse_json, weight_of_text};
use crate::gateway::{RateKey, refuse_revoked};
use crate::net::BodyState;
use crate::policy::{Caller, Catalog, Edit, Policy, RecordKey, RecordKind};
use crate::refusal::{Cause, Refusal};
use crate::source::suggest;
use crate::store::{ChangeSet, MAX_DEPTH};

#[derive(Clone)]
pub(super) struct AdminCall {
    pub admin: Arc<Admin>,
    /// As of the request's arrival. A write is planned on the latest instead.
    pub catalog: Arc<Catalog>,
    pub identity: Arc<Identity>,
    pub level: AdminLevel,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// Milliseconds since 1970.
    pub now: i64,
    /// Why the change is made, for the history.
    pub reason: Option<String>,
    captures: Params,
    query: Params,
    /// With `?preview`, the report that takes the place of the handler's answer.
    preview: Option<Arc<OnceLock<Value>>>,
}

const MAX_BODY: usize = 1 << 20;
const MAX_IMPORT: usize = 256 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum AdminLevel {
    Root,
    /// Manages the permissions of this tenant, and nothing else.
    TenantRoot(Value),
    User,
}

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

impl<S: Sync> FromRequestParts<S> for AdminCall {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        (parts.extensions.remove()).ok_or_else(|| ApiError::internal("the route is not guarded"))
    }
}

impl AdminCall {
    pub fn caller(&self, policy: &Policy) -> Caller {
        policy.caller(Some(Arc::clone(&self.identity)), self.now)
    }

    /// Takes `?preview` out of the query, so that no handler has to know of it.
    fn take_preview(&mut self) -> Result<Option<Arc<OnceLock<Value>>>, ApiError> {
        self.preview = self.flag(preview::PARAMETER)?.then(Arc::default);
        self.query.retain(|(name, _)| name != preview::PARAMETER);
        match self.is_preview() && self.level == AdminLevel::User {
            true => Err(ApiError::forbidden("a preview needs the root role")),
            false => Ok(self.preview.clone()),
        }
    }

    pub fn is_preview(&self) -> bool {
        self.preview.is_some()
    }

    /// The segment of the path that the route calls `{name}`.
    pub fn capture(&self, name: &str) -> &str {
        values(&self.captures, name).next().unwrap_or_default()
    }

    /// The record at `{id}`.
    pub fn key(&self, kind: RecordKind) -> Result<RecordKey, ApiError> {
        self.key_for(kind, self.capture("id"))
    }

    /// A user or tool is the caller's own issuer's, unless `?issuer=` names another.
    pub fn key_for(&self, kind: RecordKind, id: &str) -> Result<RecordKey, ApiError> {
        let mut key = RecordKey::new(kind, id);
        if kind.is_account() {
            self.param("issuer")?
                .unwrap_or(&self.identity.issuer)
                .clone_into(&mut key.issuer);
        }
        Ok(key)
    }

    pub fn query(&self) -> &Params {
        &self.query
    }

    pub fn param(&self, name: &str) -> Result<Option<&str>, ApiError> {
        let mut values = values(&self.query, name);
        match (values.next(), values.next()) {
            (_, Some(_)) => Err(ApiError::invalid(format!("`{name}` is given twice"))),
            (value, None) => Ok(value),
        }
    }

    /// Refuses unknown parameters, where ignoring a misspelt one would change more than was meant.
    pub fn only_params(&self, known: &[&str]) -> Result<(), ApiError> {
        reject_unknown("parameter", self.query.iter().map(|(name, _)| name), known)
    }

    pub fn flag(&self, name: &str) -> Result<bool, ApiError> {
        match self.param(name)? {
            None | Some("false") => Ok(false),
            Some("" | "true") => Ok(true),
            Some(_) => Err(ApiError::invalid(format!("`{name}` must be true or false"))),
        }
    }

    /// The body as a JSON object, whatever its `Content-Type` says.
    pub fn object(&self) -> Result<Document, ApiError> {
        let text = self
            .body
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(&self.body);
        match parse_json(text, Syntax::Strict, MAX_DEPTH + 2) {
            Ok(Value::Object(object)) => Ok(object),
            Ok(_) => Err(ApiError::invalid("the body must be a JSON object")),
            Err(error) => Err(ApiError::invalid(format!("the body is not JSON: {error}"))),
        }
    }

    /// `If-Match` and `If-None-Match`, against what is there now.
    pub fn check_preconditions(&self, current: Option<&Value>) -> Result<(), ApiError> {
        let tag = current.map(etag);
        let matches = |name| {
            let mut listed = (self.headers.get_all(name).iter())
                .flat_map(|value| value.to_str().unwrap_or_default().split(','))
                .map(str::trim)
                .peekable();
            listed.peek()?;
            let is_current =
                |one: &str, tag: &str| one == "*" || one.trim_matches('"') == tag.trim_matches('"');
            Some(listed.any(|one| tag.as_ref().is_some_and(|tag| is_current(one, tag))))
        };
        if matches(header::IF_MATCH) == Some(false) || matches(header::IF_NONE_MATCH) == Some(true)
        {
            let message = "The record is not as the request expects; read it again";
            return Err(ApiError::new(
                StatusCode::PRECONDITION_FAILED,
                "precondition_failed",
                message,
            ));
        }
        Ok(())
    }

    /// The stored body of a record that is about to change, once the preconditions hold for it.
    pub fn editable<'a>(
        &self,
        catalog: &'a Catalog,
        key: &RecordKey,
    ) -> Result<Option<&'a Value>, ApiError> {
        check_not_in_file(catalog, key)?;
        let body = catalog.stored_body(key);
        self.check_preconditions(body).map(|()| body)
    }

    /// Returns once the change is durable and in force. `plan` may be asked more than once.
    /// In a preview it returns the same, and nothing has changed.
    pub async fn write<T>(
        &self,
        plan: impl Fn(&Catalog) -> Result<(Vec<Edit>, T), ApiError>,
    ) -> Result<T, ApiError> {
        self.write_plan(|catalog| plan(catalog).map(|(edits, outcome)| (edits.into(), outcome)))
            .await
    }

    pub async fn write_plan<T>(
        &self,
        plan: impl Fn(&Catalog) -> Result<(ChangeSet, T), ApiError>,
    ) -> Result<T, ApiError> {
        let checked = |catalog: &Catalog| {
            refuse_revoked(catalog.policy(), &self.identity, self.now)?;
            let (mut plan, outcome) = plan(catalog)?;
            super::revocations::keep_stored(catalog, &mut plan.edits);
            self.check_stays_root(&plan.edits)?;
            Ok((plan, outcome))
        };
        let Some(report) = &self.preview else {
            return self.admin.live.write(&self.actor(), checked).await;
        };
        let (preview, outcome) = self.admin.live.preview(checked).await?;
        report.get_or_init(|| preview::report(self, &preview));
        Ok(outcome)
    }

    /// The author of a change, as the history records it.
    pub fn actor(&self) -> Value {
        let Identity {
            id,
            issuer,
            tenant,
            actor,
            ..
        } = &*self.identity;
        let mut author = json!({"id": id, "issuer": issuer, "tenant": tenant, "actor": actor});
        if let Some((members, reason)) = author.as_object_mut().zip(self.reason.as_deref()) {
            members.insert("reason".to_owned(), reason.into());
        }
        author
    }
}

pub(super) fn check_not_in_file(catalog: &Catalog, key: &RecordKey) -> Result<(), ApiError> {
    match catalog.get(key).and_then(|record| record.file.as_ref()) {
        Some(_) => Err(ApiError::new(
            StatusCode::CONFLICT,
            "read_only",
            format!("`{key}` comes from a policy file, and is read-only here"),
        )),
        None => Ok(()),
    }
}

/// Refuses any name that is not among `known`.
pub(super) fn reject_unknown<'a>(
    what: &str,
    names: impl IntoIterator<Item = &'a String>,
    known: &[&str],
) -> Result<(), ApiError> {
    match names
        .into_iter()
        .find(|name| !known.contains(&name.as_str()))
    {
        Some(name) => Err(ApiError::invalid(format!(
            "unknown {what} `{name}` ({})",
            suggest(name, known)
        ))),
        None => Ok(()),
    }
}

/// Made from the content, so that replicas agree on it and a direct edit changes it.
pub(super) fn etag(body: &Value) -> String {
    let mut hasher = DefaultHasher::new();
    body.to_string().hash(&mut hasher);
    format!("\"{:016x}\"", hasher.finish())
}

fn values<'a>(params: &'a Params, wanted: &str) -> impl Iterator<Item = &'a str> {
    (params.iter().filter(move |(name, _)| name == wanted)).map(|(_, value)| value.as_str())
}

impl AdminLevel {
    pub fn of(caller: &Caller, config: &AdminConfig) -> Self {
        let is_root = caller.is_person()
            && (caller.identity.as_ref()).is_some_and(|identity| {
                identity.issuer == config.root_issuer && identity.roles.contains(&config.root_role)
            });
        match caller.tenant() {
            _ if !is_root => Self::User,
            Some(tenant) => Self::TenantRoot(tenant.clone()),
            None => Self::Root,
        }
    }
}
