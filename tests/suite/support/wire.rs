//! HTTP/1.1 framing, for both the client and the recorder.

use std::io::{self, BufRead, ErrorKind, Read};

pub const MAX_HEADERS: usize = 256;

/// Headers in the order and the spelling in which they came.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Headers(pub Vec<(String, String)>);

impl Headers {
    pub fn parsed(headers: &[httparse::Header]) -> Self {
        let text = |header: &httparse::Header| String::from_utf8_lossy(header.value).into_owned();
        Self(headers.iter().map(|h| (h.name.into(), text(h))).collect())
    }

    /// The header's only value. Panics if it is repeated, so that a test cannot overlook that.
    pub fn get(&self, name: &str) -> Option<&str> {
        let values = self.all(name);
        assert!(values.len() < 2, "{name} is repeated: {values:?}");
        values.first().copied()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self.0.iter().filter(|(n, _)| n.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str()).collect()
    }

    pub fn has(&self, name: &str) -> bool {
        !self.all(name).is_empty()
    }

    pub fn push(&mut self, name: &str, value: &str) {
        self.0.push((name.into(), value.into()));
    }

    /// Whether a comma-separated header lists this word.
    pub fn lists(&self, name: &str, word: &str) -> bool {
        let mut words = self.all(name).into_iter().flat_map(|v| v.split(','));
        words.any(|listed| listed.trim().eq_ignore_ascii_case(word))
    }

    /// The head of a message that has these headers.
    pub fn head(&self, first_line: &[u8]) -> Vec<u8> {
        let lines: String = self
            .0
            .iter()
            .map(|(n, v)| format!("{n}: {v}\r\n"))
            .collect();
        [first_line, b"\r\n", lines.as_bytes(), b"\r\n"].concat()
    }
}

/// Reads up to and including the empty line.
pub fn read_head(stream: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.extend(read_line(stream)?);
    }
    Ok(head)
}

/// One chunk as it goes on the wire; the empty one ends a body.
pub fn chunk(bytes: &[u8]) -> Vec<u8> {
    [format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
}

/// What is left of a body.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

impl Framing {
    pub fn declared(headers: &Headers) -> Option<Self> {
        if headers.lists("transfer-encoding", "chunked") {
            return Some(Self::Chunked);
        }
        let length = headers.get("content-length")?;
        Some(Self::Length(
            length.parse().expect("a valid Content-Length"),
        ))
    }

    /// Appends the next piece of the body, and says whether there was one.
    pub fn read(&mut self, stream: &mut impl BufRead, body: &mut Vec<u8>) -> io::Result<bool> {
        match *self {
            Self::Length(0) => Ok(false),
            Self::Length(left) => match read_some(stream.take(left), body)? {
                0 => Err(ErrorKind::UnexpectedEof.into()),
                count => {
                    *self = Self::Length(left - count as u64);
                    Ok(true)
                }
            },
            Self::UntilClose => Ok(read_some(stream, body)? > 0),
            Self::Chunked => {
                let (_, size) = httparse::parse_chunk_size(&read_line(stream)?)
                    .expect("a valid chunk size")
                    .unwrap();
                stream.take(size).read_to_end(body)?;
                // The end of the chunk, or of the trailers after the last one.
                while read_line(stream)? != b"\r\n" {
                    assert_eq!(size, 0, "a chunk is longer than its size");
                }
                if size == 0 {
                    *self = Self::Length(0);
                }
                Ok(size > 0)
            }
        }
    }
}

fn read_some(mut stream: impl BufRead, body: &mut Vec<u8>) -> io::Result<usize> {
    let piece = stream.fill_buf()?;
    let count = piece.len();
    body.extend_from_slice(piece);
    stream.consume(count);
    Ok(count)
}

fn read_line(stream: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    stream.read_until(b'\n', &mut line)?;
    match line.last() {
        Some(b'\n') => Ok(line),
        _ => Err(ErrorKind::UnexpectedEof.into()),
    }
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}
