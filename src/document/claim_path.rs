//! Paths into a token's claims. Unlike a field's name, a claim's name may hold a dot.

use std::fmt;

use serde_json::Value;

use super::value::child;
use super::{Document, FieldPath};

/// At least one name, and no empty one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClaimPath(Box<[String]>);

pub(super) const BRACKETS: [(&str, &str); 2] = [("['", "']"), ("[\"", "\"]")];

impl ClaimPath {
    /// Reads what follows `@user`: any sequence of `.name` and `['name']`.
    pub fn parse(mut text: &str) -> Result<Self, String> {
        let mut names = Vec::new();
        while !text.is_empty() || names.is_empty() {
            let (name, rest) = first_name(text).ok_or(
                "write `.name` for each step, or `['name']` for a name that has a dot in it",
            )?;
            // The same limits as for a field: not empty, and no NUL.
            FieldPath::parse(&name.replace('.', "_")).map_err(|error| error.to_string())?;
            names.push(name.to_owned());
            text = rest;
        }
        Ok(Self(names.into()))
    }

    /// The length of the `['name']` that `text` starts with.
    pub fn bracket_length(text: &str) -> Option<usize> {
        bracketed(text).map(|(_, rest)| text.len() - rest.len())
    }

    pub fn names(&self) -> &[String] {
        &self.0
    }

    /// The top-level claim.
    pub fn root(&self) -> &str {
        self.0.first().map_or("", String::as_str)
    }

    pub fn find<'a>(&self, claims: &'a Document) -> Option<&'a Value> {
        let mut below = self.0.iter().skip(1);
        below.try_fold(claims.get(self.root())?, |value, name| child(value, name))
    }
}

fn first_name(text: &str) -> Option<(&str, &str)> {
    let Some(dotted) = text.strip_prefix('.') else {
        return bracketed(text);
    };
    let ends = ["."].into_iter().chain(BRACKETS.map(|(open, _)| open));
    let end = ends.filter_map(|end| dotted.find(end)).min();
    dotted.split_at_checked(end.unwrap_or(dotted.len()))
}

fn bracketed(text: &str) -> Option<(&str, &str)> {
    (BRACKETS.iter()).find_map(|(open, close)| text.strip_prefix(open)?.split_once(close))
}

impl fmt::Display for ClaimPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, name) in self.0.iter().enumerate() {
            match position {
                _ if name.contains('.') => write!(f, "['{name}']")?,
                0 => f.write_str(name)?,
                _ => write!(f, ".{name}")?,
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dots_separate_names_except_in_brackets() {
        for (text, names) in [
            (".org.id", &["org", "id"][..]),
            ("['https://a.test/org'].id", &["https://a.test/org", "id"]),
            (".app[\"x.y\"]['z'].0", &["app", "x.y", "z", "0"]),
            (".tags[0]", &["tags[0]"]),
        ] {
            assert_eq!(ClaimPath::parse(text).unwrap().names(), names, "{text}");
        }
        for text in ["", ".", "..a", "['']", "['a'", "['a']b", "[a]", ".a['b"] {
            assert!(ClaimPath::parse(text).is_err(), "{text}");
        }
    }
}
