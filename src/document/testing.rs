//! Shorthands and generators for this module's tests.

use fastrand::Rng;
use serde_json::{Value, json};

use super::{Document, FieldPath, FieldSet, FieldType, Syntax, Types, parse_json};

/// A value in the shell's syntax.
pub fn shell(text: &str) -> Value {
    parse_json(text.as_bytes(), Syntax::Lenient, 256).unwrap_or_else(|e| panic!("{text}: {e}"))
}

pub fn document(text: &str) -> Document {
    shell(text).as_object().unwrap().clone()
}

pub fn path(text: &str) -> FieldPath {
    FieldPath::parse(text).unwrap()
}

/// Paths separated by spaces.
pub fn paths(text: &str) -> Vec<FieldPath> {
    text.split_whitespace().map(path).collect()
}

/// Declarations separated by spaces, such as `a.b:int c:[date]`.
pub fn types(text: &str) -> Types {
    let mut types = Types::default();
    for (field, name) in text.split_whitespace().filter_map(|it| it.split_once(':')) {
        let mut known = FieldType::NAMES.iter();
        let own = known.find(|it| it.0 == name.trim_matches(['[', ']']));
        let own = Types::of(own.unwrap().1);
        let is_list = name.starts_with('[');
        assert!(types.declare(&path(field), if is_list { own.into_list() } else { own }));
    }
    types
}

pub fn only(text: &str) -> FieldSet {
    FieldSet::only(paths(text))
}

pub fn except(text: &str) -> FieldSet {
    FieldSet::except(paths(text))
}

pub fn pick<T: Clone>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())].clone()
}

pub fn any_path(rng: &mut Rng) -> FieldPath {
    let segments = (0..rng.u8(1..4)).map(|_| pick(rng, &["a", "a", "b", "0", "é"]));
    path(&segments.collect::<Vec<_>>().join("."))
}

pub fn any_set(rng: &mut Rng) -> FieldSet {
    let start = pick(rng, &[FieldSet::all(), FieldSet::none()]);
    (0..rng.u8(..6)).fold(start, |set, _| {
        let one = FieldSet::only([any_path(rng)]);
        if rng.bool() {
            set.union(&one)
        } else {
            set.minus(&one)
        }
    })
}

pub fn any_object(rng: &mut Rng, depth: usize) -> Value {
    let keys = [
        "a", "a", "a", "b", "b", "0", "é", "ab", "", "a.b", "a.0.b", "\"", "$date",
    ];
    (0..rng.u8(..5))
        .map(|_| (pick(rng, &keys), any_value(rng, depth)))
        .collect()
}

fn any_value(rng: &mut Rng, depth: usize) -> Value {
    match rng.u8(..10) {
        0..3 if depth > 0 => any_object(rng, depth - 1),
        3..5 if depth > 0 => (0..rng.u8(..4))
            .map(|_| any_value(rng, depth - 1))
            .collect(),
        5 => json!({ "$date": { "$numberLong": "1" } }),
        6 | 7 => {
            let parts = [
                "a",
                " ",
                "\\",
                "\"",
                "}",
                "],",
                "é",
                "\n",
                "some longer text",
            ];
            json!(
                (0..rng.u8(..8))
                    .map(|_| pick(rng, &parts))
                    .collect::<String>()
            )
        }
        _ => shell(pick(
            rng,
            &["0", "-1.50", "1e+400", "true", "false", "null"],
        )),
    }
}
