//! One authenticated request to the admin API, read whole.

use std::sync::{Arc, OnceLock};

use aws_lc_rs::digest::{SHA256, digest};
use axum::extract::FromRequestParts;
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, StatusCode, header};
use serde_json::{Value, json};

use super::error::ApiError;
use super::state::Admin;
use crate::config::AdminConfig;
use crate::dialect::Params;
use crate::document::{Document, Identity, Syntax, parse_json};
use crate::policy::{Caller, Catalog, Policy, RecordKey, RecordKind};
use crate::source::suggest;
use crate::store::MAX_DEPTH;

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
    pub captures: Params,
    pub query: Params,
    /// With `?preview`, the report that takes the place of the handler's answer.
    pub preview: Option<Arc<OnceLock<Value>>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum AdminLevel {
    Root,
    /// Manages the permissions of this tenant, and nothing else.
    TenantRoot(Value),
    User,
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
    let hash = digest(&SHA256, body.to_string().as_bytes());
    let hex = String::from_iter(hash.as_ref().iter().take(8).map(|it| format!("{it:02x}")));
    format!("\"{hex}\"")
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_etag_is_the_same_in_every_build() {
        // The start of the SHA-256 of `{"_id":"a"}`.
        assert_eq!(etag(&json!({"_id": "a"})), "\"e6f62581d6d26c8d\"");
    }
}
