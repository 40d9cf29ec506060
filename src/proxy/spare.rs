//! What it takes to send a request with no body a second time.
//!
//! Every read has one and almost none needs it, so it is kept as text, which is cheaper to make
//! than a copy of the headers.

use http::{HeaderName, HeaderValue, Method, Request};

use crate::enforce::Body;

pub(super) struct Spare {
    method: Method,
    /// The target, then each name and each value. None of them can hold a line feed.
    lines: Vec<u8>,
}

const TYPICAL_BYTES: usize = 512;

impl Spare {
    pub(super) fn of(request: &Request<Body>) -> Option<Self> {
        let mut lines = Vec::with_capacity(TYPICAL_BYTES);
        lines.extend_from_slice(request.uri().path_and_query()?.as_str().as_bytes());
        for (name, value) in request.headers() {
            lines.push(b'\n');
            lines.extend_from_slice(name.as_ref());
            lines.push(b'\n');
            lines.extend_from_slice(value.as_bytes());
        }
        let method = request.method().clone();
        Some(Self { method, lines })
    }

    pub(super) fn into_request(self) -> Option<Request<Body>> {
        let mut lines = self.lines.split(|byte| *byte == b'\n');
        let mut request = Request::default();
        *request.uri_mut() = lines.next()?.try_into().ok()?;
        while let Some(name) = lines.next() {
            let name = HeaderName::from_bytes(name).ok()?;
            let value = HeaderValue::from_bytes(lines.next()?).ok()?;
            request.headers_mut().append(name, value);
        }
        *request.method_mut() = self.method;
        Some(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeated_empty_and_binary_headers_come_back_as_they_were() {
        let request = Request::head("/a%0Ab?filter=%7B%7D")
            .header("x-tag", "b: c")
            .header("x-empty", "")
            .header("x-tag", &b"\xFF\ta"[..])
            .header("x-last", "")
            .body(Body::default())
            .unwrap();
        let again = Spare::of(&request).unwrap().into_request().unwrap();
        assert_eq!(again.method(), request.method());
        assert_eq!(again.uri(), request.uri());
        assert!(again.headers().iter().eq(request.headers()));
    }
}
