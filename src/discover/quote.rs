//! Writes a backend's names so that they stay text, in TOML, YAML, a comment or a terminal.

use std::fmt::Write;

/// In double quotes, with escapes that TOML and YAML read alike.
pub fn quoted(text: &str) -> String {
    let mut out = String::from('"');
    for letter in text.chars() {
        match letter {
            '"' | '\\' => out.extend(['\\', letter]),
            ' '..='~' => out.push(letter),
            _ if letter.is_alphanumeric() => out.push(letter),
            '\0'..='\u{ffff}' => drop(write!(out, "\\u{:04x}", u32::from(letter))),
            _ => drop(write!(out, "\\U{:08x}", u32::from(letter))),
        }
    }
    out + "\""
}

/// A value in `gateway.toml`, where `${` would read the environment.
pub fn setting(text: &str) -> String {
    quoted(&text.replace("${", "$${"))
}

pub fn settings<T: AsRef<str>>(texts: impl IntoIterator<Item = T>) -> String {
    let all = Vec::from_iter(texts.into_iter().map(|it| setting(it.as_ref())));
    format!("[{}]", all.join(", "))
}

/// A line of a collection's `types`.
pub fn declaration(field: &str, kind: &str, is_list: bool) -> String {
    match is_list {
        true => format!("{} = [\"{kind}\"]", word(field)),
        false => format!("{} = \"{kind}\"", word(field)),
    }
}

/// A key in TOML, or any text in YAML. It is bare only if neither could take it for anything else.
pub fn word(text: &str) -> String {
    const KEYWORDS: [&str; 9] = ["true", "false", "null", "yes", "no", "on", "off", "y", "n"];
    let is_bare = text.starts_with(|it: char| it.is_ascii_alphabetic() || it == '_')
        && text
            .chars()
            .all(|it| it.is_ascii_alphanumeric() || matches!(it, '_' | '-'))
        && !KEYWORDS.iter().any(|it| it.eq_ignore_ascii_case(text));
    if is_bare {
        text.to_owned()
    } else {
        quoted(text)
    }
}

/// A name in a message or a comment.
pub fn name(text: impl AsRef<str>) -> String {
    let escaped = quoted(&format!("{:.200}", text.as_ref()));
    format!(
        "`{}`",
        escaped.get(1..escaped.len() - 1).unwrap_or_default()
    )
}

pub fn names<T: AsRef<str>>(texts: impl IntoIterator<Item = T>) -> String {
    Vec::from_iter(texts.into_iter().map(name)).join(", ")
}
