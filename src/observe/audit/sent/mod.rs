//! Reads the names of the fields, and the ids, off a write's body: JSON, a form or an upload.
//!
//! The keys of a nested object are left out, as those of a map are data.

mod multipart;

use std::task::{Poll, ready};

use http::HeaderMap;
use http::header::CONTENT_TYPE;
use hyper::body::Body as _;
use memchr::memchr;
use smol_str::SmolStr;

use self::multipart::PartNames;
use super::WriteAudit;
use super::json::{Item, KeyScanner};
use super::seen::{MAX_NAME_BYTES, SeenBody, Shared};
use super::tap::{BodyObserver, Tap, Unreadable};
use crate::dialect::percent_decode;
use crate::net::{Body, watched};

pub(super) fn watch(body: Body, headers: &HeaderMap, audit: &WriteAudit, found: Shared) -> Body {
    let layout = BodyLayout {
        id: audit.dialect.fields().id.as_str(),
        stored_under: audit.endpoint.stored_under,
    };
    let media = media_type(headers);
    let boundary = media.as_ref().and_then(|it| it.get_param(mime::BOUNDARY));
    let mut tap = match (media.as_ref().map(mime::Mime::essence_str), boundary) {
        (Some("application/x-www-form-urlencoded"), _) => {
            Tap::new(FormNames::new(layout), headers, false, found)
        }
        (Some("multipart/form-data"), Some(boundary)) => {
            let reader = PartNames::new(layout, boundary.as_str());
            Tap::new(reader, headers, false, found)
        }
        (Some("application/json-patch+json") | None, _) => Tap::new(Opaque, headers, false, found),
        _ => Tap::new(JsonNames::new(layout), headers, false, found),
    };
    watched(body, move |mut body, context| {
        let frame = ready!(body.as_mut().poll_frame(context));
        tap.see(frame.as_ref(), body.is_end_stream());
        Poll::Ready(frame)
    })
}

/// `None` if a backend could take the body for another type or charset than the gateway would.
fn media_type(headers: &HeaderMap) -> Option<mime::Mime> {
    const LIKE_ASCII: [&str; 4] = ["utf-8", "utf8", "us-ascii", "iso-8859-1"];
    let mut all = headers.get_all(CONTENT_TYPE).iter();
    let media: mime::Mime = match (all.next(), all.next()) {
        (None, _) => mime::APPLICATION_JSON,
        (Some(only), None) => only.to_str().ok()?.parse().ok()?,
        (Some(_), Some(_)) => return None,
    };
    let values = |wanted| media.params().filter(move |(name, _)| *name == wanted);
    let is_known = |charset: &str| LIKE_ASCII.iter().any(|it| charset.eq_ignore_ascii_case(it));
    let is_plain = values(mime::CHARSET).all(|(_, charset)| is_known(charset.as_str()))
        && values(mime::BOUNDARY).count() <= 1;
    is_plain.then_some(media)
}

#[derive(Clone, Copy)]
struct BodyLayout {
    id: &'static str,
    /// In a file bucket, the field under which the backend stores what is sent.
    stored_under: Option<&'static str>,
}

/// The stages of an update pipeline that write fields which they do not name.
const REPLACING: [&str; 3] = ["$project", "$replaceRoot", "$replaceWith"];

impl BodyLayout {
    fn note(self, keys: &[SmolStr], item: Item<'_>, found: &mut SeenBody) {
        let is_operator = |key: &str| key.starts_with('$');
        let keys = match keys {
            [root, below @ ..] if self.stored_under == Some(root) && !below.is_empty() => below,
            _ => keys,
        };
        match (keys, item) {
            ([], Item::Object) => found.documents += 1,
            ([stage, ..], _) if REPLACING.contains(&stage.as_str()) => {
                found.has_unnamed_fields = true;
            }
            ([key], Item::Key) if !is_operator(key) => self.add_field(key, found),
            ([operator, key], Item::Key) if is_operator(operator) => self.add_field(key, found),
            ([key], Item::Scalar(name)) if key == "$unset" => self.add_field(&name.text(), found),
            ([key, _], Item::Scalar(name)) if key == "$rename" => {
                self.add_field(&name.text(), found);
            }
            ([key], Item::Scalar(id)) if key == self.id => found.ids.add(&id.text()),
            ([key, wrapper], Item::Scalar(id)) if key == self.id && is_operator(wrapper) => {
                found.ids.add(&id.text());
            }
            _ => {}
        }
    }

