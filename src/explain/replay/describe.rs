//! Describes requests and restrictions in words that are the same for every caller, document and
//! time, so that similar findings form one group.

use serde_json::{Value, json};

use super::line::LogLine;
use crate::gateway::DryRun;
use crate::policy::Restriction;

pub(super) fn request(line: &LogLine, run: Option<&DryRun>) -> String {
    let method = &line.described.method;
    match run.and_then(|run| run.route.as_ref()) {
        Some(route) if route.endpoint.id.is_some() => {
            let below = if route.endpoint.depth > 1 { "/…" } else { "" };
            format!("{method} {}/{{id}}{below}", route.collection_path)
        }
        _ => format!("{method} {}", line.described.uri.path()),
    }
}

pub(super) fn parts(parts: &[Restriction], line: &LogLine) -> String {
    let one = |part: &Restriction| {
        let mut words = match &part.filter {
            None => "every document".to_owned(),
            Some(Value::String(_)) => "some documents".to_owned(),
            Some(filter) => format!("documents {}", with_variables(filter, line)),
        };
        if !part.fields.is_all() {
            words += &format!(" (fields: {})", part.fields.in_words());
        }
        if !part.stamps.is_empty() {
            words += &format!(" (stamped: {})", part.stamps.join(", "));
        }
        words
    };
    let [grants, denies] = [false, true].map(|is_deny| {
        let parts = parts.iter().filter(|part| part.is_deny == is_deny);
        listed(parts.map(one).collect())
    });
    match (grants.is_empty(), denies.is_empty()) {
        (true, _) => "nothing".to_owned(),
        (false, true) => grants,
        (false, false) => format!("{grants}, except {denies}"),
    }
}

fn with_variables(filter: &Value, line: &LogLine) -> Value {
    let id = line
        .described
        .identity
        .as_ref()
        .and_then(|it| it.id.as_deref());
    match filter {
        Value::String(text) if Some(text.as_str()) == id => "@user._id".into(),
        Value::Object(_) if *filter == json!({"$date": line.now}) => "@now".into(),
        Value::Array(items) => items.iter().map(|it| with_variables(it, line)).collect(),
        Value::Object(members) => (members.iter())
            .map(|(key, member)| (key.as_str(), with_variables(member, line)))
            .collect(),
        other => other.clone(),
    }
}

pub(super) fn listed(names: Vec<String>) -> String {
    distinct(names).join(" and ")
}

pub(super) fn distinct(mut names: Vec<String>) -> Vec<String> {
    names.sort_unstable();
    names.dedup();
    names
}
