//! Reads a multipart form, and writes it anew so that no backend can read it another way.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::HeaderValue;
use http_body_util::BodyExt;
use multer::{Field, Multipart};

use super::format::{BodyContext, too_large};
use crate::dialect::Params;
use crate::net::{Body, BodyState, full, streamed};
use crate::refusal::{Cause, Refusal};

pub struct Form {
    pub fields: Params,
    pub files: Vec<File>,
    /// The mutex is never contended. It makes the form `Sync`, as a request must be.
    unread: Option<Mutex<UnreadFile>>,
}

pub struct File {
    pub field: String,
    name: String,
    content_type: Option<mime::Mime>,
    bytes: Vec<u8>,
    /// Whether the rest of it is still on the wire.
    is_partial: bool,
}

/// The rest of a file that is too large to hold.
struct UnreadFile {
    reader: PartReader,
    part: Option<Field<'static>>,
    final_check: Option<FinalCheck>,
    bodies: Arc<BodyState>,
}

pub type FinalCheck = BoxFuture<'static, Result<(), Refusal>>;

struct PartReader {
    parts: Multipart<'static>,
    /// What the parser has taken in and not given out, which it would let grow without a limit.
    held: Arc<AtomicUsize>,
    max_body: usize,
}

const MAX_PARTS: usize = 1000;
/// More than one read from a socket brings.
const READ_AHEAD: usize = 1 << 20;

/// Holds up to `max_body` bytes. A file that goes past that must be the last part, and streams.
pub async fn read(
    body: Body,
    boundary: String,
    context: &BodyContext<'_>,
) -> Result<Form, Refusal> {
    let mut reader = PartReader::new(body, boundary, context.max_body);
    let mut form = Form {
        fields: Params::new(),
        files: Vec::new(),
        unread: None,
    };
    let mut room = context.max_body;
    while let Some(mut part) = reader.next_part().await? {
        if part.index() >= MAX_PARTS {
            return Err(
                Cause::BodyTooLarge.because(format!("the form has more than {MAX_PARTS} parts"))
            );
        }
        let field =
            (part.name().map(str::to_owned)).ok_or_else(|| malformed(&"a part has no name"))?;
        let (name, content_type) = (
            part.file_name().map(str::to_owned),
            part.content_type().cloned(),
        );
        let mut bytes = Vec::new();
        while bytes.len() <= room
            && let Some(chunk) = reader.next_chunk(&mut part).await?
        {
            bytes.extend(chunk);
        }
        let is_partial = bytes.len() > room;
        room = room.saturating_sub(bytes.len());
        let Some(name) = name else {
            if is_partial {
                return Err(too_large(context.max_body));
            }
            let text = String::from_utf8(bytes)
                .ok()
                .filter(|_| content_type.as_ref().is_none_or(is_utf8));
            let not_text =
                || Cause::UnsupportedBody.because(format!("the part `{field}` is not UTF-8"));
            let text = text.ok_or_else(not_text)?;
            form.fields.push((field, text));
            continue;
        };
        form.files.push(File {
            field,
            name,
            content_type,
            bytes,
            is_partial,
        });
        if is_partial {
            form.unread = Some(Mutex::new(UnreadFile {
                reader,
                part: Some(part),
                final_check: None,
                bodies: Arc::clone(context.bodies),
            }));
            break;
        }
    }
    Ok(form)
}

impl PartReader {
    fn new(body: Body, boundary: String, max_body: usize) -> Self {
        let held = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&held);
        let source = body.into_data_stream().then(move |bytes| {
            let length = bytes.as_ref().map_or(0, Bytes::len);
            let held = counter.fetch_add(length, Ordering::Relaxed);
            async move {
                // The parser takes in all that is ready before it gives any out.
                if held > READ_AHEAD / 2 {
                    tokio::task::yield_now().await;
                }
                match held > max_body + READ_AHEAD {
                    true => Err(io::Error::from(io::ErrorKind::FileTooLarge)),
                    false => bytes,
                }
            }
        });
        Self {
            parts: Multipart::new(source, boundary),
            held,
            max_body,
        }
    }

    async fn next_part(&mut self) -> Result<Option<Field<'static>>, Refusal> {
        let part = self.parts.next_field().await;
        part.map_err(|error| self.refusal(&error))
    }

    async fn next_chunk(&mut self, part: &mut Field<'static>) -> Result<Option<Bytes>, Refusal> {
        let chunk = part.chunk().await.map_err(|error| self.refusal(&error))?;
        (self.held).fetch_sub(chunk.as_ref().map_or(0, Bytes::len), Ordering::Relaxed);
        Ok(chunk)
    }

    fn refusal(&self, error: &multer::Error) -> Refusal {
        match self.held.load(Ordering::Relaxed) > self.max_body + READ_AHEAD {
            true => too_large(self.max_body),
            false => malformed(error),
        }
    }
}

