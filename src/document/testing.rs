//! Shorthands and generators for this module's tests.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use serde_json::Value;

use super::{Document, FieldPath, FieldSet, FieldType, Syntax, Types, parse_json};
use crate::property::pick;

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

pub fn any_path() -> impl Strategy<Value = FieldPath> {
    vec(pick(&["a", "a", "b", "0", "é"]), 1..4).prop_map(|segments| path(&segments.join(".")))
}

pub fn any_set() -> impl Strategy<Value = FieldSet> {
    let start = pick(&[FieldSet::all(), FieldSet::none()]);
    (start, vec((any::<bool>(), any_path()), 0..6)).prop_map(|(start, steps)| {
        steps
            .into_iter()
            .fold(start, |set, (adds, path)| match adds {
                true => set.union(&FieldSet::only([path])),
                false => set.minus(&FieldSet::only([path])),
            })
    })
}

pub fn any_object(depth: usize) -> BoxedStrategy<Value> {
    let keys = [
        "a", "a", "a", "b", "b", "0", "é", "ab", "", "a.b", "a.0.b", "\"", "$date",
    ];
    let object = |value| vec((pick(&keys), value), 0..5).prop_map(Value::from_iter);
    let plain = shell("[0, -1.50, 1e+400, true, false, null, {$date: {$numberLong: '1'}}]");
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
    let text = vec(pick(&parts), 0..8).prop_map(|parts| parts.concat().into());
    let scalar = prop_oneof![2 => pick(plain.as_array().unwrap()), 1 => text].boxed();
    let value = (0..depth).fold(scalar.clone(), |inner, _| {
        let array = vec(inner.clone(), 0..4).prop_map(Value::from);
        prop_oneof![5 => scalar.clone(), 3 => object(inner), 2 => array].boxed()
    });
    object(value).boxed()
}

/// The text with one of these bytes in the place of one of its own.
pub fn damaged(
    text: impl Strategy<Value = String>,
    bytes: &'static [u8],
) -> impl Strategy<Value = Vec<u8>> {
    (text, any::<Index>(), pick(bytes)).prop_map(|(text, at, byte)| {
        let mut text = text.into_bytes();
        *at.get_mut(&mut text) = byte;
        text
    })
}
