//! `Update::apply` against real updates.

use std::collections::BTreeSet;

use docgate::internals::document::{Document, FieldPath, FieldSet, Update};
use mongodb::bson::{self, Bson, doc};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestCaseResult;
use serde_json::{Value, json};

use super::mongod::{Scratch, canonical, document, path, to_bson, value};
use crate::support::property::{check_one, pick, runner};

const CASES: usize = 10_000;
/// MongoDB gets this many in one command. A case that fails then shrinks alone.
const BATCH: usize = 2_000;

#[derive(Debug, Default)]
struct Tally {
    exact: usize,
    /// Of the exact ones, those that changed the document.
    changed: usize,
    partly_unknown: usize,
    refused_by_mongod: usize,
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn updates_leave_what_mongod_leaves_outside_the_paths_reported_unknown() {
    let (runner, strategy) = (&mut runner(), case());
    let mut tally = Tally::default();
    for _ in 0..CASES / BATCH {
        let trees = Vec::from_iter((0..BATCH).map(|_| strategy.new_tree(runner).unwrap()));
        let results = compare(trees.iter().map(ValueTree::current), &mut tally);
        for (tree, result) in trees.into_iter().zip(results) {
            if result.is_err() {
                check_one(runner, tree, |case| compare([case], &mut tally).remove(0));
                panic!("a case fails only among others: {result:?}");
            }
        }
    }
    println!("updates: {tally:?}");
    assert!(tally.exact > CASES / 2 && tally.changed > tally.exact / 2);
    assert!(tally.partly_unknown > CASES / 50 && tally.refused_by_mongod > 0);
}

fn compare(
    cases: impl IntoIterator<Item = (Document, Update)>,
    tally: &mut Tally,
) -> Vec<TestCaseResult> {
    let (mut documents, updates): (Vec<_>, Vec<_>) = cases.into_iter().unzip();
    let scratch = Scratch::holding("updates", &mut documents);
    let refused = run(&scratch, &updates);
    let stored = scratch.read(&Document::new());
    assert_eq!(stored.len(), documents.len());

    let all = documents.iter().zip(updates).zip(stored).enumerate();
    let results = all.map(|(id, ((before, update), stored))| {
        let (after, unknown) = update.apply(before);
        let case = || format!("{} on {}", json!(update.into_operators()), json!(before));
        if refused.contains(&id) {
            prop_assert!(!unknown.is_empty(), "mongod refuses {}", case());
            tally.refused_by_mongod += 1;
        } else if unknown.is_empty() {
            prop_assert_eq!(canonical(to_bson(&after)), canonical(stored), "{}", case());
            tally.exact += 1;
            tally.changed += usize::from(after != *before);
        } else {
            let known = |document| outside(&unknown, document);
            prop_assert_eq!(known(to_bson(&after)), known(stored), "{}", case());
            tally.partly_unknown += 1;
        }
        Ok(())
    });
    results.collect()
}

/// Applies each update to the document of its number, and gives those that MongoDB refused.
fn run(scratch: &Scratch, updates: &[Update]) -> BTreeSet<usize> {
    let statements: Vec<_> = (updates.iter().zip(0..))
        .map(|(update, id)| {
            doc! { "q": { "_id": id }, "u": to_bson(&update.clone().into_operators()) }
        })
        .collect();
    let name = scratch.collection.name();
    let command = doc! { "update": name, "updates": statements, "ordered": false };
    let reply = scratch.database.run_command(command).run().unwrap();
    (reply.get_array("writeErrors").into_iter().flatten())
        .map(|error| error.as_document().unwrap().get_i32("index").unwrap() as usize)
        .collect()
}

/// The document without the unknown paths, and without the empty objects that lead to them.
fn outside(unknown: &[FieldPath], document: bson::Document) -> Value {
    fn prune(value: Value) -> Option<Value> {
        match value {
            Value::Array(items) => Some(items.into_iter().map(|v| json!(prune(v))).collect()),
            Value::Object(object) => {
                let kept = (object.into_iter()).filter_map(|(key, v)| Some((key, prune(v)?)));
                Some(kept.collect()).filter(|kept| *kept != json!({}))
            }
            scalar => Some(scalar),
        }
    }
    // A mask has no positions, so a path is cut before its first.
    let cut = |path: &FieldPath| {
        let named = |segment: &&str| segment.starts_with(char::is_alphabetic);
        let below = path.segments().skip(1).take_while(named);
        let segments: Vec<_> = [path.root()].into_iter().chain(below).collect();
        FieldPath::parse(&segments.join(".")).unwrap()
    };
    let known = FieldSet::except(unknown.iter().map(cut));
    json!(
        known
            .project(&Bson::Document(document).into_canonical_extjson())
            .and_then(prune)
    )
}

/// A document, and an update that docgate takes.
fn case() -> impl Strategy<Value = (Document, Update)> {
    let below = prop_oneof![11 => Just(""), 1 => pick(&[".3", ".3.a", ".$[]", ".$[].a"])];
    // Mostly a path that suits the operator, as MongoDB refuses most others.
    let suited = proptest::option::weighted(0.75, (any::<Index>(), below));
    let absent = pick(&["d", "e.a", "e.10", "e.9"]).prop_map(String::from);
    let changes = vec((change(), suited, prop_oneof![absent, path()]), 1..3);
    (changes, document()).prop_filter_map("paths that conflict", |(changes, document)| {
        let mut update = Document::new();
        for ((operator, operand), suited, other) in changes {
            let mut paths = Vec::new();
            for (key, value) in &document {
                suitable_paths(operator, key.clone(), value, &mut paths);
            }
            let path = match suited.filter(|_| !paths.is_empty()) {
                Some((index, below)) => index.get(&paths).clone() + below,
                None => other,
            };
            update.entry(operator).or_insert(json!({}))[path] = operand;
        }
        Some((document, Update::parse(update).ok()?))
    })
}

fn suitable_paths(operator: &str, path: String, value: &Value, found: &mut Vec<String>) {
    let mut enter = |key: &dyn std::fmt::Display, inner| {
        suitable_paths(operator, format!("{path}.{key}"), inner, found);
    };
    match value {
        Value::Array(items) => (items.iter().enumerate()).for_each(|(at, it)| enter(&at, it)),
        Value::Object(members) => (members.iter())
            .filter(|(key, _)| !key.starts_with('$'))
            .for_each(|(key, it)| enter(key, it)),
        _ => {}
    }
    let suits = match operator {
        "$inc" | "$mul" | "$bit" => value.is_number(),
        "$push" | "$addToSet" | "$pop" | "$pull" | "$pullAll" => value.is_array(),
        _ => true,
    };
    found.extend(suits.then_some(path));
}

fn change() -> impl Strategy<Value = (&'static str, Value)> {
    let list = || vec(value(1), 1..4).prop_map(Value::from);
    let added = prop_oneof![value(1), list().prop_map(|list| json!({ "$each": list }))];
    let amounts = json!([1, -2, 2147483647, { "$numberLong": "1" }, i64::MAX, 0.5]);
    let others = [
        ("$setOnInsert", json!(1)),
        ("$mul", json!(2)),
        ("$min", json!(1)),
        ("$max", json!("x")),
        ("$currentDate", json!(true)),
        ("$bit", json!({ "or": 4 })),
        ("$push", json!({ "$each": [1], "$slice": 1 })),
        ("$pull", json!({ "$gt": 0 })),
    ];
    prop_oneof![
        4 => (Just("$set"), value(2)),
        4 => (pick(&["$push", "$addToSet"]), added),
        2 => Just(("$unset", json!(""))),
        2 => (Just("$inc"), pick(amounts.as_array().unwrap())),
        2 => (Just("$rename"), path().prop_map(Value::from)),
        2 => (Just("$pull"), value(1)),
        2 => pick(&others),
        1 => (Just("$pop"), pick(&[json!(1), json!(-1)])),
        1 => (Just("$pullAll"), list()),
    ]
}
