//! A body, and reading it: within a bound, and with its compression undone.

use async_compression::tokio::bufread::{BrotliDecoder, GzipDecoder, ZlibDecoder};
use bytes::Bytes;
use futures_util::TryStreamExt;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use http_body_util::{BodyExt, LengthLimitError, Limited, StreamBody};
use hyper::body::{Body as _, Frame};
use serde_json::Value;
use tokio::io::AsyncRead;
use tokio_util::io::{ReaderStream, StreamReader};

use crate::document::{Syntax, parse_json};
use crate::net::Body;
use crate::refusal::{Cause, Refusal};

pub enum ReadError {
    TooLarge,
    Broken,
}

pub async fn collect(body: Body, limit: usize) -> Result<Bytes, ReadError> {
    if body.size_hint().lower() > limit as u64 {
        return Err(ReadError::TooLarge);
    }
    match Limited::new(body, limit).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(ReadError::TooLarge),
        Err(_) => Err(ReadError::Broken),
    }
}

/// The most that is read of an error.
pub const MAX_ERROR: usize = 64 * 1024;

/// MongoDB stores up to 180 levels, and extended JSON adds its wrappers.
pub const MAX_NESTING: usize = 200;

/// Reads an upstream's whole answer.
pub async fn json(headers: &mut HeaderMap, body: Body, limit: usize) -> Result<Value, ReadError> {
    let body = decompressed(headers, body).map_err(|_| ReadError::Broken)?;
    // Lenient for the sake of the NaN and Infinity that Python writes.
    parse_json(&collect(body, limit).await?, Syntax::Lenient, MAX_NESTING)
        .map_err(|_| ReadError::Broken)
}

/// Undoes the compression of an upstream that compresses although it was asked not to.
pub fn decompressed(headers: &mut HeaderMap, body: Body) -> Result<Body, Refusal> {
    fn stream(reader: impl AsyncRead + Send + Sync + 'static) -> Body {
        StreamBody::new(ReaderStream::with_capacity(reader, 16 * 1024).map_ok(Frame::data)).boxed()
    }
    if !headers.contains_key(CONTENT_ENCODING) {
        return Ok(body);
    }
    let codings: Vec<Vec<u8>> = headers
        .get_all(CONTENT_ENCODING)
        .iter()
        .map(|coding| coding.as_bytes().to_ascii_lowercase())
        .collect();
    headers.remove(CONTENT_ENCODING);
    if body.is_end_stream() {
        return Ok(body);
    }
    let reader = |body: Body| StreamReader::new(body.into_data_stream());
    match codings.join(&b',').as_slice() {
        b"" | b"identity" => Ok(body),
        b"gzip" | b"x-gzip" => {
            let mut decoder = GzipDecoder::new(reader(body));
            decoder.multiple_members(true);
            Ok(stream(decoder))
        }
        b"deflate" => Ok(stream(ZlibDecoder::new(reader(body)))),
        b"br" => Ok(stream(BrotliDecoder::new(reader(body)))),
        _ => Err(Cause::Unmaskable.because(
            "the upstream's response is compressed in a way that the gateway cannot read",
        )),
    }
}
