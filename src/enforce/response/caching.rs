//! Keeps a cache from taking one view of a document for another.
//!
//! A browser revalidates the copy that it has, whoever fetched it, and the upstream gives every
//! view of a version the same ETag. So the ETag of a masked body gains a suffix made from that
//! body, and `If-Match` loses the suffix on its way to the upstream.

use aws_lc_rs::digest::{SHA256, digest};
use http::header::{self, Entry, HeaderValue};
use http::response::Parts;
use http::{HeaderMap, Method, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;

use crate::dialect::{Operation, Versions};
use crate::enforce::headers::lists_etag;
use crate::enforce::request::RoutedRequest;
use crate::net::{Body, full};
use crate::refusal::{Cause, Refusal};

/// The validators and the conditions of one restricted request.
pub struct Caching {
    keeps_etag: bool,
    marks_etag: bool,
    if_none_match: Option<HeaderValue>,
    is_head: bool,
}

/// Starts the suffix. Hex digits follow it.
const VIEW: &str = "-view-";
const VIEW_DIGITS: usize = 16;

impl Caching {
    /// `is_masked` says that the body may lack data which an unrestricted caller would get.
    pub fn new(request: &RoutedRequest<'_>, is_masked: bool) -> Self {
        let is_read = request.method.is_safe();
        Self {
            // `If-Match` needs a version. A hash of the response only helps to guess what is hidden.
            keeps_etag: request.dialect.writes().versions != Versions::Unversioned
                && !matches!(
                    request.endpoint.operation,
                    Operation::List | Operation::Pipeline
                ),
            marks_etag: is_masked && is_read,
            if_none_match: (request.headers.get(header::IF_NONE_MATCH))
                .filter(|_| is_read)
                .cloned(),
            is_head: request.method == Method::HEAD,
        }
    }

    /// Removes the validators that tell about the upstream's body, once that is replaced.
    pub fn clean(&self, headers: &mut HeaderMap) {
        headers.remove(header::LAST_MODIFIED);
        // A weak one is no use for `If-Match`, and is what Express makes of the unmasked body.
        let is_weak = |etag: &HeaderValue| etag.as_bytes().starts_with(b"W/");
        if !self.keeps_etag || headers.get(header::ETAG).is_some_and(is_weak) {
            headers.remove(header::ETAG);
        }
    }

    /// Answers `If-None-Match` and HEAD. `body` is a success that has passed filter and mask.
    pub async fn answer(&self, head: &mut Parts, mut body: Body) -> Result<Body, Refusal> {
        let length = body.size_hint().exact();
        let mut is_comparable = true;
        if self.marks_etag
            && let Some(etag) = head.headers.remove(header::ETAG)
        {
            // A body that streams is not known yet, so its ETag serves `If-Match` alone.
            is_comparable = length.is_some();
            let mut view = 0;
            if is_comparable {
                let collected = body.collect().await;
                let bytes =
                    (collected.map_err(|error| Cause::UpstreamFailed.because(error))?).to_bytes();
                view = fingerprint(&bytes);
                body = full(bytes);
            }
            (head.headers).extend(with_view(&etag, view).map(|etag| (header::ETAG, etag)));
        }
        let etags = (self.if_none_match.as_ref()).zip(head.headers.get(header::ETAG));
        if is_comparable && etags.is_some_and(|(wanted, etag)| lists_etag(wanted, etag)) {
            head.status = StatusCode::NOT_MODIFIED;
            return Ok(full(""));
        }
        if self.is_head {
            (head.headers).extend(length.map(|length| (header::CONTENT_LENGTH, length.into())));
        }
        Ok(body)
    }
}

/// For every restricted answer, whatever its status: no cache may reuse it without asking.
pub fn require_revalidation(headers: &mut HeaderMap) {
    let no_store = (headers.get_all(header::CACHE_CONTROL).iter()).any(|value| {
        (value.as_bytes().windows(8)).any(|word| word.eq_ignore_ascii_case(b"no-store"))
    });
    let caching = match no_store {
        true => const { HeaderValue::from_static("private, no-store") },
        false => const { HeaderValue::from_static("private, no-cache") },
    };
    headers.insert(header::CACHE_CONTROL, caching);
}

/// A hash of the masked body. It reveals nothing new, and is the same on every replica.
fn fingerprint(body: &[u8]) -> u64 {
    let hash = digest(&SHA256, body);
    (hash.as_ref().first_chunk()).map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

/// In place of any suffix that it has. Some backends omit the quotes.
fn with_view(etag: &HeaderValue, view: u64) -> Option<HeaderValue> {
    let etag = without_view(etag.to_str().ok()?);
    let (version, quote) = etag.strip_suffix('"').map_or((&*etag, ""), |it| (it, "\""));
    HeaderValue::try_from(format!("{version}{VIEW}{view:0VIEW_DIGITS$x}{quote}")).ok()
}

/// Gives `If-Match` the upstream's own ETags, for any caller: the mask may be gone by now.
pub fn restore_if_match(headers: &mut HeaderMap) {
    let Entry::Occupied(mut lists) = headers.entry(header::IF_MATCH) else {
        return;
    };
    for list in lists.iter_mut() {
        let Some(text) = list.to_str().ok().filter(|text| text.contains(VIEW)) else {
            continue;
        };
        let etags: Vec<String> = text.split(',').map(without_view).collect();
        if let Ok(restored) = etags.join(",").try_into() {
            *list = restored;
        }
    }
}

fn without_view(etag: &str) -> String {
    let is_view = |digits: &str| {
        digits.len() == VIEW_DIGITS && digits.bytes().all(|digit| digit.is_ascii_hexdigit())
    };
    match etag.trim_end().rsplit_once(VIEW) {
        Some((version, rest)) if is_view(rest) => version.to_owned(),
        Some((version, rest)) if rest.strip_suffix('"').is_some_and(is_view) => {
            format!("{version}\"")
        }
        _ => etag.to_owned(),
    }
}
