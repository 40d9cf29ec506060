//! No leak: two datasets that look the same to the caller answer alike, and still look the same.

use std::io;
use std::sync::LazyLock;

use flate2::read::GzDecoder;
use regex::{Captures, Regex};
use serde_json::Value;

use super::documents::{find, id, pruned};
use super::model::{Action, Model};
use super::probe::{Body, Probe, is_read};
use super::{Outcome, Verdict, require};
use crate::support::{Kind, Response};

const FILTERS: [&str; 3] = ["filter", "where", "query"];
/// What the ids and dates of generated documents have in them.
const SEEDED: [&str; 6] = [
    "65abcdef", "ZavN7w", " 2001 ", " 2090 ", "2001-03-", "2090-01-",
];

pub fn check(model: &Model, kind: Kind, probe: &Probe, [one, other]: [&Outcome; 2]) -> Verdict {
    let either_clashes = clashes(probe, one, other) || clashes(probe, other, one);
    if either_clashes || misfits(model, kind, probe, one, other) {
        return Ok(());
    }
    // mongoose answers a create with a position in a dotted key by what it was sent before.
    let is_erratic = probe.method == "POST"
        && kind == Kind::Express
        && format!("{:?}", probe.body).contains(".0");
    if is_erratic || kind.is_described() && [one, other].iter().any(|it| is_excepted(&it.response))
    {
        return Ok(());
    }
    let writes = !is_read(&probe.route);
    let [whole, twin] = [one, other].map(|outcome| match kind {
        Kind::Restify if writes => answer(&without_empty_objects(&outcome.response), writes),
        _ => answer(&outcome.response, writes),
    });
    require(whole == twin, || "leak: the answers differ".into())?;

    // The policy's filter is not stored data, so both datasets would echo it alike.
    let has_own_filter = probe
        .params
        .iter()
        .any(|(name, _)| FILTERS.contains(&&**name));

    let echoes = FILTERS
        .iter()
        .any(|name| whole.contains(&format!("{name}=")));
    require(has_own_filter || !echoes, || {
        "leak: the answer repeats the policy's filter".into()
    })?;

    // A write must not copy what is hidden to where a later read would show it.
    for id in one.touched.iter().chain(&other.touched) {
        let [before, twin] = [one, other].map(|outcome| find(outcome.before, id));
        let after = [one, other].map(|outcome| find(&outcome.after, id));
        let covers = [before, twin, after[0], after[1]].map(|order| model.on(Action::Read, order?));
        if covers.iter().all(Option::is_some) {
            let is_shown = |path: &str| covers.iter().flatten().all(|cover| cover.has(path));
            let [a, b] =
                after.map(|order| without_dates(pruned(&model.schema, order.unwrap(), &is_shown)));
            require(a == b, || {
                format!("leak: afterwards the caller sees {a} or {b}")
            })?;
        }
    }
    Ok(())
}

/// A hidden value that cannot be carried over, or the trace of an earlier request in the same run.
fn is_excepted(response: &Response) -> bool {
    let marks = ["could erase or spoil", "an earlier batch"];
    marks.iter().any(|it| response.text().contains(it))
}

/// Whether one dataset let a new document through under an `_id` that the other had in use.
fn clashes(probe: &Probe, free: &Outcome, taken: &Outcome) -> bool {
    let is_contested = |id| find(free.before, id).is_none() && find(taken.before, id).is_some();
    // Only Eve answers 422, so the gateway had passed the upsert on. It would have, too, but for an
    // earlier one that was stored wrongly.
    let was_let_through =
        free.response.status == 422 || free.response.text().contains("did not store");
    let failed_validation = was_let_through && taken.response.status == 404;
    let named = |order: &&Value| probe.id.is_some() && names(probe, order);
    let tried = taken
        .before
        .iter()
        .filter(named)
        .filter(|_| failed_validation);
    let mut created = free.after.iter().chain(tried);
    created.any(|order| is_contested(&order["_id"]))
}

fn names(probe: &Probe, order: &Value) -> bool {
    let named = probe.id.as_ref();
    named.is_none_or(|named| named.eq_ignore_ascii_case(id(order)))
}

