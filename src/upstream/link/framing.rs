//! Finds where a response's body ends (RFC 9112, sections 6 and 7.1).

use bytes::{Buf, Bytes};
use http::HeaderMap;
use httparse::{EMPTY_HEADER, Status};
use hyper::body::Frame;

use super::response::{MAX_HEADERS, Malformed, name_of, value_of};

/// What comes next. A number counts the bytes that are still to come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
}

const BAD_CHUNK: Malformed = Malformed("a chunk is not valid");

impl Framing {
    pub const ENDED: Self = Self::Length(0);

    pub fn has_ended(self) -> bool {
        self == Self::ENDED
    }

    pub fn left(self) -> Option<u64> {
        match self {
            Self::Length(left) => Some(left),
            _ => None,
        }
    }

    /// Takes the body's next part off `unread`. `None` if more must be read, or the body has ended.
    pub fn take(&mut self, unread: &mut Bytes) -> Result<Option<Frame<Bytes>>, Malformed> {
        while !unread.is_empty() && !self.has_ended() {
            match self {
                Self::Chunk(0) => *self = Self::ChunkEnd,
                Self::Length(left) | Self::Chunk(left) => {
                    let length = usize::try_from(*left).unwrap_or(usize::MAX);
                    let data = unread.split_to(length.min(unread.len()));
                    *left -= data.len() as u64;
                    return Ok(Some(Frame::data(data)));
                }
                Self::UntilClose => return Ok(Some(Frame::data(std::mem::take(unread)))),
                Self::ChunkSize => match take_size(unread)? {
                    None => break,
                    Some(0) => *self = Self::Trailers,
                    Some(size) => *self = Self::Chunk(size),
                },
                Self::ChunkEnd => match **unread {
                    [b'\r'] => break,
                    [b'\r', b'\n', ..] => {
                        unread.advance(2);
                        *self = Self::ChunkSize;
                    }
                    _ => return Err(BAD_CHUNK),
                },
                Self::Trailers => {
                    let Some(trailers) = take_trailers(unread)? else {
                        break;
                    };
                    *self = Self::ENDED;
                    return Ok((!trailers.is_empty()).then(|| Frame::trailers(trailers)));
                }
            }
        }
        Ok(None)
    }

    /// The connection has closed.
    pub fn close(&mut self) -> Result<(), Malformed> {
        if *self != Self::UntilClose {
            return Err(Malformed("it ends early"));
        }
        *self = Self::ENDED;
        Ok(())
    }
}

fn take_size(unread: &mut Bytes) -> Result<Option<u64>, Malformed> {
    let Some(end) = memchr::memchr(b'\n', unread) else {
        return Ok(None);
    };
    // Given more than this line, httparse would read on past a bare line feed.
    let line = unread.get(..=end).unwrap_or_default();
    match (line, httparse::parse_chunk_size(line)) {
        ([first, ..], Ok(Status::Complete((length, size)))) if first.is_ascii_hexdigit() => {
            unread.advance(length);
            Ok(Some(size))
        }
        _ => Err(BAD_CHUNK),
    }
}

fn take_trailers(unread: &mut Bytes) -> Result<Option<HeaderMap>, Malformed> {
    let mut room = [EMPTY_HEADER; MAX_HEADERS];
    let Status::Complete((length, lines)) = httparse::parse_headers(unread, &mut room)? else {
        return Ok(None);
    };
    let trailers = (lines.iter()).map(|line| Ok((name_of(line)?, value_of(line, unread)?)));
    let trailers = trailers.collect::<Result<_, Malformed>>()?;
    unread.advance(length);
    Ok(Some(trailers))
}
