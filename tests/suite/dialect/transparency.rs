//! What each backend's own documentation shows a client doing. Every request is sent directly, and
//! through the gateway under a filter that matches everything and a mask that hides an unused field.
//! The status, the body and what is stored must agree.
//!
//! Each line of a file in `transparency/` is `STATUS METHOD TARGET [BODY] [| Header: value]`, where
//! the status is the backend's own. A line that starts with `>` prepares the data. After `!`, the
//! gateway refuses instead, and its message must hold the text that follows `=>`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use mongodb::bson::{Document, doc};
use regex::Regex;
use serde_json::{Value, json};

use crate::support::refusal::Refusal;
use crate::support::stack::Stack;
use crate::support::{Backend, Client, Kind, Response, user};

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eve() {
    let people = json!({
        "schema": {
            "name": {"type": "string", "unique": true}, "city": {"type": "string"},
            "status": {"type": "string"}, "age": {"type": "integer"}, "born": {"type": "datetime"},
            "tags": {"type": "list", "schema": {"type": "string"}}, "photo": {"type": "media"},
            "address": {"type": "dict", "schema": {"street": {"type": "string"}, "zip": {"type": "string"}}},
            "place": {"type": "point"}, "rank": {"type": "integer", "readonly": true, "default": 1},
            "friend": {"type": "objectid", "data_relation": {"resource": "people", "embeddable": true}},
        },
        "mongo_indexes": {"place": [["place", "2dsphere"]]},
    });
    let text = json!({"text": {"type": "string"}, "status": {"type": "string"}});
    let mut invoices =
        json!({"url": "people/<regex(\"[a-f0-9]{24}\"):payer>/invoices", "schema": text});
    invoices["schema"]["payer"] = json!({"type": "objectid"});
    let settings = json!({
        "AUTO_COLLAPSE_MULTI_KEYS": true, "JSONP_ARGUMENT": "callback",
        "DOMAIN": {
            "people": people, "invoices": invoices,
            "notes": {"url": "years/<int:not_a_field>/notes", "schema": text},
            "pages": {"schema": text, "versioning": true, "soft_delete": true},
        },
    });
    agree(
        || Backend::app(Kind::Eve, settings.clone()),
        include_str!("transparency/eve.txt"),
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn restify() {
    let schema = json!({
        "name": {"type": "String", "required": true}, "status": "String", "age": "Number",
        "born": "Date", "tags": ["String"], "address": {"street": "String", "zip": "String"},
        "friend": {"type": "ObjectId", "ref": "people"}, "spot": {"type": ["Number"], "default": "$undefined"},
    });
    let backend = || {
        let models = json!({"models": {"people": {"schema": schema}}});
        with_geo_index(Backend::app(Kind::Restify, models), "people", "spot")
    };
    agree(backend, include_str!("transparency/restify.txt"));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn restheart() {
    agree(
        || with_geo_index(Backend::fresh(Kind::Restheart), "things", "place"),
        include_str!("transparency/restheart.txt"),
    );
}

fn with_geo_index(backend: Backend, collection: &str, field: &str) -> Backend {
    let indexes = [doc! {"key": {field: "2dsphere"}, "name": field}];
    let command = doc! {"createIndexes": collection, "indexes": indexes.to_vec()};
    backend.database.run_command(command).run().unwrap();
    backend
}

fn agree(backend: impl Fn() -> Backend, cases: &str) {
    let mut faults = BTreeMap::new();
    // Of these the gateway can test the first itself, and must ask a backend that casts about the second.
    for filter in [
        json!({"_id": {"$exists": true}}),
        json!({"status": {"$ne": "withheld"}}),
    ] {
        let mongo = json!({
            "readFilter": filter, "writeFilter": filter, "projectResponse": {"unused": 0},
            "allowBulkPatch": true, "allowBulkDelete": true, "allowWriteMode": true, "allowManagementRequests": true,
        });
        let policy =
            json!({"acl": [{"roles": ["user"], "predicate": "path-prefix('/')", "mongo": mongo}]});
        let stack = Stack::at_root(backend(), policy);
        let direct = Client::new(&(stack.direct.url() + &stack.path("")));
        let lines = cases
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with('#'));
        let (setup, cases): (Vec<_>, Vec<_>) = lines.partition(|line| line.starts_with('>'));
        for line in setup {
            let response = send(&direct, &line[2..], None);
            assert!(response.status < 300, "{line}: {response:?}");
        }
        let prepared = Saved::of(&stack);
        for line in cases {
            let fault = compare(&stack, &direct, &prepared, line).err();
            if let Some(fault) = fault {
                faults.insert(line, format!("{line}\n    under {filter}\n    {fault}"));
            }
        }
    }
    assert!(
        faults.is_empty(),
        "{}",
        Vec::from_iter(faults.values().cloned()).join("\n")
    );
}

fn compare(stack: &Stack, direct: &Client, prepared: &Saved, line: &str) -> Result<(), String> {
    let (line, refusal) = line
        .split_once(" => ")
        .map_or((line, None), |it| (it.0, Some(it.1)));
    let (status, request) = line.trim_start_matches("! ").split_once(' ').unwrap();
    let outcome = |client, token| {
        let response = send(client, request, token);
        let stored = prepared.restore(stack, request.starts_with("GET"));
        (response, stored)
    };
    let token = user("ann", &["user"]);
    let (expected, stored_directly) = outcome(direct, None);
    let (response, stored) = outcome(&stack.gateway, Some(&token));
    if expected.status.to_string() != status {
        return Err(format!("the backend itself answers {expected:?}"));
    }
    if let Some(part) = refusal {
        let is_refused =
            (400..500).contains(&response.status) && Refusal::of(&response).message.contains(part);
        return (is_refused && stored.is_none())
            .then_some(())
            .ok_or(format!("{response:?}"));
    }
    if stored != stored_directly {
        return Err(format!(
            "stored {stored:?}\n    and directly {stored_directly:?}\n    {response:?}"
        ));
    }
    let [seen, expected] = [&response, &expected].map(|it| seen(it, is_withheld(&response)));
    difference(&seen, &expected, "").map_or(Ok(()), Err)
}

fn difference(seen: &Value, expected: &Value, at: &str) -> Option<String> {
    let below = |key: &str| {
        let step = format!("/{key}");
        let [seen, expected] = [seen, expected].map(|it| it.pointer(&step).unwrap_or(&Value::Null));
        difference(seen, expected, &(at.to_owned() + &step))
    };
    let inner = match (seen, expected) {
        _ if seen == expected => return None,
        (Value::Object(seen), Value::Object(expected)) => {
            (seen.keys().chain(expected.keys())).find_map(|key| below(key))
        }
        (Value::Array(seen), Value::Array(expected)) if seen.len() == expected.len() => {
            (0..seen.len()).find_map(|index| below(&index.to_string()))
        }
        _ => None,
    };
    inner.or_else(|| Some(format!("{at} is {seen}\n    and directly {expected}")))
}

/// The text of an error can quote stored values, so the gateway puts its own in the place of most.
fn is_withheld(response: &Response) -> bool {
    response.status >= 400 && response.text().contains("request_id")
}

fn seen(response: &Response, is_withheld: bool) -> Value {
    let body =
        serde_json::from_slice(&response.bytes).unwrap_or_else(|_| Value::from(response.text()));
    let created = response
        .header("location")
        .and_then(|url| url.rsplit('/').next());
    let has_etag = response.header("etag").is_some() && matches!(response.status, 409 | 412);
    let mut seen = json!({
        "status": response.status, "body": (!is_withheld).then_some(body),
        "created": created, "total": response.header("x-total-count"), "has_etag": has_etag,
    });
    decode_links(&mut seen);
    serde_json::from_str(&steady(&seen.to_string())).unwrap()
}

/// Eve leaves the query of a link unescaped, in an order of its own, and corrects its page size.
fn decode_links(value: &mut Value) {
    if let Some(href) = value.get_mut("href")
        && let Some((path, query)) = href.as_str().and_then(|it| it.split_once('?'))
    {
        let query = percent_encoding::percent_decode_str(query).decode_utf8_lossy();
        *href = json!([
            path,
            BTreeSet::from_iter(
                query
                    .split('&')
                    .filter(|it| !it.starts_with("max_results="))
            )
        ]);
    }
    match value {
        Value::Object(object) => object.values_mut().for_each(decode_links),
        Value::Array(items) => items.iter_mut().for_each(decode_links),
        _ => {}
    }
}

/// Without what differs from one write to the next: new ids, ETags and the time.
fn steady(text: &str) -> String {
    static VARYING: LazyLock<Regex> = LazyLock::new(|| {
        let now = r#"\w{3}, \d\d \w{3} 20[2-9]\d [\d:]{8} GMT|20[2-9]\d-[\d-]+T[\d:.]+Z"#;
        Regex::new(&format!(
            r"\b([1-9a-f][0-9a-f]{{23}}|[0-9a-f]{{40}})\b|{now}"
        ))
        .unwrap()
    });
    VARYING.replace_all(text, "*").into_owned()
}

/// The gateway gets the target as it is written, raw quotes and all.
fn send(client: &Client, line: &str, token: Option<&str>) -> Response {
    let mut parts = line.split(" | ");
    let mut words = parts.next().unwrap().splitn(3, ' ');
    let (method, target) = (words.next().unwrap(), words.next().unwrap());
    let escape = |text: String, c: char| text.replace(c, &format!("%{:02X}", c as u32));
    let target = match token {
        Some(_) => target.to_owned(),
        None => "\"<>{}[]^|\\".chars().fold(target.to_owned(), escape),
    };
    let mut request = client.request(method, &target);
    for (name, value) in parts.map(|header| header.split_once(": ").unwrap()) {
        request = match value {
            "current" => request.header(name, &version(client, &target, token)),
            _ => request.header(name, value),
        };
    }
    let pairs = |text: &'_ str| -> Vec<(String, String)> {
        let pairs = text.split('&').filter_map(|pair| pair.split_once('='));
        pairs
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect()
    };
    request = match words.next() {
        None => request.body(""),
        Some(body) if let Some(form) = body.strip_prefix("form:") => request
            .header("Content-Type", "application/x-www-form-urlencoded")
            .body(form),
        Some(body) if let Some(form) = body.strip_prefix("multipart:") => {
            let pairs = pairs(form);
            let parts = pairs
                .iter()
                .map(|(name, value)| (name.as_str(), value.as_str()));
            let (files, fields): (Vec<_>, Vec<_>) = parts.partition(|it| it.1.starts_with('@'));
            request.multipart(
                &fields,
                &Vec::from_iter(files.iter().map(|it| (it.0, it.1.as_bytes()))),
            )
        }
        Some(json) => request.json(json),
    };
    token
        .iter()
        .fold(request, |request, token| request.bearer(token))
        .send()
}

/// As a client learns it: from the document's `_etag`, or else from the header.
fn version(client: &Client, target: &str, token: Option<&str>) -> String {
    let response = send(
        client,
        &format!("GET {}", target.split('?').next().unwrap()),
        token,
    );
    let in_body = response.json()["_etag"].as_str().map(str::to_owned);
    in_body.unwrap_or_else(|| response.header("etag").unwrap().to_owned())
}

struct Saved(Vec<(String, Vec<Document>)>);

impl Saved {
    fn of(backend: &Backend) -> Self {
        let mut names = backend.database.list_collection_names().run().unwrap();
        names.sort();
        let all = names
            .into_iter()
            .map(|name| (backend.stored_bson(&name), name));
        Self(
            all.filter(|it| !it.0.is_empty())
                .map(|it| (it.1, it.0))
                .collect(),
        )
    }

    /// Puts the data back, and returns what had become of it if it had changed.
    fn restore(&self, backend: &Backend, was_read: bool) -> Option<String> {
        let now = (!was_read)
            .then(|| Self::of(backend))
            .filter(|now| now.0 != self.0)?;
        now.0.iter().for_each(|(name, _)| backend.clear(name));
        for (name, documents) in &self.0 {
            let collection = backend.database.collection::<Document>(name);
            collection.insert_many(documents).run().unwrap();
        }
        let changed = now.0.iter().flat_map(|(name, documents)| {
            let before = self
                .0
                .iter()
                .find(|it| it.0 == *name)
                .map_or(&[][..], |it| &it.1);
            let new = documents.iter().filter(|it| !before.contains(it));
            let mut new =
                Vec::from_iter(new.map(|it| mongodb::bson::Bson::from(it).into_relaxed_extjson()));
            new.iter_mut().for_each(Value::sort_all_objects);
            Some(json!([name, documents.len(), new]))
        });
        Some(steady(&Value::from_iter(changed).to_string()))
    }
}