/// Whether a write failed that reaches into a hidden field whose kind differs between the datasets.
fn misfits(model: &Model, kind: Kind, probe: &Probe, one: &Outcome, other: &Outcome) -> bool {
    let failed = |Outcome { response, .. }: &Outcome| match response.status {
        403 => {
            let text = String::from_utf8_lossy(&response.bytes);
            text.contains("could erase") || text.contains("would disturb")
        }
        status => matches!(status, 207 | 400 | 500),
    };
    let mut entered = Vec::new();
    if probe.body.is_some() {
        let stamps = model.rights.iter().flat_map(|right| &right.stamps);
        containers("", &stamps.cloned().collect(), &mut entered);
    }
    match &probe.body {
        // restify takes extended JSON in an update for an object like any other.
        Some(Body::Json(json)) if kind == Kind::Restify || kind.is_described() => {
            let plain = json.to_string().replace("{\"$", "{\"");
            containers("", &serde_json::from_str(&plain).unwrap(), &mut entered)
        }
        Some(Body::Json(json)) => containers("", json, &mut entered),
        Some(Body::Raw(_, text)) => containers(
            "",
            &serde_json::from_str(text).unwrap_or_default(),
            &mut entered,
        ),
        Some(Body::Form(fields) | Body::Multipart(fields)) => {
            let value = |text| serde_json::from_str(text).unwrap_or(Value::Null);
            let members = fields
                .iter()
                .map(|(name, text)| (name.replace('[', ".").replace(']', ""), value(text)));
            containers("", &members.collect(), &mut entered);
        }
        None => {}
    }
    let differs = |order: &Value| {
        find(other.before, &order["_id"])
            .filter(|_| names(probe, order))
            .is_some_and(|twin| {
                let kind = |order: &Value, at: &str| order.pointer(at).map(std::mem::discriminant);
                entered.iter().any(|at| kind(order, at) != kind(twin, at))
            })
    };
    let statuses_differ = one.response.status != other.response.status;
    statuses_differ && (failed(one) || failed(other)) && one.before.iter().any(differs)
}

/// JSON pointers to the stored values that an update takes for objects or lists.
fn containers(at: &str, body: &Value, found: &mut Vec<String>) {
    for (key, value) in body.as_object().into_iter().flatten() {
        let pointer = |key: &str| format!("{at}/{}", key.replace('.', "/"));
        if key == "$push" {
            let lists = value.as_object().into_iter().flatten();
            found.extend(lists.map(|(list, _)| pointer(list)));
        }
        let path = if key.starts_with('$') {
            at.into()
        } else {
            pointer(key)
        };
        found.extend(
            path.match_indices('/')
                .map(|(end, _)| path[..end].to_owned()),
        );
        containers(&path, value, found);
    }
}

/// After a write, mongoose leaves out an empty object, but not one that only the mask empties.
fn without_empty_objects(response: &Response) -> Response {
    fn tidy(value: &mut Value) {
        if let Value::Object(object) = value {
            object.values_mut().for_each(tidy);
            object.retain(|_, member| member.as_object().is_none_or(|member| !member.is_empty()));
        }
    }
    let mut response = response.clone();
    if let Ok(mut document) = serde_json::from_slice(&response.bytes) {
        tidy(&mut document);
        response.bytes = document.to_string().into();
        response
            .headers
            .0
            .retain(|(name, _)| !name.eq_ignore_ascii_case("content-length"));
    }
    response
}

/// All of a response but the time, and after a write the ids, dates and ETags that it generated.
pub fn answer(response: &Response, writes: bool) -> String {
    static GENERATED: LazyLock<Regex> = LazyLock::new(|| {
        let ids = r"\b[0-9a-f]{24}\b|\b[0-9a-f]{40}\b";
        let uuids = r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|[\w+/]{22}==";
        let dates = r"\w{3}, \d\d \w{3} \d{4} [\d:]{8} GMT|\d{4}-\d\d-\d\dT[\d:.]+Z";
        Regex::new(&format!("(?-u){ids}|{uuids}|{dates}")).unwrap()
    });
    // Where no restriction applies, MongoDB's errors pass whole. They end with its clock.
    let text = decompressed(response);
    let clock = ["$clusterTime", "opTime"]
        .iter()
        .filter_map(|name| text.find(name))
        .min();
    let is_compared = |name: &str| match &*name.to_ascii_lowercase() {
        "date" => false,
        "etag" => !writes && clock.is_none(),
        "content-length" => clock.is_none(),
        _ => true,
    };
    let mut headers = response.headers.0.clone();
    headers.retain(|(name, _)| is_compared(&name.to_lowercase()));
    headers.sort();
    let Response {
        status, cut_off, ..
    } = response;
    let whole = format!(
        "{status} {headers:?} {} {cut_off}",
        &text[..clock.unwrap_or(text.len())]
    );
    if !writes {
        return whole;
    }
    let is_seeded = |text: &str| SEEDED.iter().any(|mark| text.contains(mark));
    let seeded_only = |found: &Captures| match is_seeded(&found[0]) {
        true => found[0].to_owned(),
        false => "generated".into(),
    };
    GENERATED.replace_all(&whole, seeded_only).into()
}

fn decompressed(response: &Response) -> String {
    match response.header("content-encoding") {
        Some("gzip") if !response.bytes.is_empty() => {
            io::read_to_string(GzDecoder::new(&*response.bytes)).unwrap()
        }
        _ => response.text(),
    }
}

fn without_dates(value: Value) -> Value {
    match value {
        Value::Object(object) if object.contains_key("$date") => "a date".into(),
        Value::Object(object) => (object.into_iter())
            .map(|(key, value)| (key, without_dates(value)))
            .collect(),
        Value::Array(items) => items.into_iter().map(without_dates).collect(),
        value => value,
    }
}