    fn add_field(self, name: &str, found: &mut SeenBody) {
        match self.stored_under {
            _ if name == self.id => {}
            Some(root) if name.split('.').next() == Some(root) => {
                if name != root {
                    found.fields.add(name);
                }
            }
            Some(root) => found.fields.add(&format!("{root}.{name}")),
            None => found.fields.add(name),
        }
    }

    /// JSON that is sent as a form would otherwise have its values taken for names.
    fn add_form_field(self, name: &str, found: &mut SeenBody) -> Result<(), Unreadable> {
        if name.is_empty() || name.starts_with('[') || name.contains(['{', '"', '\'', '<', '\n']) {
            return Err(Unreadable);
        }
        match name.split('[').next().unwrap_or(name) {
            operator if operator.starts_with('$') => found.has_unnamed_fields = true,
            name => self.add_field(name, found),
        }
        Ok(())
    }
}

struct JsonNames {
    layout: BodyLayout,
    scanner: KeyScanner,
}

impl JsonNames {
    fn new(layout: BodyLayout) -> Self {
        let scanner = KeyScanner::default();
        Self { layout, scanner }
    }
}

impl BodyObserver for JsonNames {
    fn read(&mut self, bytes: &[u8], found: &mut SeenBody) -> Result<(), Unreadable> {
        (self.scanner).scan(bytes, &mut |keys, item| self.layout.note(keys, item, found))
    }

    fn is_whole(&self) -> bool {
        self.scanner.has_ended()
    }
}

/// A body whose names cannot be told, such as a JSON Patch.
struct Opaque;

impl BodyObserver for Opaque {
    fn read(&mut self, _: &[u8], _: &mut SeenBody) -> Result<(), Unreadable> {
        Err(Unreadable)
    }

    fn is_whole(&self) -> bool {
        false
    }
}

struct FormNames {
    layout: BodyLayout,
    /// `None` within a value.
    name: Option<Vec<u8>>,
}

impl FormNames {
    fn new(layout: BodyLayout) -> Self {
        let name = Some(Vec::new());
        Self { layout, name }
    }
}

impl BodyObserver for FormNames {
    fn read(&mut self, mut bytes: &[u8], found: &mut SeenBody) -> Result<(), Unreadable> {
        loop {
            if self.name.is_none() {
                let end = memchr(b'&', bytes);
                bytes = end.and_then(|end| bytes.get(end..)).unwrap_or_default();
            }
            match (bytes.split_off_first(), &mut self.name) {
                (None, _) => return Ok(()),
                (Some(_), None) => self.name = Some(Vec::new()),
                (Some(b'&'), Some(name)) if name.is_empty() => {}
                (Some(b'='), Some(name)) => {
                    let name = String::from_utf8_lossy(name).replace('+', " ");
                    let name = percent_decode(&name).map_err(|_| Unreadable)?;
                    self.layout.add_form_field(&name, found)?;
                    self.name = None;
                }
                (Some(&byte), Some(name)) if byte != b'&' && name.len() < 3 * MAX_NAME_BYTES => {
                    name.push(byte);
                }
                (Some(_), Some(_)) => return Err(Unreadable),
            }
        }
    }

