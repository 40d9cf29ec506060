//! Tests on the query's parameters.

use std::collections::HashSet;

use super::value::OperandValue;
use crate::document::Verdict;

#[derive(Debug)]
pub(super) enum QueryTest {
    Contain(Vec<String>),
    Blacklist(Vec<String>),
    Whitelist(Vec<String>),
    Size(usize),
}

impl QueryTest {
    pub fn run(&self, query: &[(String, String)]) -> Verdict {
        let sent = || query.iter().map(|(name, _)| name);
        let has = |name: &String| Verdict::any(sent().map(|sent| names(sent, name)));
        match self {
            Self::Contain(listed) => Verdict::all(listed.iter().map(has)),
            Self::Blacklist(listed) => listed.iter().all(|name| has(name) == Verdict::No).into(),
            Self::Whitelist(listed) => sent().all(|name| listed.contains(name)).into(),
            Self::Size(size) => (sent().collect::<HashSet<_>>().len() == *size).into(),
        }
    }
}

pub(super) fn read<'a>(name: &str, query: &'a [(String, String)]) -> OperandValue<'a> {
    let copies = query
        .iter()
        .filter_map(|(sent, value)| match names(sent, name) {
            Verdict::Yes => Some(Some(value.as_str())),
            Verdict::Unknown => Some(None),
            Verdict::No => None,
        });
    OperandValue::agreed(copies)
}

/// Whether the backend reads `sent` as `name`. Express does so for `name[x]` and `[name]`, and other
/// backends do not.
fn names(sent: &str, name: &str) -> Verdict {
    if sent == name {
        return Verdict::Yes;
    }
    let mut sent_parts = parts(sent);
    if sent.contains('[') && parts(name).all(|part| sent_parts.next() == Some(part)) {
        Verdict::Unknown
    } else {
        Verdict::No
    }
}

fn parts(name: &str) -> impl Iterator<Item = &str> {
    name.split(['[', ']']).filter(|part| !part.is_empty())
}
