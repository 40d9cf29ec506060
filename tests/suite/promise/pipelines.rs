//! Generated change streams and aggregations on RESTHeart, under the policies of `joins`.
//!
//! Two databases look the same to the caller. Both get the writes that change what the caller sees, and
//! only the first gets the others. Their events and results must be the same, and the events must
//! keep a board equal to what MongoDB says is visible.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::{Value, json};

use super::joins::{COUNT, Terms, document, policy};
use super::setting;
use crate::support::board::{Board, STREAM, define, is_marker};
use crate::support::restheart::Transport;
use crate::support::stack::Stack;
use crate::support::teams::{self, COLLECTIONS, ann};
use crate::support::tracker::{hex, on_kinds, path};
use crate::support::{Kind, plain};

on_kinds!([restheart Restheart]: generated_events_and_results_depend_on_nothing_hidden);

/// Plain tasks by their ids.
type Tasks = BTreeMap<String, Value>;

fn generated_events_and_results_depend_on_nothing_hidden(kind: Kind) {
    let (first, mut events) = (setting("SEED", 0), 0);
    for seed in first..first + setting("POLICIES", 8) {
        let rng = &mut Rng::with_seed(seed);
        let mut terms = COLLECTIONS.map(|_| Terms::generate(rng));
        terms[2].filter = json!({"$or": [terms[2].filter, {"name": "marker"}]});
        let stacks = [(); 2]
            .map(|()| Stack::from_setup(teams::app(kind, json!({})), teams::setup(policy(&terms))));
        let [all, twin] = &stacks;
        for collection in ["users", "tasks"] {
            let documents = Value::from_iter((1..COUNT).map(|n| document(rng, n)));
            stacks
                .iter()
                .for_each(|it| drop(it.seed(collection, documents.clone())));
        }
        let transport = rng.choice(Transport::ALL).unwrap();
        let mut boards = stacks.each_ref().map(|stack| {
            define(stack, "streams", json!([]));
            define(stack, "aggrs", counting());
            Board::open(
                stack,
                ann(stack).get(STREAM),
                transport,
                json!({"name": "marker"}),
            )
        });
        let mut board = visible(all, &terms[2]);
        for step in 0..setting("REQUESTS", 30) {
            let (collection, number) = (
                if rng.u8(..6) == 0 { "users" } else { "tasks" },
                rng.u32(1..=COUNT),
            );
            let method = change(rng, all, collection, number);
            let context = format!(
                "seed {seed}, step {step}: {method} {collection} {number}\n{}",
                policy(&terms)
            );
            let now = visible(all, &terms[2]);
            // A lookup may show a task that the twin has in an older state.
            if collection == "users" {
                let hidden = (1..=COUNT).filter(|n| !board.contains_key(&hex(*n)));
                hidden.for_each(|number| {
                    copy(
                        all,
                        twin,
                        "PUT",
                        "tasks",
                        number,
                        now.contains_key(&hex(number)),
                    )
                });
                assert_eq!(boards[1].events(), Vec::<Value>::new(), "{context}");
            }
            copy(
                all,
                twin,
                method,
                collection,
                number,
                collection == "users" || now != board,
            );

            let [ours, twins] = boards.each_mut().map(|it| in_order(it.events()));
            assert_eq!(ours, twins, "{context}");
            ours.iter()
                .for_each(|event| apply(&mut board, event, &context));
            assert_eq!(board, now, "{context}");
            events += ours.len();

            let by = rng.choice(["status", "secret", "assignee", "org"]).unwrap();
            let [ours, twins] = stacks.each_ref().map(|stack| {
                let request = ann(stack)
                    .get("tasks/_aggrs/a")
                    .query("avars", json!({"by": format!("${by}")}));
                plain(&request.send().expect(200).json())
            });
            assert_eq!(ours, twins, "{context}");
            let counted =
                |row: &Value| row["n"] == now.values().filter(|it| it[by] == row["_id"]).count();
            let rows = ours.as_array().unwrap();
            assert!(
                rows.iter().all(counted) && rows.is_empty() == now.is_empty(),
                "{ours} by {by}, {context}"
            );
        }
    }
    println!("{events} events compared");
    assert!(events > 0);
}

