//! The filter matcher against MongoDB's.

use std::collections::BTreeSet;

use docgate::internals::document::{Document, FieldPath, FieldSet, Filter, Reading, Verdict};
use mongodb::bson::doc;
use mongodb::error::Error;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::TestCaseResult;
use serde_json::{Value, json};

use super::mongod::{Scratch, document, object, path, sample, scalar, to_bson, value};
use crate::support::property::{check, pick};

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn filters_match_the_documents_that_mongod_matches() {
    let mut documents = sample(200, document());
    let scratch = Scratch::holding("filters", &mut documents);
    let (mut pairs, mut matches, mut refused) = (0, 0, 0);
    check(3000, filter(), |query| {
        match (Filter::parse(&query), matching(&scratch, &query)) {
            (Ok(filter), Ok(expected)) => {
                prop_assert_eq!(filter.unsupported(), None, "{}", query);
                agrees(&filter, &query, &documents, &expected)?;
                pairs += documents.len();
                matches += expected.len();
            }
            (Err(_), Err(_)) => refused += 1,
            (ours, theirs) => {
                prop_assert!(
                    false,
                    "{query}: docgate {:?}, mongod {theirs:?}",
                    ours.err()
                );
            }
        }
        Ok(())
    });
    println!("filters: {pairs} pairs, {matches} matches, {refused} filters refused by both");
    assert!(pairs >= 500_000 && refused > 0);
    assert!((pairs / 10..pairs * 9 / 10).contains(&matches));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_regex_matches_as_in_mongod_or_is_unsupported() {
    let letters: Vec<_> = "aaabbAkK\u{212a}s\u{17f}éÉ1٣_ -.]\n\n\r\t\u{b}\u{85}\u{a0}\u{2028}"
        .chars()
        .collect();
    let text = vec(pick(&letters), 0..5).prop_map(String::from_iter);
    let mut documents = sample(200, text.prop_map(|text| object(json!({ "a": text }))));
    let scratch = Scratch::holding("regexes", &mut documents);
    let pieces: Vec<_> = r"a a a b b A k s é É 1 _ - ] } . . \. \- \n \r \t \x41 \xe9 \d \D \w \W
        \s \S \b \B \A \z \Z ^ ^ ^ $ $ $ * + ? *? ++ {2} {0,1} {1,} {,2} {2,1} { | | ( ) (a|b) (a$|b)
        (?:a|) (^a) (?i) (?s) (?=a) \1 [ab] [^a] [a-k] [^A-Z] [\w.] [\w-] [^\w] [^\W1] [\d\s] [^\S]
        []a] [^]] [a-] [--1] [a&&b] [a[b] [[:alpha:]] [:a:] [.] [\b] [b-a] [\d-a] [ \h \v \pL #"
        .split_whitespace()
        .chain([" ", "\n"])
        .collect();
    let (mut pairs, mut matches, mut unsupported) = (0, 0, 0);
    let options = pick(&["", "", "", "i", "i", "m", "s", "x", "imsu"]);
    check(
        3000,
        (vec(pick(&pieces), 1..5), options),
        |(pattern, options)| {
            let query = json!({ "a": { "$regex": pattern.concat(), "$options": options } });
            let filter = Filter::parse(&query).unwrap();
            if filter.unsupported().is_some() {
                unsupported += 1;
                return Ok(());
            }
            let expected = matching(&scratch, &query).unwrap_or_else(|e| panic!("{query}: {e}"));
            pairs += documents.len();
            matches += expected.len();
            agrees(&filter, &query, &documents, &expected)
        },
    );
    println!("regexes: {pairs} pairs, {matches} matches, {unsupported} patterns unsupported");
    assert!(pairs >= 200_000 && matches > pairs / 20);
}

/// The matcher stands in for MongoDB here, on the strength of the first test.
#[test]
fn hiding_what_a_filter_does_not_list_never_changes_its_outcome() {
    let documents = sample(50, document().prop_map(Value::Object));
    let mut masks = 0;
    check(2000, (filter(), path()), |(query, hidden)| {
        let Ok(filter) = Filter::parse(&query) else {
            return Ok(());
        };
        let fields = filter.fields().unwrap();
        let hidden = FieldPath::parse(&hidden).unwrap();
        for visible in [FieldSet::only(fields.clone()), FieldSet::except([hidden])] {
            if !fields.iter().all(|field| visible.covers(field)) {
                continue;
            }
            masks += 1;
            let test =
                |document: &Value| filter.test(document.as_object().unwrap(), Reading::Exact);
            for document in &documents {
                let masked = visible.project(document).unwrap_or(json!({}));
                prop_assert!(
                    test(document) == test(&masked),
                    "{query}: {document} as {masked}"
                );
            }
        }
        Ok(())
    });
    assert!(masks > 2000, "{masks}");
}

fn matching(scratch: &Scratch, query: &Value) -> Result<BTreeSet<usize>, Error> {
    let find = scratch.collection.find(to_bson(query.as_object().unwrap()));
    let found = find.projection(doc! { "_id": 1 }).batch_size(1000).run()?;
    found
        .map(|document| Ok(document?.get_i32("_id").unwrap() as usize))
        .collect()
}

fn agrees(
    filter: &Filter,
    query: &Value,
    documents: &[Document],
    ids: &BTreeSet<usize>,
) -> TestCaseResult {
    let differing = (documents.iter().enumerate())
        .filter(|(id, it)| filter.test(it, Reading::Exact) != Verdict::from(ids.contains(id)))
        .map(|(id, it)| (json!(it).to_string(), ids.contains(&id)));
    if let Some((document, matches)) = differing.min_by_key(|(text, _)| text.len()) {
        prop_assert!(false, "mongod says {matches} for {query} on {document}");
    }
    Ok(())
}

/// Nested up to two deep.
fn filter() -> BoxedStrategy<Value> {
    let (operand, path) = (prop_oneof![scalar(), value(1)].boxed(), path());
    let named = |name: &'static str| move |operand| (name, operand);
    let clause = |operators| {
        let condition = prop_oneof![1 => operand.clone(), 3 => operators];
        (path.clone(), condition)
    };
    let plain = plain_operator(operand.clone());
    let mut operators = members(plain.clone());
    let flat = members(clause(operators.clone()));
    let mut filter = flat.clone();
    for _ in 0..2 {
        let each = vec(
            flat.clone().prop_map(|it| json!({ "$elemMatch": it })),
            1..3,
        );
        operators = members(prop_oneof![
            13 => plain.clone(),
            2 => operators.clone().prop_map(named("$not")),
            4 => prop_oneof![operators, filter.clone()].prop_map(named("$elemMatch")),
            1 => each.prop_map(Value::from).prop_map(named("$all")),
        ]);
        let logic = pick(&["$and", "$or", "$or", "$nor"]).prop_map(String::from);
        filter = members(prop_oneof![
            4 => clause(operators.clone()),
            1 => (logic, vec(filter, 1..4).prop_map(Value::from)),
        ]);
    }
    filter
}

/// An object of one such member, or less often two.
fn members<K: Into<String> + std::fmt::Debug + 'static>(
    member: impl Strategy<Value = (K, Value)> + 'static,
) -> BoxedStrategy<Value> {
    let member = member.boxed();
    let members = prop_oneof![vec(member.clone(), 1), vec(member, 1..3)];
    members.prop_map(Value::from_iter).boxed()
}

/// An operator that holds no other.
fn plain_operator(operand: BoxedStrategy<Value>) -> BoxedStrategy<(&'static str, Value)> {
    let among = |list: Value| pick(list.as_array().unwrap());
    let names = "number string array object null int long double decimal bool date objectId \
        binData regex timestamp symbol javascript minKey maxKey text";
    let others = [
        json!(2),
        json!(4.0),
        json!(-1),
        json!(127),
        json!(["string", 16]),
        json!(99),
    ];
    let types = names.split(' ').map(Value::from).chain(others).collect();
    let modulo = [json!([2, 2, 3, -1, -2, 2.5, 0]), json!([0, 1, -1, 1.5])].map(among);
    prop_oneof![
        6 => (pick(&["$eq", "$ne", "$gt", "$gte", "$lt", "$lte"]), operand.clone()),
        3 => (pick(&["$in", "$nin", "$all"]), vec(operand, 0..4).prop_map(Value::from)),
        1 => (Just("$exists"), among(json!([true, false, 1, 0]))),
        2 => (Just("$type"), among(types)),
        1 => (Just("$size"), among(json!([0, 1, 2, 2.0, 3, -1, 1.5]))),
        1 => (Just("$mod"), modulo.prop_map(Value::from_iter)),
        1 => (Just("$regex"), among(json!(["^a", "b$", "x", "", r"\d"]))),
    ]
    .boxed()
}
