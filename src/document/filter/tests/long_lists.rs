//! Lists that are long enough to be indexed.

use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::document::Verdict::{No, Unknown, Yes};
use crate::document::testing::{shell, types};
use crate::document::{Casts, Filter, Reading};
use crate::property::{check, pick};

const READINGS: [Reading; 6] = [
    Reading::Exact,
    Reading::Rendered,
    Reading::Served,
    Reading::Collated,
    Reading::Incoming(Casts::Python),
    Reading::Incoming(Casts::JavaScript),
];

#[test]
fn a_long_list_gives_the_verdict_of_its_operands_one_by_one() {
    let padding = pick(&["'p#'", "90#", "{$oid:'0000000000000000000000#'}"]);
    let field = pick(&["a", "a", "b", "b", "c.d", "c.0.d", "a.0", "missing"]);
    let declared = pick(&[
        "", "", "", "string", "objectId", "uuid", "int", "double", "decimal", "date", "bool",
    ]);
    let (operands, values) = (vec(alike_value(), 0..5), vec(alike_value(), 0..3));
    let cases = (padding, operands, values, field, declared);
    check(3000, cases, |(padding, operands, values, field, name)| {
        // First, so that these stand for their kind.
        let others = shell("['q', 800, {$oid:'ffffffffffffffffffffffff'}]");
        let others = others.as_array().unwrap().iter().cloned();
        let others = others.take(operands.len() % 2 * 3);
        let padding = (10..27).map(|n| shell(&padding.replace('#', &n.to_string())));
        let operands: Vec<_> = others.chain(padding).chain(operands).collect();
        let branches: Value = operands
            .iter()
            .map(|it| json!({field: {"$in": [it]}}))
            .collect();
        let filters = [json!({field: {"$in": operands}}), json!({"$or": branches})]
            .map(|json| Filter::parse(&json).unwrap());
        let nested: Value = values.iter().map(|it| json!({"d": it})).collect();
        let document = json!({"a": values, "b": values.first(), "c": nested});
        let types = match name {
            "" => types(""),
            _ => types(&format!("a:[{name}] b:{name} c.d:{name}")),
        };
        for reading in READINGS {
            let test = |it: &Filter| it.test_typed(document.as_object().unwrap(), reading, &types);
            prop_assert_eq!(test(&filters[0]), test(&filters[1]), "{:?}", reading);
        }
        Ok(())
    });
}

#[test]
fn only_what_no_index_settles_is_undecided_past_the_limit() {
    let texts = |prefix: &str| Value::from_iter((0..1000).map(|n| format!("{prefix}{n}")));
    let test = |operator: &str, prefix| {
        let filter = Filter::parse(&json!({"a": {operator: texts("x")}})).unwrap();
        filter.test(
            json!({"a": texts(prefix)}).as_object().unwrap(),
            Reading::Exact,
        )
    };
    assert_eq!((test("$in", "x"), test("$in", "y")), (Yes, No));
    assert_eq!((test("$nin", "x"), test("$nin", "y")), (No, Yes));
    assert_eq!((test("$all", "x"), test("$all", "y")), (Unknown, No));
    assert_eq!(test("$nin", "X"), Unknown);
}

/// Values of which some cast or setter makes one another.
fn alike_value() -> impl Strategy<Value = Value> {
    let values = shell(
        "[7, 7.0, 7.5, -0.5, 0, 1, '7', ' 07', '0x7', '7e0', NumberDecimal('7'), NumberLong(7), 9010,
          '9011.0', 9012.5, 9007199254740993, 9007199254740992.0, true, 'true', '', null, 'ss', 'ß',
          'SS ', 'P10', 'p11', 'abcdef012345678901234567', 'ABCDEF012345678901234567',
          '000000000000000000000012', {$oid:'abcdef012345678901234567'},
          '123e4567-e89b-42d3-a456-426614174000', '123E4567E89B42D3A456426614174000',
          {$uuid:'123e4567-e89b-42d3-a456-426614174000'}, '2020-01-01', '2020-01-01T00:00:00Z',
          {$date:1577836800000}, [7], {d:7}]",
    );
    pick(values.as_array().unwrap())
}
