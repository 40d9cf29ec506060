//! Finds the parts of an answer whose layout nobody has described.

use serde_json::Value;

use super::quote::{setting, settings};
use crate::document::Document;

/// Where an API may describe its routes.
pub const OPENAPI: [&str; 3] = ["/openapi.json", "/swagger.json", "/api-docs"];

const LISTS: [&str; 7] = [
    "data", "_items", "items", "results", "docs", "rows", "records",
];
const TOTALS: [&str; 7] = [
    "total",
    "totalCount",
    "total_count",
    "totalDocs",
    "totalItems",
    "totalResults",
    "count",
];
/// Members that say nothing of the documents.
const HARMLESS: [&str; 9] = [
    "success", "ok", "status", "page", "limit", "skip", "offset", "per_page", "pageSize",
];

#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// Paths in an answer. Where one is absent, the answer is the list or the document itself.
    pub list: Option<String>,
    pub one: Option<String>,
    pub total: Option<String>,
    pub keep: Vec<String>,
}

impl Layout {
    /// The layout of an answer that holds a list of documents, and those.
    pub fn of_list(answer: &Value) -> Option<(Self, Vec<Document>)> {
        if let Some(documents) = documents(answer) {
            return Some((Self::default(), documents));
        }
        let members = members(answer);
        let lists = members.iter().filter(|it| !it.0.starts_with("_links"));
        let (list, found) = (lists
            .filter_map(|(path, key, value)| Some((path, key, documents(value)?))))
        .min_by_key(|(_, key, found)| (!LISTS.contains(key), found.is_empty()))
        .map(|it| (it.0.clone(), it.2))?;
        let total = (TOTALS.iter())
            .find_map(|name| members.iter().find(|it| it.1 == *name && it.2.is_u64()));
        let keep = (members.iter())
            .filter(|it| HARMLESS.contains(&it.1) && !it.2.is_object() && !it.2.is_array());
        let layout = Self {
            list: Some(list),
            one: None,
            total: total.map(|it| it.0.clone()),
            keep: keep.map(|it| it.0.clone()).collect(),
        };
        Some((layout, found))
    }

    /// Where the answer for one document has it, if that is inside an envelope.
    pub fn place_of(answer: &Value, id_key: &str, id: &Value) -> Option<String> {
        let mut members = members(answer).into_iter();
        let found = members.find(|it| it.2.get(id_key) == Some(id));
        found
            .filter(|_| answer.get(id_key) != Some(id))
            .map(|it| it.0)
    }

    /// The line for `[upstream.api]`; `None` if there is no envelope.
    pub fn line(&self) -> Option<String> {
        let paths = [
            ("list", &self.list),
            ("total", &self.total),
            ("one", &self.one),
        ];
        let mut parts = Vec::from_iter(
            (paths.iter())
                .filter_map(|(key, path)| Some(format!("{key} = {}", setting(path.as_ref()?)))),
        );
        parts.extend((!self.keep.is_empty()).then(|| format!("keep = {}", settings(&self.keep))));
        (!parts.is_empty()).then(|| format!("envelope = {{ {} }}", parts.join(", ")))
    }
}

/// The key under which all of these have their id.
pub fn id_key(documents: &[Document]) -> Option<&'static str> {
    let usual = ["_id", "id", "uuid", "uid", "key"];
    usual
        .into_iter()
        .find(|key| documents.iter().all(|it| it.contains_key(*key)))
}

/// The collections in RESTHeart's or Eve's answer for the path above them.
pub fn index(answer: &Value) -> Vec<String> {
    let links = answer.pointer("/_links/child").unwrap_or(answer).as_array();
    let names =
        (links.into_iter().flatten()).filter_map(|it| it.get("href").unwrap_or(it).as_str());
    let names = names.filter(|it| !it.is_empty() && !it.starts_with('_') && !it.contains('/'));
    names.map(str::to_owned).collect()
}

fn documents(value: &Value) -> Option<Vec<Document>> {
    value
        .as_array()?
        .iter()
        .map(|it| it.as_object().cloned())
        .collect()
}

/// The path, key and value of each member, two levels deep.
fn members(answer: &Value) -> Vec<(String, &str, &Value)> {
    fn inside(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
        let all = value.as_object().into_iter().flatten();
        all.filter(|it| !it.0.is_empty() && !it.0.contains(['.', '\0']))
    }
    let top = inside(answer).map(|(key, value)| (key.clone(), key.as_str(), value));
    let below = inside(answer).flat_map(|(parent, value)| {
        inside(value).map(move |(key, value)| (format!("{parent}.{key}"), key.as_str(), value))
    });
    top.chain(below).collect()
}
