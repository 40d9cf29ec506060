//! Reads a multipart form, and writes it anew so that no backend can read it another way.

use std::convert::Infallible;

use bytes::Bytes;
use http::HeaderValue;

use crate::dialect::Params;
use crate::refusal::{Cause, Refusal};

pub struct File {
    pub field: String,
    name: String,
    content_type: Option<mime::Mime>,
    bytes: Bytes,
}

const MAX_PARTS: usize = 1000;

pub async fn parse(body: Bytes, boundary: String) -> Result<(Params, Vec<File>), Refusal> {
    let malformed = |reason: &dyn std::fmt::Display| {
        Cause::BadBody.because(format!("the multipart body is malformed: {reason}"))
    };
    let mut parts = multer::Multipart::new(
        futures_util::stream::iter([Ok::<_, Infallible>(body)]),
        boundary,
    );
    let (mut fields, mut files) = (Params::new(), Vec::new());
    while let Some(part) = parts
        .next_field()
        .await
        .map_err(|error| malformed(&error))?
    {
        if part.index() >= MAX_PARTS {
            return Err(
                Cause::BodyTooLarge.because(format!("the form has more than {MAX_PARTS} parts"))
            );
        }
        let field = part
            .name()
            .ok_or_else(|| malformed(&"a part has no name"))?
            .to_owned();
        let (name, content_type) = (
            part.file_name().map(str::to_owned),
            part.content_type().cloned(),
        );
        let bytes = part.bytes().await.map_err(|error| malformed(&error))?;
        match name {
            Some(name) => files.push(File {
                field,
                name,
                content_type,
                bytes,
            }),
            None => match String::from_utf8(bytes.into())
                .ok()
                .filter(|_| content_type.as_ref().is_none_or(is_utf8))
            {
                Some(text) => fields.push((field, text)),
                None => {
                    return Err(
                        Cause::UnsupportedBody.because(format!("the part `{field}` is not UTF-8"))
                    );
                }
            },
        }
    }
    Ok((fields, files))
}

pub fn is_utf8(media: &mime::Mime) -> bool {
    let mut charsets = media.params().filter(|(name, _)| *name == mime::CHARSET);
    charsets.all(|(_, charset)| {
        ["utf-8", "utf8", "us-ascii"]
            .iter()
            .any(|known| charset.as_str().eq_ignore_ascii_case(known))
    })
}

pub fn encode(fields: &Params, files: &[File]) -> Result<(HeaderValue, Vec<u8>), Refusal> {
    let failed = || Cause::Unenforceable.because("the form could not be written anew");
    // Unguessable, so that no content can start a part of its own.
    let boundary = format!(
        "{:016x}{:016x}",
        getrandom::u64().map_err(|_| failed())?,
        getrandom::u64().map_err(|_| failed())?
    );
    let mut body = Vec::new();
    let mut part = |headers: String, content: &[u8]| {
        body.extend(
            format!("--{boundary}\r\nContent-Disposition: form-data; {headers}\r\n\r\n").bytes(),
        );
        body.extend(content);
        body.extend(b"\r\n");
    };
    for (field, text) in fields {
        part(format!("name=\"{}\"", field_name(field)?), text.as_bytes());
    }
    for file in files {
        let name = file.name.replace(needs_escape, "_");
        let content_type = file
            .content_type
            .as_ref()
            .map_or("application/octet-stream", mime::Mime::essence_str);
        part(
            format!(
                "name=\"{}\"; filename=\"{name}\"\r\nContent-Type: {content_type}",
                field_name(&file.field)?
            ),
            &file.bytes,
        );
    }
    body.extend(format!("--{boundary}--\r\n").bytes());
    let content_type = HeaderValue::try_from(format!("multipart/form-data; boundary={boundary}"))
        .map_err(|_| failed())?;
    Ok((content_type, body))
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
