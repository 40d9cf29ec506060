//! A request body, parsed strictly so that what is forwarded is what was checked.

use http::HeaderValue;
use hyper::body::Body as _;
use serde_json::{Value, json};

use super::format::{BodyContext, Format, JSON, too_large};
use super::multipart::{self, File, FinalCheck, Form};
use super::stream::{self, ReadError};
use crate::dialect::{Dialect, Endpoint, Params, parse_params};
use crate::document::{
    Document, VALUE_BYTES, json_text, parse_json_within, weight, weight_of_text,
};
use crate::net::{Body, full};
use crate::refusal::{Cause, Refusal};

pub struct ParsedBody {
    /// A form is turned into the JSON that it stands for.
    pub(in crate::enforce) json: Value,
    /// Its files, if it has any.
    form: Option<Box<Form>>,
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
        if let Format::Multipart(boundary) = format {
            let form = Box::pin(multipart::read(body, boundary, context)).await?;
            let json = from_form(context, form.fields.clone(), &form.files)?;
            let form = (!form.files.is_empty()).then(|| Box::new(form));
            return Self::checked(context, json, form, JSON).map(Some);
        }
        let bytes = stream::collect(body, context.max_body)
            .await
            .map_err(|error| match error {
                ReadError::TooLarge => too_large(context.max_body),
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
        let mut content_type = JSON;
        let json = match format {
            Format::Json(kind) => {
                content_type = kind;
                from_json(context, &bytes)?
            }
            _ if bytes.split(|byte| *byte == b'&').count() > max_values(context) => {
                return Err(too_many_values(context));
            }
            _ => {
                let malformed = |reason| Cause::BadBody.because(format!("the form {reason}"));
                from_form(context, parse_params(&bytes).map_err(malformed)?, &[])?
            }
        };
        Self::checked(context, json, None, content_type).map(Some)
    }

    fn checked(
        context: &BodyContext<'_>,
        json: Value,
        form: Option<Box<Form>>,
        content_type: HeaderValue,
    ) -> Result<Self, Refusal> {
        check_keys(&json, MAX_PATH)?;
        context.bodies.hold_parsed(weight(&json))?;
        Ok(Self {
            json,
            form,
            content_type,
        })
    }

    pub(in crate::enforce) fn empty() -> Self {
        Self {
            json: Document::new().into(),
            form: None,
            content_type: JSON,
        }
    }

    pub(in crate::enforce) fn has_files(&self) -> bool {
        self.form.is_some()
    }

    pub(in crate::enforce) fn is_streaming(&self) -> bool {
        self.form.as_ref().is_some_and(|form| form.is_streaming())
    }

    /// Has no effect unless the body is streaming.
    pub(in crate::enforce) fn check_at_end(&mut self, check: FinalCheck) {
        if let Some(form) = &mut self.form {
            form.check_at_end(check);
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
    ) -> Result<(HeaderValue, Body), Refusal> {
        let Some(mut form) = self.form.take() else {
            return Ok((self.content_type, full(json_text(&self.json))));
        };
        let mut document = self.take_document()?;
        let mut repeated = Params::new();
        if endpoint.stored_under.is_none() {
            // A stamp may have taken a file's place.
            form.files
                .retain(|file| document.get(&file.field) == Some(&file_marker()));
            document.retain(|_, value| *value != file_marker());
            // Only the client's own lists can go as repeated parts: the backend may take just the first.
            document.retain(|name, value| {
                let parts = Vec::from_iter(form.fields.iter().filter(|it| it.0 == *name).cloned());
                let is_repeated = parts.len() > 1
                    && *value == Value::from_iter(parts.iter().map(|it| it.1.as_str()));
                repeated.extend(parts.into_iter().filter(|_| is_repeated));
                !is_repeated
            });
        }
        form.fields = [dialect.encode_form(endpoint, document)?, repeated].concat();
        form.encode()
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
    if let Some(file) = (files.iter()).find(|file| fields.iter().any(|it| it.0 == file.field)) {
        let name = &file.field;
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
        "the body must be checked, and holds more than {} values; send fewer, or raise `limits.body_bytes`",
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