impl UnreadFile {
    /// The backend acts only on a whole form, so failing before the end leaves nothing stored.
    async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        if let Some(part) = &mut self.part
            && let Some(chunk) = self.reader.next_chunk(part).await?
        {
            return Ok(Some(chunk));
        }
        self.part = None;
        if self.reader.next_part().await?.is_some() {
            return Err(Cause::BodyTooLarge.because(
                "a part follows a file that is larger than `limits.body_bytes`, and cannot be checked in time; send that file last",
            ));
        }
        if let Some(check) = self.final_check.take() {
            check.await?;
        }
        Ok(None)
    }

    fn into_stream(self) -> impl stream::Stream<Item = io::Result<Bytes>> {
        stream::try_unfold(self, |mut file| async move {
            let chunk = file.next().await.map_err(|it| file.bodies.error.set(it))?;
            // The parser reads ahead, so the body may seem to wait for the client when it does not.
            file.bodies.upload.start();
            Ok(chunk.map(|chunk| (chunk, file)))
        })
    }
}

fn malformed(reason: &dyn std::fmt::Display) -> Refusal {
    Cause::BadBody.because(format!("the multipart body is malformed: {reason}"))
}

pub fn is_utf8(media: &mime::Mime) -> bool {
    let mut charsets = media.params().filter(|(name, _)| *name == mime::CHARSET);
    charsets.all(|(_, charset)| {
        ["utf-8", "utf8", "us-ascii"]
            .iter()
            .any(|known| charset.as_str().eq_ignore_ascii_case(known))
    })
}

impl Form {
    pub fn is_streaming(&self) -> bool {
        self.unread.is_some()
    }

    pub fn check_at_end(&mut self, check: FinalCheck) {
        if let Some(Ok(unread)) = self.unread.as_mut().map(Mutex::get_mut) {
            unread.final_check = Some(check);
        }
    }

    pub fn encode(self) -> Result<(HeaderValue, Body), Refusal> {
        let failed = || Cause::Unenforceable.because("the form could not be written anew");
        // Unguessable, so that no content can start a part of its own.
        let random = || getrandom::u64().map_err(|_| failed());
        let boundary = format!("{:016x}{:016x}", random()?, random()?);
        let mut start = Vec::new();
        let mut part = |headers: String, content: &[u8]| {
            let line_end = if start.is_empty() { "" } else { "\r\n" };
            start.extend(
                format!(
                    "{line_end}--{boundary}\r\nContent-Disposition: form-data; {headers}\r\n\r\n"
                )
                .bytes(),
            );
            start.extend(content);
        };
        for (field, text) in &self.fields {
            part(format!("name=\"{}\"", field_name(field)?), text.as_bytes());
        }
        for file in &self.files {
            let (field, name) = (
                field_name(&file.field)?,
                file.name.replace(needs_escape, "_"),
            );
            let content_type = (file.content_type.as_ref())
                .map_or("application/octet-stream", mime::Mime::essence_str);
            part(
                format!("name=\"{field}\"; filename=\"{name}\"\r\nContent-Type: {content_type}"),
                &file.bytes,
            );
        }
        let end = format!("\r\n--{boundary}--\r\n");
        let content_type =
            HeaderValue::try_from(format!("multipart/form-data; boundary={boundary}"));
        let Some(unread) = self.unread else {
            start.extend(end.bytes());
            return Ok((content_type.map_err(|_| failed())?, full(start)));
        };
        // If a stamp has taken the file's place, it is read to its end and not sent.
        let is_sent = self.files.last().is_some_and(|file| file.is_partial);
        let rest = unread.into_inner().map_err(|_| failed())?.into_stream();
        let rest = rest.try_filter(move |_| std::future::ready(is_sent));
        let [start, end] = [Bytes::from(start), end.into()].map(|it| stream::iter([Ok(it)]));
        Ok((
            content_type.map_err(|_| failed())?,
            streamed(start.chain(rest).chain(end)),
        ))
    }
}

/// Parsers disagree about escapes, so a name that needs one could become another name.
fn field_name(name: &str) -> Result<&str, Refusal> {
    if name.contains(needs_escape) || name.contains('%') {
        return Err(Cause::BadBody.because(format!("{name:?} cannot name a part of a form")));
    }
    Ok(name)
}

fn needs_escape(character: char) -> bool {
    character.is_control() || matches!(character, '"' | '\\')
}