fn counting() -> Value {
    json!([
        {"$match": {"$var": "docgate_filter"}},
        {"$project": {"$var": "docgate_fields"}},
        {"$match": {"name": {"$ne": "marker"}}},
        {"$group": {"_id": {"$var": "by"}, "n": {"$sum": 1}}},
        {"$sort": {"_id": 1}},
    ])
}

fn visible(stack: &Stack, terms: &Terms) -> Tasks {
    let tasks = terms
        .visible(stack, "tasks")
        .into_iter()
        .map(|it| plain(&it));
    (tasks.map(|it| (it["_id"].as_str().unwrap().to_owned(), it)))
        .filter(|it| !is_marker(&it.0))
        .collect()
}

/// Returns the method.
fn change(rng: &mut Rng, stack: &Stack, collection: &str, number: u32) -> &'static str {
    let (method, mut body) = (
        rng.choice(["PATCH", "PATCH", "PATCH", "PUT", "DELETE"])
            .unwrap(),
        document(rng, number),
    );
    if method == "PATCH" {
        body.as_object_mut()
            .unwrap()
            .retain(|key, _| key != "_id" && rng.u8(..6) == 0);
        body["secret"] = rng.choice(["fuel", "orbit"]).into();
    }
    write(stack, method, collection, number, body);
    method
}

/// Gives the twin the document as `all` has it now, by the same kind of write.
fn copy(all: &Stack, twin: &Stack, method: &str, collection: &str, number: u32, is_needed: bool) {
    let stored = |stack: &Stack| stack.stored_canonical(collection, &hex(number));
    match stored(all) {
        _ if !is_needed => {}
        None => write(twin, "DELETE", collection, number, json!({})),
        Some(mut document) if method == "PATCH" => {
            let before = stored(twin).unwrap_or(json!({}));
            let gone = before
                .as_object()
                .unwrap()
                .keys()
                .filter(|key| document.get(key).is_none());
            let gone = Value::from_iter(gone.map(|key| (key.as_str(), 1)).chain([("nothing", 1)]));
            document
                .as_object_mut()
                .unwrap()
                .retain(|key, _| !key.starts_with('_'));
            write(
                twin,
                method,
                collection,
                number,
                json!({"$set": document, "$unset": gone}),
            );
        }
        Some(document) => write(twin, method, collection, number, document),
    }
}

/// Through the gateway, so that lookups notice at once.
fn write(stack: &Stack, method: &str, collection: &str, number: u32, body: Value) {
    let request = stack
        .user("root", &["admin"])
        .request(method, &path(collection, number));
    let answer = if method == "DELETE" {
        request
    } else {
        request.query("wm", "upsert").json(body)
    }
    .send();
    assert!(answer.status < 300 || answer.status == 404, "{answer:?}");
}

fn in_order(mut events: Vec<Value>) -> Vec<Value> {
    for event in &mut events {
        let removed = event
            .pointer_mut("/updateDescription/removedFields")
            .and_then(Value::as_array_mut);
        removed
            .into_iter()
            .for_each(|it| it.sort_by_key(Value::to_string));
    }
    events.sort_by_key(|it| it["documentKey"].to_string());
    events
}

/// As a board does. An event that would change nothing is a fault.
fn apply(board: &mut Tasks, event: &Value, context: &str) {
    let id = event["documentKey"]["_id"].as_str().unwrap();
    let (before, after) = (board.remove(id), event.get("fullDocument"));
    assert_ne!(before.as_ref(), after, "{event}, {context}");
    assert_eq!(
        before.is_none(),
        event["operationType"] == "insert",
        "{event}, {context}"
    );
    if let Some((mut patched, description)) = before.zip(event.get("updateDescription")) {
        let fields = patched.as_object_mut().unwrap();
        fields.extend(description["updatedFields"].as_object().unwrap().clone());
        fields.retain(|key, _| {
            !description["removedFields"]
                .as_array()
                .unwrap()
                .contains(&key.as_str().into())
        });
        assert_eq!(Some(&patched), after, "{event}, {context}");
    }
    board.extend(after.map(|it| (id.to_owned(), it.clone())));
}
