//! A request body, parsed strictly so that what is forwarded is what was checked.

use http::HeaderValue;
use hyper::body::Body as _;
use serde_json::{Value, json};

use super::format::{BodyContext, Format, JSON};
use super::multipart::{self, File};
use super::stream::{self, ReadError};
use crate::dialect::{Dialect, Endpoint, Params, parse_params};
use crate::document::{Document, VALUE_BYTES, parse_json_within, weight, weight_of_text};
use crate::net::Body;
use crate::refusal::{Cause, Refusal};

pub struct ParsedBody {
    /// A form is turned into the JSON that it stands for.
    pub(in crate::enforce) json: Value,
    files: Vec<File>,
    content_type: HeaderValue,
}

impl ParsedBody {
    /// `None` is an empty body.
    pub(in crate::enforce) async fn read(
        body: Body,
        context: &BodyContext<'_>,
    ) -> Result<Option<Self>, Refusal> {
        if body.is_end_stream() {
            return Ok(None);
        }
        let format = Format::of(context)?;
        let bytes = stream::collect(body, context.max_body)
            .await
            .map_err(|error| match error {
                ReadError::TooLarge => Cause::BodyTooLarge.because(format!(
                    "the body must be checked, and is larger than {} bytes",
                    context.max_body
                )),
                ReadError::Broken => Cause::BadBody.because("the body ended early"),
            })?;
        if bytes.is_empty() {
            return Ok(None);
        }
        // Charged before the memory is taken. Text can look heavier than it is, so the true weight follows.
        let (bodies, most) = (context.bodies, max_values(context) * VALUE_BYTES);
        bodies.hold_parsed(weight_of_text(&bytes).min(most))?;
        if bodies.memory.is_large() {
            // Lets the work on a large body move off the worker's thread.
            tokio::task::yield_now().await;
        }
        let (mut content_type, mut files) = (JSON, Vec::new());
        let json = match format {
            Format::Json(kind) => {
                content_type = kind;
                from_json(context, &bytes)?
            }
            Format::Form if bytes.split(|byte| *byte == b'&').count() > max_values(context) => {
                return Err(too_many_values(context));
            }
            Format::Form => {
                let malformed = |reason| Cause::BadBody.because(format!("the form {reason}"));
                from_form(context, parse_params(&bytes).map_err(malformed)?, &[])?
            }
            Format::Multipart(boundary) => {
                let fields;
                (fields, files) = multipart::parse(bytes, boundary).await?;
                from_form(context, fields, &files)?
            }
        };
        check_keys(&json, MAX_PATH)?;
        bodies.hold_parsed(weight(&json))?;
        Ok(Some(Self {
            json,
            files,
            content_type,
        }))
    }

    pub(in crate::enforce) fn empty() -> Self {
        Self {
            json: Document::new().into(),
            files: Vec::new(),
            content_type: JSON,
        }
    }

    pub(in crate::enforce) fn take_document(&mut self) -> Result<Document, Refusal> {
        match self.json.take() {
            Value::Object(document) => Ok(document),
            Value::Array(_) => Err(Cause::Unenforceable.because(
                "a list or an update pipeline is not allowed when the policy restricts this request; send one JSON object",
            )),
            _ => Err(Cause::BadBody.because("the body must be a JSON object")),
        }
    }

    pub(in crate::enforce) fn encode(
        mut self,
        dialect: &dyn Dialect,
        endpoint: &Endpoint,
    ) -> Result<(HeaderValue, Vec<u8>), Refusal> {
        if self.files.is_empty() {
            let bytes = serde_json::to_vec(&self.json);
            let bytes = bytes.map_err(|error| Cause::BadBody.because(error))?;
            return Ok((self.content_type, bytes));
        }
        let mut document = self.take_document()?;
        if endpoint.stored_under.is_none() {
            // A stamp may have taken a file's place.
            self.files.retain(|file| {
                document.get(&file.field) == Some(&file_marker())
                    && document.shift_remove(&file.field).is_some()
            });
        }
        multipart::encode(&dialect.encode_form(endpoint, document)?, &self.files)
    }
}

fn from_json(context: &BodyContext<'_>, bytes: &[u8]) -> Result<Value, Refusal> {
    let (syntax, depth) = (context.dialect.profile().syntax, context.max_nesting);
    let parsed = parse_json_within(bytes, syntax, depth, max_values(context));
    parsed.map_err(|error| match error.is_too_many_values() {
        true => too_many_values(context),
        false => Cause::BadBody.because(format!("the body is not valid JSON: {error}")),
    })
}

fn from_form(context: &BodyContext<'_>, fields: Params, files: &[File]) -> Result<Value, Refusal> {
    // Names expand into objects, and a backend may read a value as JSON.
    let is_nested = |text: &&String| text.trim_start().starts_with(['{', '[']);
    let structured = fields
        .iter()
        .flat_map(|(name, text)| [Some(name), Some(text).filter(is_nested)])
        .flatten();
    if structured
        .flat_map(|text| text.matches(['.', '[', '{', ',']))
        .count()
        > max_values(context) / 4
    {
        return Err(too_many_values(context));
    }
    let mut names = std::collections::HashSet::new();
    let mut all = (fields.iter().map(|(name, _)| name)).chain(files.iter().map(|file| &file.field));
    if let Some(name) = all.find(|name| !names.insert(*name) && !name.ends_with("[]")) {
        return Err(Cause::BadBody.because(format!("the form gives `{name}` more than once")));
    }
    let mut document =
        context
            .dialect
            .decode_form(context.endpoint, fields, context.max_nesting)?;
    if context.endpoint.stored_under.is_none() {
        if let Some(file) = files
            .iter()
            .find(|file| file.field.contains(['.', '[', '$']))
        {
            return Err(Cause::Unenforceable.because(format!(
                "the file `{}` must be a top-level field when the policy restricts this request",
                file.field
            )));
        }
        // A file is a write to its field, and goes through the same checks as any other.
        document.extend(files.iter().map(|file| (file.field.clone(), file_marker())));
    }
    Ok(document.into())
}

/// Keeps the parsed body within a few times the largest body allowed.
fn max_values(context: &BodyContext<'_>) -> usize {
    (context.max_body / 32).max(4096)
}

fn too_many_values(context: &BodyContext<'_>) -> Refusal {
    Cause::BodyTooLarge.because(format!(
        "the body must be checked, and holds more than {} values",
        max_values(context)
    ))
}

/// Checks and backends build the full path of every value, so a long key costs memory many times.
const MAX_PATH: usize = 1024;
const PROTO: &str = "__proto__";

fn check_keys(value: &Value, room: usize) -> Result<(), Refusal> {
    match value {
        Value::Array(items) => items.iter().try_for_each(|item| check_keys(item, room)),
        Value::Object(object) => object.iter().try_for_each(|(key, value)| {
            // In JavaScript this key changes an object's prototype, and restify then does not merge it.
            if key.len() >= PROTO.len() && key.split('.').any(|part| part == PROTO) {
                return Err(Cause::BadBody.because(
                    "the key `__proto__` is not allowed when the policy restricts this request",
                ));
            }
            let too_long = || {
                Cause::BadBody.because(format!(
                    "the path of a field is longer than {MAX_PATH} bytes"
                ))
            };
            check_keys(value, room.checked_sub(key.len()).ok_or_else(too_long)?)
        }),
        _ => Ok(()),
    }
}

/// No text field of a form can equal it.
fn file_marker() -> Value {
    json!({"$binary": {"base64": "", "subType": "00"}})
}
