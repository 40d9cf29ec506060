//! Reads the names of a multipart form's parts.

use memchr::memmem;

use super::{BodyLayout, JsonNames};
use crate::observe::audit::seen::SeenBody;
use crate::observe::audit::tap::{BodyObserver, Unreadable};

/// multer would hold a part until it is asked for it, and could not be fed from a body that passes.
pub(super) struct PartNames {
    layout: BodyLayout,
    delimiter: Vec<u8>,
    /// What may be the start of a delimiter, or of a part's head.
    held: Vec<u8>,
    place: PartState,
}

enum PartState {
    Head,
    /// A text part of an upload to a bucket is the file's metadata, in JSON.
    Content(Option<JsonNames>),
    End,
}

const MAX_HEAD_BYTES: usize = 8 << 10;

impl PartNames {
    pub(super) fn new(layout: BodyLayout, boundary: &str) -> Self {
        Self {
            layout,
            delimiter: format!("\r\n--{boundary}").into_bytes(),
            held: b"\r\n".to_vec(),
            place: PartState::Content(None),
        }
    }

    /// Returns how many of the held bytes it has dealt with.
    fn step(&mut self, from: usize, found: &mut SeenBody) -> Result<usize, Unreadable> {
        let held = self.held.get(from..).unwrap_or_default();
        match &mut self.place {
            PartState::End if held.trim_ascii().is_empty() => Ok(held.len()),
            PartState::End => Err(Unreadable),
            PartState::Head if held.starts_with(b"--") => {
                self.place = PartState::End;
                Ok(2)
            }
            PartState::Head => match memmem::find(held, b"\r\n\r\n") {
                Some(end) => {
                    let head = String::from_utf8_lossy(held.get(..end).unwrap_or_default());
                    self.place = PartState::Content(begin_part(self.layout, &head, found)?);
                    Ok(end + 4)
                }
                None if held.len() > MAX_HEAD_BYTES => Err(Unreadable),
                None => Ok(0),
            },
            PartState::Content(metadata) => {
                let end = memmem::find(held, &self.delimiter);
                let searched = held.get(..end.unwrap_or(held.len())).unwrap_or_default();
                if has_loose_delimiter(searched, &self.delimiter) {
                    return Err(Unreadable);
                }
                let length = end.unwrap_or(held.len().saturating_sub(self.delimiter.len()));
                let content = held.get(..length).unwrap_or_default();
                if (metadata.take_if(|json| json.read(content, found).is_err())).is_some() {
                    found.has_unnamed_fields = true;
                }
                if end.is_some() {
                    self.place = PartState::Head;
                }
                Ok(length + end.map_or(0, |_| self.delimiter.len()))
            }
        }
    }
}

/// Some backends also end a part at a boundary that follows a lone CR or LF.
fn has_loose_delimiter(content: &[u8], delimiter: &[u8]) -> bool {
    let before = |at: usize| content.get(at.checked_sub(1)?);
    memmem::find_iter(content, delimiter.trim_ascii_start())
        .any(|at| matches!(before(at), Some(b'\r' | b'\n')))
}

/// The parameters of a part's `Content-Disposition`, unless backends could read them in different ways.
fn disposition(head: &str) -> Option<Vec<(String, &str)>> {
    let lines = head.strip_prefix("\r\n")?.split("\r\n");
    let headers = lines.map(|line| {
        let is_plain = !line.starts_with([' ', '\t']) && !line.contains(['\r', '\n']);
        line.split_once(':').filter(|_| is_plain)
    });
    let mut headers = headers.collect::<Option<Vec<_>>>()?;
    headers.retain(|(name, _)| name.trim().eq_ignore_ascii_case("content-disposition"));
    let [(_, value)] = headers.as_slice() else {
        return None;
    };
    let parameters = value.split(';').skip(1).map(|parameter| {
        let (name, value) = parameter.split_once('=')?;
        let (name, value) = (name.trim().to_ascii_lowercase(), value.trim());
        let unquoted = value.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
        let value = unquoted.unwrap_or(value);
        (!name.contains('"') && !value.contains(['"', '\\'])).then_some((name, value))
    });
    let parameters: Vec<_> = parameters.collect::<Option<_>>()?;
    let names = parameters.iter().filter(|(it, _)| it.starts_with("name"));
    (names.count() == 1).then_some(parameters)
}

fn begin_part(
    layout: BodyLayout,
    head: &str,
    found: &mut SeenBody,
) -> Result<Option<JsonNames>, Unreadable> {
    let parameters = disposition(head).ok_or(Unreadable)?;
    let parameter = |wanted: &str| parameters.iter().find(|it| it.0 == wanted).map(|it| it.1);
    let name = parameter("name").ok_or(Unreadable)?;
    match (layout.stored_under, parameter("filename")) {
        (Some(_), None) => return Ok(Some(JsonNames::new(layout))),
        (Some(_), Some(_)) => found.fields.add(name),
        (None, _) => layout.add_form_field(name, found)?,
    }
    Ok(None)
}

impl BodyObserver for PartNames {
    fn read(&mut self, bytes: &[u8], found: &mut SeenBody) -> Result<(), Unreadable> {
        for piece in bytes.chunks(MAX_HEAD_BYTES) {
            self.held.extend_from_slice(piece);
            let mut done = 0;
            while let more @ 1.. = self.step(done, found)? {
                done += more;
            }
            self.held.drain(..done);
        }
        Ok(())
    }

    fn is_whole(&self) -> bool {
        matches!(self.place, PartState::End)
    }
}
