//! Scans one body in each way that a backend may read it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use async_compression::tokio::write::{GzipDecoder, ZlibDecoder};
use futures_util::FutureExt;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderName};
use http::{HeaderMap, Method};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::field::{Field, OverrideFound};
use super::form::UrlEncoded;
use super::json::{Json, is_padding};
use super::multipart::Multipart;
use crate::refusal::{Cause, Refusal};

pub(in crate::gateway) struct Scanner {
    /// Express undoes `Content-Encoding`, and Rails and PHP ignore it.
    as_sent: Formats,
    compression: Compression,
}

enum Compression {
    None,
    Declared(Box<Inflated>),
    Gzip(Box<GzipDecoder<Inflated>>),
    Deflate(Box<ZlibDecoder<Inflated>>),
    /// Its decoder takes up to 16 MiB.
    Brotli,
}

struct Formats {
    /// Parse reads JSON under any `Content-Type`.
    json: Json,
    form: Option<UrlEncoded>,
    multipart: Option<Multipart>,
    /// Whether the body says that it is UTF-7, -16 or -32, and has shown no character yet.
    is_wide: bool,
}

/// Takes a decoder's output.
struct Inflated {
    formats: Formats,
    /// How many more bytes it may be given. This bounds the work that a small body can cause.
    allowance: usize,
    refusal: Option<Refusal>,
}

const FIRST_ALLOWANCE: usize = 4 << 20;
const MAX_RATIO: usize = 200;

impl Scanner {
    pub(in crate::gateway) fn new(method: &Method, headers: &HeaderMap) -> Self {
        let coding = letters(headers, CONTENT_ENCODING);
        let compression = if coding.contains("gzip") || coding.contains("deflate") {
            Compression::Declared(Box::new(Inflated {
                formats: Formats::new(method, headers),
                allowance: FIRST_ALLOWANCE,
                refusal: None,
            }))
        } else if coding == "br" && method == Method::POST {
            Compression::Brotli
        } else {
            Compression::None
        };
        Self {
            as_sent: Formats::new(method, headers),
            compression,
        }
    }

    pub(in crate::gateway) fn scan(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        let Some(first) = bytes.first() else {
            return Ok(());
        };
        self.as_sent.scan(bytes)?;
        self.compression = match std::mem::replace(&mut self.compression, Compression::None) {
            Compression::Declared(inflated) => match first {
                0x1F => Compression::Gzip(Box::new(GzipDecoder::new(*inflated))),
                _ if first & 0xF == 8 => {
                    Compression::Deflate(Box::new(ZlibDecoder::new(*inflated)))
                }
                _ => Compression::None,
            },
            other => other,
        };
        let has_ended = match &mut self.compression {
            Compression::Gzip(decoder) => inflate(&mut **decoder, GzipDecoder::get_mut, bytes)?,
            Compression::Deflate(decoder) => inflate(&mut **decoder, ZlibDecoder::get_mut, bytes)?,
            Compression::Brotli => return Err(unreadable("it is Brotli; send it uncompressed")),
            Compression::None | Compression::Declared(_) => false,
        };
        if has_ended {
            self.compression = Compression::None;
        }
        Ok(())
    }
}

/// Says whether the rest of the body makes no difference.
fn inflate<D: AsyncWrite + Unpin>(
    decoder: &mut D,
    output: fn(&mut D) -> &mut Inflated,
    bytes: &[u8],
) -> Result<bool, Refusal> {
    let allowance = &mut output(decoder).allowance;
    *allowance = allowance.saturating_add(bytes.len().saturating_mul(MAX_RATIO));
    // The output never waits, so neither does the decoder.
    let written =
        async { decoder.write_all(bytes).await.and(decoder.flush().await) }.now_or_never();
    let inflated = output(decoder);
    match (inflated.refusal.take(), written) {
        (Some(refusal), _) => Err(refusal),
        _ if inflated.formats.have_ended() => Ok(true),
        (None, Some(Ok(()))) => Ok(false),
        (None, _) => Err(unreadable("it is not one whole gzip or deflate stream")),
    }
}

impl Formats {
    fn new(method: &Method, headers: &HeaderMap) -> Self {
        let media = letters(headers, CONTENT_TYPE);
        let field = || Field::new(Some(method.clone()));
        let is_multipart = media.contains("multipart");
        // Rack also reads a POST as a form if it has no type, or finds no boundary in it.
        let is_form = media.contains("urlencoded")
            || (method == Method::POST && is_untyped(headers))
            || (is_multipart && !has_boundary(headers));
        Self {
            json: Json::new(field()),
            form: is_form.then(|| UrlEncoded::new(field())),
            multipart: is_multipart.then(|| Multipart::new(field())),
            is_wide: method == Method::POST
                && ["utf7", "utf16", "utf32"]
                    .iter()
                    .any(|it| media.contains(it)),
        }
    }

    fn have_ended(&self) -> bool {
        self.json.has_ended() && self.form.is_none() && self.multipart.is_none()
    }

    fn scan(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        if self.is_wide
            && let Some(first) = bytes.iter().find(|byte| **byte != 0 && !is_padding(**byte))
        {
            // UTF-7 starts an encoded character with `+`.
            if matches!(first, b'{' | b'+') {
                return Err(unreadable("its charset is not UTF-8"));
            }
            self.is_wide = false;
        }
        let refusal = |found: OverrideFound| found.refusal(Cause::BadBody, "body");
        self.json.scan(bytes).map_err(refusal)?;
        if let Some(form) = &mut self.form {
            form.scan(bytes).map_err(refusal)?;
        }
        if let Some(multipart) = &mut self.multipart {
            multipart.scan(bytes).map_err(refusal)?;
        }
        Ok(())
    }
}

impl AsyncWrite for Inflated {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.refusal.is_none() {
            self.refusal = match self.allowance.checked_sub(bytes.len()) {
                Some(left) => {
                    self.allowance = left;
                    self.formats.scan(bytes).err()
                }
                None => Some(unreadable(&format!(
                    "it inflates more than {MAX_RATIO} times; send it uncompressed"
                ))),
            };
        }
        Poll::Ready(match self.refusal.is_some() || self.formats.have_ended() {
            true => Err(io::ErrorKind::BrokenPipe.into()),
            false => Ok(bytes.len()),
        })
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

fn is_untyped(headers: &HeaderMap) -> bool {
    let first = headers
        .get(CONTENT_TYPE)
        .and_then(|it| it.as_bytes().first());
    !first.is_some_and(u8::is_ascii_alphabetic)
}

fn has_boundary(headers: &HeaderMap) -> bool {
    headers.get_all(CONTENT_TYPE).iter().all(|line| {
        let media = line
            .to_str()
            .ok()
            .and_then(|it| it.parse::<mime::Mime>().ok());
        media.is_some_and(|media| {
            let boundary = media.get_param(mime::BOUNDARY);
            media.type_() == mime::MULTIPART
                && boundary.is_some_and(|it| {
                    !it.as_str().is_empty() && !it.as_str().starts_with([',', ';'])
                })
        })
    })
}

/// The letters and digits of all a header's lines, which no quoting or repetition disguises.
fn letters(headers: &HeaderMap, name: HeaderName) -> String {
    (headers.get_all(name).iter())
        .flat_map(|line| line.as_bytes())
        .filter(|byte| byte.is_ascii_alphanumeric())
        .map(|byte| char::from(byte.to_ascii_lowercase()))
        .collect()
}

fn unreadable(reason: &str) -> Refusal {
    Cause::UnsupportedBody.because(format!("the body must be checked, and {reason}"))
}