    fn is_whole(&self) -> bool {
        self.name.as_ref().is_none_or(Vec::is_empty)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAYOUT: BodyLayout = BodyLayout {
        id: "_id",
        stored_under: None,
    };

    /// The fields and whether all was read, which must not depend on how the body is cut.
    fn fields<R: BodyObserver>(reader: impl Fn() -> R, body: &str) -> (String, bool) {
        let mut results = Vec::from_iter((1..=body.len()).map(|piece| {
            let (mut reader, mut found) = (reader(), SeenBody::default());
            let mut pieces = body.as_bytes().chunks(piece);
            let is_read = pieces.all(|piece| reader.read(piece, &mut found).is_ok());
            let is_whole = is_read && reader.is_whole() && !found.has_unnamed_fields;
            (Vec::from_iter(found.fields.kept).join(" "), is_whole)
        }));
        results.dedup();
        assert_eq!(results.len(), 1, "{results:?}");
        results.remove(0)
    }

    #[test]
    fn operators_and_pipelines_give_the_fields_that_they_name() {
        for (body, expected, is_whole) in [
            (
                r#"{"_id": 1, "a": {"key": 1}, "b.c": [{"d": 1}]}"#,
                "a b.c",
                true,
            ),
            (
                r#"{"$push": {"a": {"$each": ["x"]}}, "$rename": {"b": "c"}}"#,
                "a b c",
                true,
            ),
            (
                r#"[{"$set": {"a": "x"}}, {"$unset": ["b", "c"]}]"#,
                "a b c",
                true,
            ),
            (
                r#"[{"$set": {"a": 1}}, {"$replaceWith": {"b": 1}}]"#,
                "a",
                false,
            ),
        ] {
            let found = fields(|| JsonNames::new(LAYOUT), body);
            assert_eq!(found, (expected.to_owned(), is_whole), "{body}");
        }
    }

    #[test]
    fn what_is_no_form_gives_no_names() {
        for (body, expected, is_whole) in [
            ("a=x%26y=z&&b%5Bkey%5D=&c+d=1", "a b c d", true),
            (r#"{"pin": "x=1&secret=2"}"#, "", false),
            ("a=1&secret", "a", false),
        ] {
            let found = fields(|| FormNames::new(LAYOUT), body);
            assert_eq!(found, (expected.to_owned(), is_whole), "{body}");
        }
    }

    #[test]
    fn the_contents_of_a_part_give_no_names() {
        let head = "--b\r\nContent-Disposition: form-data;";
        let body = format!(
            "{head} filename=\"secret\"; name=\"scan\"\r\n\r\nx{head} name=\"inner\"\r\n\r\n\r\n\
             {head} name=title\r\n\r\n\r\n--b--\r\n"
        );
        let found = fields(|| PartNames::new(LAYOUT, "b"), &body);
        assert_eq!(found, ("scan title".to_owned(), true));
    }

    #[test]
    fn a_part_that_a_backend_could_read_otherwise_is_not_taken_for_whole() {
        let head = "Content-Disposition: form-data;";
        for part in [
            format!("{head} x=\"; name=a;\"; name=\"b\"\r\n\r\n"),
            format!("{head} name=a; name=b\r\n\r\n"),
            format!("{head} name=a; name*=utf-8''b\r\n\r\n"),
            format!("{head} name=\"\\b\"\r\n\r\n"),
            format!("{head} name=a\r\n{head} name=b\r\n\r\n"),
            format!("{head} name=a\r\n ;x: y; name=b\r\n\r\n"),
            format!("{head} name=a\r\n\r\nx\n--b\n{head} name=b\n\ny"),
            format!("{head} name=a\r\n\r\nx\r--b\r{head} name=b\r\ry"),
            format!("{head} name=a\r\n\r\n\r\n--b--\r\n--b\r\n{head} name=b\r\n\r\n"),
        ] {
            let body = format!("--b\r\n{part}\r\n--b--\r\n");
            assert!(!fields(|| PartNames::new(LAYOUT, "b"), &body).1, "{part}");
        }
    }

    #[test]
    fn a_type_or_charset_that_a_backend_could_read_otherwise_is_not_known() {
        for (values, is_known) in [
            (&[][..], true),
            (&["application/json; charset=UTF-8"], true),
            (&["application/json; charset=utf-7"], false),
            (&["application/json; charset=utf-8; charset=utf-7"], false),
            (&["multipart/form-data; boundary=a; boundary=b"], false),
            (
                &["application/json", "application/x-www-form-urlencoded"],
                false,
            ),
            (&["application/x-www-form-urlencoded, a/b"], false),
        ] {
            let headers = values.iter().map(|it| (CONTENT_TYPE, it.parse().unwrap()));
            assert_eq!(
                media_type(&headers.collect()).is_some(),
                is_known,
                "{values:?}"
            );
        }
    }
}
