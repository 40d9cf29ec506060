//! Keeps an upload off the id of another file. GridFS stores the contents before it finds that their
//! id is taken, and leaves them there.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use http_body_util::BodyExt;
use memchr::memmem;
use serde_json::{Value, json};
use tokio::sync::OwnedMutexGuard;

use crate::dialect::Endpoint;
use crate::enforce::body::format::Format;
use crate::enforce::collection::{Backend, Collection, ProbeResult, version};
use crate::enforce::request::{Payload, RoutedRequest};
use crate::net::{Body, streamed};
use crate::policy::Decision;
use crate::refusal::{Cause, Refusal};

/// Each may cost a request.
const MAX_PARTS: usize = 64;

/// For an upload that is forwarded as it is sent. No part's end is passed on before its check.
pub fn guard(request: &mut RoutedRequest<'_>, decision: &Decision, backend: &impl Backend) {
    if decision.create.is_unrestricted()
        && let Ok(Format::Multipart(boundary)) = Format::of(&request.body_context())
        && let Some(bucket) = Collection::of(request, backend)
        && let Payload::Unread(body) = &mut request.payload
    {
        let guard = UploadGuard {
            body: std::mem::take(body),
            bucket,
            endpoint: request.endpoint.clone(),
            max_part: request.max_body,
            max_nesting: request.max_nesting,
            boundary,
            part: b"\r\n".to_vec(),
            is_skipping: true,
            parts: 0,
            most_held: 0,
        };
        *body = streamed(stream::try_unfold(guard, UploadGuard::next));
    }
}

pub async fn require_free_id(bucket: &Collection, id: &Value) -> Result<(), Refusal> {
    let key = bucket.fields.id.as_str();
    match bucket.ask(Some(json!({key: {"$eq": id}})), 1).await? {
        Ok(found) if !found.is_empty => Err(Cause::Conflict.because(format!(
            "a file with this `{key}` exists; leave `{key}` out"
        ))),
        _ => Ok(()),
    }
}

/// The client chooses how long a streaming upload takes, so others must not wait for it.
pub async fn lock_unless_streaming(
    request: &RoutedRequest<'_>,
    backend: &impl Backend,
) -> Result<Option<OwnedMutexGuard<()>>, Refusal> {
    match request.is_streaming() {
        true => Ok(None),
        false => backend.locks().hold(request).await.map(Some),
    }
}

/// Lets a streaming upload end only if, at that time, some file matches `filter` or none does.
pub fn require_at_end(
    request: &mut RoutedRequest<'_>,
    bucket: Option<Arc<Collection>>,
    filter: Value,
    matches: bool,
) {
    if let (Payload::Read(parsed), Some(bucket)) = (&mut request.payload, bucket) {
        parsed.check_at_end(Box::pin(async move {
            match bucket.finds(filter).await? == ProbeResult::from(matches) {
                true => Ok(()),
                false => Err(version::conflict()),
            }
        }));
    }
}

struct UploadGuard {
    body: Body,
    bucket: Arc<Collection>,
    endpoint: Endpoint,
    max_part: usize,
    max_nesting: usize,
    boundary: String,
    /// What has come since the last delimiter, or only its end while skipping.
    part: Vec<u8>,
    /// In the preamble, and in a long part whose start has passed.
    is_skipping: bool,
    parts: usize,
    /// What the memory budget has been charged.
    most_held: usize,
}

impl UploadGuard {
    async fn next(mut self) -> io::Result<Option<(Bytes, Self)>> {
        let Some(frame) = self.body.frame().await else {
            return Ok(None);
        };
        let bytes = frame?.into_data().unwrap_or_default();
        let held = self.part.len() + bytes.len();
        (self.bucket.bodies()).hold(held.saturating_sub(self.most_held))?;
        self.most_held = self.most_held.max(held);
        match self.scan(&bytes).await {
            Ok(()) => Ok(Some((bytes, self))),
            Err(refusal) => Err(self.bucket.bodies().error.set(refusal)),
        }
    }

    async fn scan(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        let delimiter = format!("\r\n--{}", self.boundary);
        let tail = |part: &[u8]| part.len().saturating_sub(delimiter.len() - 1);
        let mut from = tail(&self.part);
        self.part.extend_from_slice(bytes);
        while let Some(at) =
            (self.part.get(from..)).and_then(|it| memmem::find(it, delimiter.as_bytes()))
        {
            self.parts += 1;
            if self.parts > MAX_PARTS {
                return Err(Cause::BodyTooLarge.because("the upload has too many parts"));
            }
            let rest = self.part.split_off(from + at + delimiter.len());
            self.check().await?;
            (self.part, self.is_skipping, from) = (rest, false, 0);
        }
        if self.is_skipping || self.part.len() > self.max_part {
            self.check().await?;
            self.part.drain(..tail(&self.part));
            self.is_skipping = true;
        }
        Ok(())
    }

    async fn check(&self) -> Result<(), Refusal> {
        if self.is_skipping {
            return Ok(());
        }
        let id = self.bucket.fields.id.as_str();
        let unreadable = |name: &str| {
            Cause::BadBody.because(format!(
                "{name} cannot be checked for a taken `{id}`; send it as plain JSON within `limits.body_bytes`"
            ))
        };
        let form = [b"--", self.boundary.as_bytes(), &self.part, b"--"].concat();
        let form = stream::iter([Ok::<_, Infallible>(form)]);
        let part = multer::Multipart::new(form, &self.boundary)
            .next_field()
            .await;
        let part = part.map_err(|_| unreadable("a part of the upload"))?;
        let Some(part) = part.filter(|it| it.file_name().is_none()) else {
            return Ok(());
        };
        let name = part
            .name()
            .ok_or_else(|| unreadable("a part with no name"))?
            .to_owned();
        let read = |text: &str| {
            let form = vec![(name.clone(), text.to_owned())];
            (self.bucket.dialect)
                .decode_form(&self.endpoint, form, self.max_nesting)
                .ok()
        };
        // The backend ignores any part that does not describe the file.
        if read("{}").is_none() {
            return Ok(());
        }
        let is_encoded = (part.headers().get_all("content-transfer-encoding").iter())
            .any(|it| it.as_bytes().eq_ignore_ascii_case(b"quoted-printable"));
        let text = part.text().await.ok().filter(|_| !is_encoded);
        let metadata = text.and_then(|it| read(if it.trim().is_empty() { "{}" } else { &it }));
        match metadata
            .ok_or_else(|| unreadable(&format!("`{name}`")))?
            .get(id)
        {
            Some(id) => require_free_id(&self.bucket, id).await,
            None => Ok(()),
        }
    }
}
