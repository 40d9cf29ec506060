//! RESTHeart's users. It does not say which collection and field it keeps their passwords in, but that field
//! is the only one that it stores and does not serve.

use serde_json::{Value, json};

use super::report::{Level, ProbeReport};
use super::subject::ProbeSubject;
use crate::discover::quote::{name, names};
use crate::discover::site::Asked;
use crate::document::FieldPath;

const USUAL: &str = "password";
const MAX_NAME: usize = 64;
/// Their ids and keys go into a URL.
const DOCUMENTS: usize = 10;

/// The fields that hold passwords. There are none unless these are the users.
pub async fn fields(subject: &ProbeSubject<'_>, report: &mut ProbeReport) -> Asked<Vec<FieldPath>> {
    let mut found = Vec::from_iter((subject.remote.name == "users").then(|| USUAL.to_owned()));
    let documents = Vec::from_iter(subject.sample.documents.iter().take(DOCUMENTS));
    let mut served = Vec::from_iter(
        documents
            .iter()
            .flat_map(|it| it.1.keys())
            .cloned()
            .chain(found.clone()),
    );
    served.sort_unstable();
    served.dedup();
    let stored = json!({"$map": {"input": {"$objectToArray": "$$ROOT"}, "in": "$$this.k"}});
    let unserved = json!({"$min": {"$setDifference": [stored, {"$literal": served}]}});
    let ids = json!({"_id": {"$in": Vec::from_iter(documents.iter().map(|it| &it.0))}});
    let is_like = async |pattern: String| {
        let test = json!({"$expr": {"$regexMatch": {"input": unserved, "regex": pattern}}});
        Asked::Ok(subject.remote.finds(json!({"$and": [ids, test]})).await? == Some(true))
    };
    if !documents.is_empty() && is_like("^".to_owned()).await? {
        match spell(is_like).await?.filter(|it| !it.contains(['.', '$'])) {
            Some(key) => found.push(key),
            None => report.add(
                Level::Warning,
                "password",
                "a field is stored and not served, and its name could not be found out",
                "if it is RESTHeart's `prop-password`, hide it in each rule",
            ),
        }
    }
    Ok(found
        .iter()
        .filter_map(|it| FieldPath::parse(it).ok())
        .collect())
}

/// Finds a name in ASCII, by halving the range of each character.
async fn spell(is_like: impl AsyncFn(String) -> Asked<bool>) -> Asked<Option<String>> {
    let (mut name, mut start) = (String::new(), "^".to_owned());
    while name.len() < MAX_NAME && is_like(format!("{start}[ -~]")).await? {
        let (mut low, mut high) = (b' ', b'~');
        while low < high {
            let middle = low.midpoint(high);
            match is_like(format!("{start}[\\x{low:02x}-\\x{middle:02x}]")).await? {
                true => high = middle,
                false => low = middle + 1,
            }
        }
        name.push(low.into());
        start.push_str(&format!("\\x{low:02x}"));
    }
    Ok(is_like(format!("{start}$")).await?.then_some(name))
}

pub async fn check(
    subject: &ProbeSubject<'_>,
    fields: &[FieldPath],
    report: &mut ProbeReport,
) -> Asked<()> {
    let ProbeSubject {
        remote,
        sample,
        usage,
        ..
    } = subject;
    for field in fields {
        let (shown, value) = (name(field.as_str()), format!("${field}"));
        // A hash starts with a dollar sign.
        let is_clear = |value: &Value| value.as_str().is_some_and(|it| !it.starts_with('$'));
        let is_text = json!({"$eq": [{"$type": value}, "string"]});
        let in_clear =
            json!({"$cond": [is_text, {"$regexMatch": {"input": value, "regex": "^[^$]"}}, false]});
        if sample.values(field).iter().any(|it| is_clear(it.1)) {
            let help = "turn `mongoRealmAuthenticator` on, with this collection as its users";
            report.add(
                Level::Problem,
                "password",
                format!("a {shown} is stored and served in clear"),
                help,
            );
        } else if remote.finds(json!({"$expr": in_clear})).await? == Some(true) {
            let help = format!(
                "RESTHeart hashes {shown} only as a top-level key of one JSON document; have clients send it so, and set it anew"
            );
            report.add(
                Level::Problem,
                "password",
                format!("a {shown} is stored in clear"),
                help,
            );
        }
        let showing = usage.showing(field);
        if !showing.is_empty() {
            let message = format!("under {} callers can sort by {shown}", names(showing));
            let help = format!("hide {shown} there, although RESTHeart does not serve it");
            report.add(Level::Problem, "password", message, help);
        }
    }
    report.ran("password");
    Ok(())
}
