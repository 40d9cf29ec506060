//! Names of roles, collections and fields, and the segments of path patterns.
//!
//! A name that is surely a mistake is refused: it would match nothing, and a deny that matches
//! nothing lets requests through.

use crate::document::FieldPath;
use crate::policy::{PatternSegment, RecordKind};
use crate::source::{Checked, Fields, Node};

/// A record's `_id`, or else its `id`.
pub fn id_of<'a>(record: &Fields<'a>) -> Option<Node<'a>> {
    record.get("_id").or_else(|| record.get("id"))
}

/// The same, unless the record has the key under which JXP or reeeductio gives this kind's id.
pub fn id_of_kind<'a>(record: &Fields<'a>, kind: RecordKind) -> Option<Node<'a>> {
    let foreign = kind.foreign_id_field().and_then(|key| record.get(key));
    foreign.or_else(|| id_of(record))
}

/// One role name, or a list of them.
pub fn roles<'a, T>(node: &Node<'a>, read: impl FnMut(Node<'a>) -> Checked<T>) -> Checked<Vec<T>> {
    if node.value().as_str().is_some_and(|text| text.contains(',')) {
        return Err(node.fail_with(
            format!("`{}` could be one role or several", node.written()),
            "write a list",
        ));
    }
    node.one_or_list(read)
}

pub fn role(node: &Node) -> Checked<String> {
    let name = node.name()?;
    check_role(&name)
        .map_err(|advice| node.fail_with(format!("`{name}` cannot name a role"), advice))?;
    Ok(name)
}

pub fn check_role(name: &str) -> Result<(), &'static str> {
    if name.starts_with('$') {
        Err("the only such name is `$unauthenticated`, in ACL rules")
    } else if name.is_empty() || name.contains('*') || name.trim() != name {
        Err("a role is named in full, with no wildcard and no space around it")
    } else {
        Ok(())
    }
}

pub fn check_collection(name: &str) -> Result<(), &'static str> {
    if name.is_empty() || name.contains(['/', '*', '{', '}', ',']) || name.trim() != name {
        return Err("name one collection, with no slash or wildcard");
    }
    Ok(())
}

pub fn field(text: &str) -> Result<FieldPath, String> {
    let path = FieldPath::parse(text).map_err(|error| error.to_string())?;
    if text.contains(['*', ',', '{', '}'])
        || path
            .segments()
            .any(|segment| segment.starts_with('$') || segment.trim() != segment)
    {
        return Err(format!("`{text}` is not one field's name or dotted path"));
    }
    Ok(path)
}

/// The segments of a pattern, each with its offset for a problem to point at.
pub fn segments(path: &str) -> Vec<(usize, &str)> {
    let below_root = path.strip_prefix('/').unwrap_or(path);
    let mut offset = path.len() - below_root.len();
    let placed = below_root.split_terminator('/').map(|segment| {
        let start = offset;
        offset += segment.len() + 1;
        (start, segment)
    });
    placed.collect()
}

/// A segment that is none of its model's wildcards, which `wildcards` describes.
pub fn literal(
    node: &Node,
    (offset, text): (usize, &str),
    wildcards: &str,
) -> Checked<PatternSegment> {
    let fail = |message, advice: &str| Err(node.fail_at(offset, message, Some(advice.to_owned())));
    let is_escape = |after: &str| after.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if text.contains(['*', '{', '}']) || is_variable(text) || resembles_auth_id(text) {
        fail(format!("unknown wildcard `{text}`"), wildcards)
    } else if matches!(text, "" | "." | "..") || text.contains(['?', '#', ';', '\\']) {
        fail(
            format!("no request has the segment `{text}`"),
            "write a plain path, with no query and no empty or dot segment",
        )
    } else if text.split('%').skip(1).any(is_escape) {
        fail(
            format!("`{text}` is percent-encoded"),
            "rules see decoded paths, so write the character itself",
        )
    } else {
        Ok(PatternSegment::Literal(text.to_owned()))
    }
}

pub fn resembles_auth_id(text: &str) -> bool {
    text.replace(['_', '-', '$'], "")
        .eq_ignore_ascii_case("authid")
}

/// `@own_id` and `$batch` are real segments; `:id`, `@user._id` and `$CURRENT_USER` are not meant as such.
fn is_variable(text: &str) -> bool {
    [":", "@user.", "$CURRENT"]
        .iter()
        .any(|start| text.starts_with(start))
}
