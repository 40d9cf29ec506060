//! Matching paths: prefixes, suffixes and templates.

use std::ops::Range;

use super::value::same;

/// The capture that `path-prefix` sets.
pub(super) const REMAINING: &str = "remaining";
/// The capture that a template's final `*` sets.
const REST: &str = "*";

/// The non-empty segments of a path.
pub fn segments(path: &str) -> impl Iterator<Item = &str> + Clone {
    path.split('/').filter(|segment| !segment.is_empty())
}

/// Gives a path one leading slash if it has none, and no trailing one.
pub(super) fn normalize(path: &str) -> String {
    let relative = path.strip_prefix('/').unwrap_or(path);
    format!("/{}", relative.trim_end_matches('/'))
}

/// What follows `prefix`, if the path starts with those whole segments.
pub(super) fn below<'a>(path: &'a str, prefix: &str, any_case: bool) -> Option<&'a str> {
    if prefix == "/" {
        return Some(path);
    }
    strip_prefix(path, prefix, any_case).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

pub(super) fn has_suffix(path: &str, suffix: &str, any_case: bool) -> bool {
    let end = (path.len().checked_sub(suffix.len())).and_then(|start| path.get(start..));
    end.is_some_and(|end| same(end, suffix, any_case))
}

fn strip_prefix<'a>(text: &'a str, prefix: &str, any_case: bool) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    same(start, prefix, any_case).then_some(rest)
}

#[derive(Debug)]
pub(super) struct PathTemplate(Vec<TemplateSegment>);

#[derive(Debug)]
enum TemplateSegment {
    Literal(String),
    /// `{name}`
    Name(String),
    /// A final `*`, with the text that stands before it in its segment.
    Rest(String),
}

impl PathTemplate {
    pub fn parse(text: &str) -> Result<Self, String> {
        let path = normalize(text);
        let mut segments = Vec::new();
        let mut written = path.split('/').skip(1).peekable();
        while let Some(segment) = written.next() {
            let is_plain = |text: &str| !text.contains(['{', '}', '*']);
            let name = segment.strip_prefix('{').and_then(|s| s.strip_suffix('}'));
            let start = (segment.strip_suffix('*')).filter(|_| written.peek().is_none());
            // After a name, Undertow takes the `*` of `text*` literally.
            let after_name = || {
                segments
                    .iter()
                    .any(|s| matches!(s, TemplateSegment::Name(_)))
            };
            segments.push(match (name, start) {
                _ if segment.is_empty() && path != "/" => {
                    return Err("the template has an empty segment".to_owned());
                }
                _ if is_plain(segment) => TemplateSegment::Literal(segment.to_owned()),
                (Some(name), _) if is_plain(name) && !name.is_empty() => {
                    TemplateSegment::Name(name.to_owned())
                }
                (_, Some(start)) if start.is_empty() || is_plain(start) && !after_name() => {
                    TemplateSegment::Rest(start.to_owned())
                }
                _ => {
                    return Err(format!(
                        "the segment `{segment}` is not plain text, a `{{name}}` or a final `*`"
                    ));
                }
            });
        }
        Ok(Self(segments))
    }

    /// The captures that a match sets.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|segment| match segment {
            TemplateSegment::Literal(_) => None,
            TemplateSegment::Name(name) => Some(name.as_str()),
            TemplateSegment::Rest(_) => Some(REST),
        })
    }

    /// The position of the segment that sets this capture, if it is one whole segment.
    pub fn position_of(&self, capture: &str) -> Option<usize> {
        (self.0.iter()).rposition(|it| matches!(it, TemplateSegment::Name(name) if name == capture))
    }

    /// Reports captures as it goes, so a failed match may have reported some.
    pub fn matches<'a>(
        &'a self,
        path: &str,
        any_case: bool,
        mut capture: impl FnMut(&'a str, Range<usize>),
    ) -> bool {
        let mut rest = path;
        for segment in &self.0 {
            let Some(tail) = rest.strip_prefix('/') else {
                return false;
            };
            let start = path.len() - tail.len();
            let (text, after) = tail.split_at(tail.find('/').unwrap_or(tail.len()));
            match segment {
                TemplateSegment::Literal(literal) if same(text, literal, any_case) => {}
                TemplateSegment::Name(name) if !text.is_empty() => {
                    capture(name, start..start + text.len())
                }
                TemplateSegment::Rest(before) if strip_prefix(text, before, any_case).is_some() => {
                    capture(REST, start + before.len()..path.len());
                    return true;
                }
                _ => return false,
            }
            rest = after;
        }
        rest.is_empty() || rest == "/"
    }

    /// Its segments, with `None` for any one. There is no such list if `*` follows some text.
    pub fn shape(&self) -> Option<Vec<Option<String>>> {
        let shape = self.0.iter().map(|segment| match segment {
            TemplateSegment::Literal(literal) => {
                Some(Some(literal.clone()).filter(|it| !it.is_empty()))
            }
            TemplateSegment::Name(_) => Some(None),
            TemplateSegment::Rest(before) => before.is_empty().then_some(None),
        });
        shape.collect()
    }

    pub fn matches_all_under(&self, prefix: &str) -> bool {
        self.is_open_ended() && self.matches(prefix, false, |_, _| {})
    }

    /// In any letter case.
    pub fn matches_none_under(&self, prefix: &str) -> bool {
        let fixed = || segments(prefix);
        let too_long = fixed().count() > self.0.len() && !self.is_open_ended();
        too_long
            || fixed().zip(&self.0).any(|(text, segment)| match segment {
                TemplateSegment::Literal(literal) => !same(text, literal, true),
                TemplateSegment::Name(_) => false,
                TemplateSegment::Rest(before) => strip_prefix(text, before, true).is_none(),
            })
    }

    fn is_open_ended(&self) -> bool {
        matches!(self.0.last(), Some(TemplateSegment::Rest(_)))
    }
}
