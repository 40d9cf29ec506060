//! Path patterns, as routes and capabilities write them.

use std::fmt;

use crate::document::{has_other_spellings, may_be_same_id};
use crate::predicate::segments;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathPattern {
    pub segments: Vec<PatternSegment>,
    /// Whether it also covers everything below: a trailing `*` or `{...}`.
    pub open_ended: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PatternSegment {
    Literal(String),
    /// Exactly one segment.
    Any,
    /// The caller's id: `auth_id` or `{self}`.
    Caller,
    /// One segment that is not the caller's id in any spelling: `{other}`.
    Other,
}

impl PathPattern {
    /// Whether an allow with this pattern covers `path`.
    pub(super) fn allows(&self, path: &str, caller: Option<&str>) -> bool {
        self.walk(segments(path), |segment, text| segment.is(text, caller))
    }

    /// Whether it covers whichever child of `path` a create makes.
    pub(super) fn allows_new_child(&self, path: &str, caller: Option<&str>) -> bool {
        // No real segment is empty, so only a wildcard matches this one.
        self.walk(segments(path).chain([""]), |segment, text| {
            segment.is(text, caller)
        })
    }

    /// Whether it covers `path` and everything below it.
    pub(super) fn allows_all_under(&self, path: &str, caller: Option<&str>) -> bool {
        self.open_ended && self.allows(path, caller)
    }

    /// Whether a deny with this pattern covers `path`, in any spelling that a backend could take
    /// for it. Without a caller id, the deny covers every id.
    pub(super) fn denies(&self, path: &str, caller: Option<&str>) -> bool {
        self.denies_segments(segments(path), caller)
    }

    /// Whether it covers at least one child of `path`.
    pub(super) fn denies_some_child(&self, path: &str, caller: Option<&str>) -> bool {
        self.denies_segments(segments(path).chain([""]), caller)
    }

    fn denies_segments<'a>(
        &self,
        path: impl Iterator<Item = &'a str>,
        caller: Option<&str>,
    ) -> bool {
        self.walk(path, |segment, text| match segment {
            _ if text.is_empty() => true,
            PatternSegment::Literal(literal) => may_be_same_id(literal, text),
            PatternSegment::Any | PatternSegment::Other => true,
            PatternSegment::Caller => caller.is_none_or(|id| may_be_same_id(id, text)),
        })
    }

    /// Its segments, with `None` for each that is not a literal.
    pub fn shape(&self) -> impl Iterator<Item = Option<&str>> {
        self.segments.iter().map(|segment| match segment {
            PatternSegment::Literal(text) => Some(text.as_str()),
            _ => None,
        })
    }

    /// The segments that every path it covers starts with, letter case aside.
    pub(super) fn prefix(&self) -> impl Iterator<Item = &str> {
        self.shape()
            .map_while(|literal| literal.filter(|it| !has_other_spellings(it)))
    }

    fn walk<'a>(
        &self,
        mut path: impl Iterator<Item = &'a str>,
        fits: impl Fn(&PatternSegment, &str) -> bool,
    ) -> bool {
        self.segments
            .iter()
            .all(|segment| path.next().is_some_and(|text| fits(segment, text)))
            && (self.open_ended || path.next().is_none())
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let segments = self.segments.iter().map(|segment| match segment {
            PatternSegment::Literal(literal) => literal,
            PatternSegment::Any => "{any}",
            PatternSegment::Caller => "{self}",
            PatternSegment::Other => "{other}",
        });
        let segments: Vec<_> = segments.chain(self.open_ended.then_some("{...}")).collect();
        write!(f, "/{}", segments.join("/"))
    }
}

impl PatternSegment {
    fn is(&self, text: &str, caller: Option<&str>) -> bool {
        match self {
            Self::Literal(literal) => literal == text,
            Self::Any => true,
            Self::Caller => caller == Some(text),
            // A new child could be given the caller's id.
            Self::Other => !text.is_empty() && caller.is_some_and(|id| !may_be_same_id(id, text)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bots(id: PatternSegment) -> PathPattern {
        PathPattern {
            segments: vec![PatternSegment::Literal("bots".into()), id],
            open_ended: false,
        }
    }

    #[test]
    fn a_deny_covers_other_spellings_and_an_allow_does_not() {
        let pattern = bots(PatternSegment::Literal("21312".into()));
        for path in [
            "/BOTS/21312",
            "/bots/021312",
            "/bots/21312.0",
            "/bots/0x5340",
        ] {
            assert!(pattern.denies(path, None), "{path}");
            assert!(!pattern.allows(path, None), "{path}");
        }
        assert!(pattern.allows("/bots/21312", None));
        assert!(!pattern.denies("/bots/21313", None));
    }

    #[test]
    fn a_missing_caller_id_allows_nothing_and_denies_everything() {
        let pattern = bots(PatternSegment::Caller);
        assert!(!pattern.allows("/bots/auth_id", None));
        assert!(pattern.denies("/bots/ann", None));
        assert!(!pattern.denies("/bots/ann", Some("bob")));
    }

    #[test]
    fn only_a_wildcard_covers_a_new_child() {
        assert!(bots(PatternSegment::Any).allows_new_child("/bots", None));
        assert!(!bots(PatternSegment::Caller).allows_new_child("/bots", Some("ann")));
    }
}
