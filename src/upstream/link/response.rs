//! The head of an upstream's response, and what it says of the body and the connection.

use std::mem::{MaybeUninit, take};

use bytes::{Buf, Bytes};
use http::header::{self, HeaderName, HeaderValue};
use http::{HeaderMap, Response, StatusCode};
use httparse::{Header, ParserConfig, Status};
use hyper::ext::ReasonPhrase;

use super::framing::Framing;

pub struct Head {
    pub response: Response<()>,
    pub framing: Framing,
    /// Whether the upstream takes another request on this connection.
    pub persists: bool,
}

/// No message quotes the response, which may hold what the log must not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the response is malformed: {0}")]
pub struct Malformed(pub &'static str);

pub const MAX_HEADERS: usize = 100;
const MAX_HEADS: usize = 100;

/// What the headers say about the message itself.
#[derive(Default)]
struct Terms {
    length: Option<Result<u64, Malformed>>,
    /// Whether the last transfer coding is `chunked`, if there is any.
    is_chunked: Option<bool>,
    closes: bool,
    keeps_alive: bool,
}

impl Head {
    /// Takes the final head off `unread` once all of it is there. Interim ones are dropped.
    /// `headers` is empty, and is used for its memory.
    pub fn take(
        unread: &mut Bytes,
        is_head: bool,
        headers: &mut HeaderMap,
    ) -> Result<Option<Self>, Malformed> {
        let mut start = 0;
        for _ in 0..MAX_HEADS {
            let text = unread.get(start..).unwrap_or_default();
            let mut room = [const { MaybeUninit::uninit() }; MAX_HEADERS];
            let mut parsed = httparse::Response::new(&mut []);
            let config = ParserConfig::default();
            let read = config.parse_response_with_uninit_headers(&mut parsed, text, &mut room);
            let Status::Complete(length) = read? else {
                return Ok(None);
            };
            let status = parsed.code.and_then(|code| code.try_into().ok());
            let status: StatusCode = status.ok_or(Malformed("its status is below 100"))?;
            start += length;
            if !status.is_informational() || status == StatusCode::SWITCHING_PROTOCOLS {
                let head = Self::of(&parsed, status, unread, is_head, take(headers))?;
                unread.advance(start);
                return Ok(Some(head));
            }
        }
        Err(Malformed("it has too many interim heads"))
    }

    /// RFC 9112, sections 6.3 and 9.3.
    fn of(
        parsed: &httparse::Response<'_, '_>,
        status: StatusCode,
        text: &Bytes,
        is_head: bool,
        mut headers: HeaderMap,
    ) -> Result<Self, Malformed> {
        let mut terms = Terms::default();
        for line in &*parsed.headers {
            let name = name_of(line)?;
            if terms.note(&name, line.value) {
                headers.append(name, value_of(line, text)?);
            }
        }
        let is_old = parsed.version == Some(0);
        let has_no_body = is_head || matches!(status.as_u16(), 101 | 204 | 304);
        let framing = match (terms.is_chunked, terms.length) {
            _ if has_no_body => Framing::ENDED,
            (Some(_), _) if is_old => return Err(Malformed("HTTP/1.0 has no Transfer-Encoding")),
            (Some(true), _) => Framing::ChunkSize,
            (Some(false), _) | (None, None) => Framing::UntilClose,
            (None, Some(length)) => Framing::Length(length?),
        };
        let has_two_lengths = terms.is_chunked.is_some() && terms.length.is_some();
        // A backend that announces a body where none may be might also send it.
        let announces_body =
            terms.is_chunked.is_some() || terms.length.is_some_and(|it| it != Ok(0));
        let is_in_doubt = has_two_lengths || (has_no_body && announces_body);
        let mut response = Response::new(());
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        if parsed.reason != status.canonical_reason()
            && let Some(Ok(reason)) =
                (parsed.reason).map(|it| ReasonPhrase::try_from(it.as_bytes()))
        {
            response.extensions_mut().insert(reason);
        }
        Ok(Self {
            response,
            framing,
            persists: (terms.keeps_alive || !is_old)
                && !(terms.closes || is_in_doubt)
                && framing != Framing::UntilClose
                && status != StatusCode::SWITCHING_PROTOCOLS,
        })
    }
}

impl Terms {
    /// Returns whether the header says anything that has not been noted.
    fn note(&mut self, name: &HeaderName, value: &[u8]) -> bool {
        let mut words = value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
        match *name {
            header::CONNECTION if value.eq_ignore_ascii_case(b"keep-alive") => {
                self.keeps_alive = true;
                return false;
            }
            header::CONNECTION => words.for_each(|word| {
                self.closes |= word.eq_ignore_ascii_case(b"close");
                self.keeps_alive |= word.eq_ignore_ascii_case(b"keep-alive");
            }),
            header::TRANSFER_ENCODING => {
                let last = words.next_back().unwrap_or_default();
                self.is_chunked = Some(last.eq_ignore_ascii_case(b"chunked"));
            }
            header::CONTENT_LENGTH => words.map(length_of).for_each(|length| {
                let agrees = self.length.is_none_or(|earlier| earlier.ok() == length);
                let length = length.filter(|_| agrees);
                self.length = Some(length.ok_or(Malformed("it has no one Content-Length")));
            }),
            _ => {}
        }
        true
    }
}

fn length_of(digits: &[u8]) -> Option<u64> {
    let add = |length: i64, digit: &u8| {
        let digit = char::from(*digit).to_digit(10)?;
        length.checked_mul(10)?.checked_add(digit.into())
    };
    let length = digits.iter().try_fold(0, add);
    length.filter(|_| !digits.is_empty())?.try_into().ok()
}

pub fn name_of(line: &Header<'_>) -> Result<HeaderName, Malformed> {
    HeaderName::from_bytes(line.name.as_bytes()).map_err(|_| httparse::Error::HeaderName.into())
}

/// `line` was parsed from `text`.
pub fn value_of(line: &Header<'_>, text: &Bytes) -> Result<HeaderValue, Malformed> {
    HeaderValue::from_maybe_shared(text.slice_ref(line.value))
        .map_err(|_| httparse::Error::HeaderValue.into())
}

impl From<httparse::Error> for Malformed {
    fn from(error: httparse::Error) -> Self {
        use httparse::Error::*;
        Self(match error {
            HeaderName => "a header's name is not valid",
            HeaderValue => "a header's value is not valid",
            TooManyHeaders => "it has too many headers",
            NewLine | Status | Token | Version => "it does not start as HTTP/1 does",
        })
    }
}
