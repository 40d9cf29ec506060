use std::borrow::Cow;
use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::{MaskError, Masker, Shape, View};
use crate::document::testing::{any_object, any_set, damaged, except, only};
use crate::document::{Document, FieldSet};
use crate::property::{check, pick};

static LIST: Shape = Shape::Array(&Shape::Document);
static PAGE: Shape = Shape::ByKind {
    array: &LIST,
    object: &Shape::Object(
        &[
            ("items", Shape::Array(&Shape::Document)),
            ("next", Shape::Link),
            ("total", Shape::Keep),
        ],
        &Shape::Drop,
    ),
};

const MAX_DOCUMENT: usize = 10_000;

/// Shows ann everything of her own, nothing of eve's, and `fields` of the rest.
struct Ann {
    fields: FieldSet,
    fixed: bool,
    needs: FieldSet,
}

impl View for Ann {
    fn fixed(&self) -> Option<&FieldSet> {
        self.fixed.then_some(&self.fields)
    }

    fn fields(&self, document: &mut Document) -> Result<Cow<'_, FieldSet>, MaskError> {
        assert!(document.keys().all(|key| key == "owner"));
        match document.get("owner").and_then(Value::as_str) {
            Some("ann") => Ok(Cow::Owned(FieldSet::all())),
            Some("eve") => Err(MaskError::OutsideFilter),
            _ => Ok(Cow::Borrowed(&self.fields)),
        }
    }

    fn needs(&self) -> &FieldSet {
        &self.needs
    }

    fn link(&self, href: &str) -> String {
        href.replace("secret", "\"")
    }
}

fn masker(shape: &'static Shape, fields: &FieldSet, fixed: bool) -> Masker {
    let view = Ann {
        fields: fields.clone(),
        fixed,
        needs: only("owner"),
    };
    Masker::new(shape, Arc::new(view), MAX_DOCUMENT)
}

fn run(
    mut masker: Masker,
    mut input: &[u8],
    mut size: impl FnMut() -> usize,
) -> Result<String, MaskError> {
    let mut out = Vec::new();
    while !input.is_empty() {
        let chunk;
        (chunk, input) = input.split_at(size().min(input.len()));
        masker.push(chunk, &mut out)?;
    }
    masker.finish(&mut out)?;
    Ok(String::from_utf8(out).unwrap())
}

/// The one result that every chunk size gives.
fn mask_as(
    fixed: bool,
    shape: &'static Shape,
    fields: &FieldSet,
    input: &str,
) -> Result<String, MaskError> {
    let chunked = |size| run(masker(shape, fields, fixed), input.as_bytes(), || size);
    let whole = chunked(usize::MAX);
    for size in 1..10 {
        assert_eq!(chunked(size), whole, "{input} in chunks of {size}");
    }
    whole
}

/// The one result that streaming and buffering give.
fn mask(shape: &'static Shape, fields: &FieldSet, input: &str) -> Result<String, MaskError> {
    let streamed = mask_as(true, shape, fields, input);
    assert_eq!(mask_as(false, shape, fields, input), streamed, "{input}");
    streamed
}

/// Compact, with a space after each colon and comma as Python writes it, or indented.
fn laid_out(value: &Value, layout: usize) -> String {
    let indented = format!("{value:#}");
    let lines = indented.lines().map(str::trim_start);
    match layout {
        0 => value.to_string(),
        1 => lines
            .flat_map(|line| [line, if line.ends_with(',') { " " } else { "" }])
            .collect(),
        _ => indented,
    }
}

#[test]
fn the_stream_equals_the_projected_tree_under_any_chunking() {
    let mut changed = 0;
    let sizes = pick(&[1000_usize, 20, 3, 1]).prop_flat_map(|most| vec(0..=most, 0..6));
    let case = (any_set(), vec(any_object(3), 0..4), 0..3_usize, sizes);
    check(4000, case, |(fields, documents, layout, sizes)| {
        let project = |document| fields.project(document).unwrap_or(json!({}));
        let expected: Value = documents.iter().map(project).collect();
        let documents = Value::from(documents);
        changed += usize::from(expected != documents);
        let input = laid_out(&documents, layout);
        for fixed in [true, false] {
            let mut sizes = sizes.iter().copied().chain([1]).cycle();
            let masker = masker(&LIST, &fields, fixed);
            let output = run(masker, input.as_bytes(), || sizes.next().unwrap());
            prop_assert_eq!(output, Ok(expected.to_string()), "on {}", input);
        }
        Ok(())
    });
    assert!(changed > 1500, "{changed}");
}

#[test]
fn damaged_input_is_masked_or_refused_alike_under_any_chunking() {
    let (mut masked, mut refused) = (0, 0);
    let text = (any_object(3), 0..2_usize)
        .prop_map(|(it, layout)| laid_out(&it, layout).replace('é', "e"));
    let case = (any_set(), any::<bool>(), damaged(text, b"{}[]\",:\\ 0a'"));
    check(4000, case, |(fields, fixed, input)| {
        let chunked = |size| run(masker(&Shape::Document, &fields, fixed), &input, || size);
        let (output, shown) = (chunked(1), input.escape_ascii());
        prop_assert_eq!(&output, &chunked(usize::MAX), "on {}", shown);
        if serde_json::from_slice::<Value>(&input).is_ok() {
            let output: Value = serde_json::from_str(&output.unwrap()).unwrap();
            // Masking again finds nothing left to hide.
            let again = fields.project(&output).unwrap_or(json!({}));
            prop_assert_eq!(again, output, "on {}", shown);
            masked += 1;
        } else {
            refused += usize::from(output.is_err());
        }
        Ok(())
    });
    assert!(masked > 500 && refused > 2000, "{masked} {refused}");
}

#[test]
fn what_stays_is_as_sent_but_for_whitespace() {
    let input = "\u{feff} {\"pin\": 1,\n \"\\u007a\": [ 1.10, -0E5, NaN, -Infinity ], \"a\": \"\\/ \\\\\"} ";
    let output = r#"{"\u007a":[1.10,-0E5,NaN,-Infinity],"a":"\/ \\"}"#;
    assert_eq!(
        mask(&Shape::Document, &except("pin"), input).unwrap(),
        output
    );
}

#[test]
fn every_spelling_of_a_hidden_key_is_hidden() {
    let input = r#"{"pin":1,"p\u0069n":2,"pins":3,"pin":4,"pin.x":5,"a.b":6,"a.0.b":7,"a.c":8}"#;
    let output = mask(&Shape::Document, &except("pin a.b"), input);
    assert_eq!(output.unwrap(), r#"{"pins":3,"a.c":8}"#);
    assert_eq!(mask(&Shape::Document, &only("a"), input).unwrap(), "{}");
}

#[test]
fn an_extended_json_scalar_is_not_an_object() {
    let input = r#"{"a":{"$date":{"$numberLong":"1"}},"b":{"$date":1,"x":2},"c":{}}"#;
    let including = mask(&Shape::Document, &only("a.x b.x c.x"), input);
    assert_eq!(including.unwrap(), r#"{"b":{"x":2},"c":{}}"#);
    let excluding = mask(&Shape::Document, &except("a.x b.x"), input);
    assert_eq!(excluding.unwrap(), input.replace(r#","x":2"#, ""));
}

#[test]
fn an_envelope_is_kept_dropped_and_relinked_as_its_shape_says() {
    let input = r#"{"debug":{"pin":1}, "items":[{"pin":1,"total":2}], "next":"\/?s\u0065cret", "total":{"pin": 1}, "x":0}"#;
    let output = r#"{"items":[{}],"next":"/?\"","total":{"pin":1}}"#;
    assert_eq!(mask(&PAGE, &except("pin total"), input).unwrap(), output);
    assert_eq!(
        mask(&PAGE, &except("pin"), r#"[{"pin":1}]"#).unwrap(),
        "[{}]"
    );
}

#[test]
fn a_free_shape_masks_whatever_comes() {
    for (input, output) in [
        ("12", "12"),
        ("null", "null"),
        (r#""text""#, r#""text""#),
        (r#"{"a":1,"b":2}"#, r#"{"a":1}"#),
        (r#"[1,[{"a":1,"b":2}],"x"]"#, r#"[[{"a":1}]]"#),
    ] {
        assert_eq!(mask(&Shape::Free, &only("a"), input).unwrap(), output);
    }
    let excluding = mask_as(true, &Shape::Free, &except("b"), r#"[1,{"b":2}]"#);
    assert_eq!(excluding.unwrap(), "[1,{}]");
}

#[test]
fn each_document_gets_the_fields_that_the_view_gives_it() {
    let one_by_one = |input| mask_as(false, &LIST, &only("name"), input);
    let input = r#"[{"pin":1,"\u006fwner":"ann"},{"pin":2,"owner":NaN,"name":"b"}]"#;
    assert_eq!(
        one_by_one(input).unwrap(),
        r#"[{"pin":1,"\u006fwner":"ann"},{"name":"b"}]"#
    );
    assert_eq!(
        one_by_one(r#"[{"owner":"eve"}]"#),
        Err(MaskError::OutsideFilter)
    );
    assert_eq!(
        one_by_one(r#"[{"owner":"bob","owner":"ann"}]"#),
        Err(MaskError::Malformed(
            "a field that a rule tests is ambiguous"
        ))
    );
}

#[test]
fn an_unexpected_layout_is_refused() {
    for (input, expected) in [
        ("1", "an array or an object"),
        ("[1]", "a document"),
        (r#"{"items":{}}"#, "an array"),
        (r#"{"next":{}}"#, "a link"),
    ] {
        assert_eq!(
            mask(&PAGE, &except("pin"), input),
            Err(MaskError::Shape(expected))
        );
    }
}

#[test]
fn malformed_json_is_refused_in_kept_and_hidden_values_alike() {
    let refusal = |input: &str| mask(&Shape::Free, &except("pin"), input).unwrap_err();
    for value in [
        "'x'",
        r#"ObjectId("x")"#,
        "/*c*/1",
        "[1,]",
        "[1}",
        "{a:1}",
        r#"{"a"}"#,
        r#"{"a":1,}"#,
        "1 2",
        "nul",
        "-",
        "truex",
        "\u{c}1",
    ] {
        for key in ["a", "pin"] {
            let error = refusal(&format!(r#"{{"{key}":{value}}}"#));
            assert_eq!(
                error,
                MaskError::Malformed("unexpected character"),
                "{value}"
            );
        }
    }
    for cut in ["", " ", "\u{feff}", "[", r#"{"a":1"#, r#""a\""#, "tru", "-"] {
        assert_eq!(refusal(cut), MaskError::Malformed("it ends early"), "{cut}");
    }
    assert_eq!(
        refusal("{}{}"),
        MaskError::Malformed("data follows the value")
    );
    assert_eq!(refusal(&"[".repeat(257)), MaskError::TooDeep);
}

#[test]
fn a_fixed_mask_holds_back_no_value_however_large() {
    let (mut masker, mut out) = (masker(&Shape::Document, &except("pin"), true), Vec::new());
    let large = vec![b'x'; 4 << 20];
    for chunk in [br#"{"pin":""#, &large[..], br#"","a":""#, &large[..]] {
        masker.push(chunk, &mut out).unwrap();
    }
    assert_eq!(out.len(), r#"{"a":""#.len() + large.len());
}

#[test]
fn a_small_output_does_not_keep_the_room_of_what_was_hidden() {
    let input = format!(r#"{{"a":1,"pin":"{}"}}"#, "x".repeat(MAX_DOCUMENT - 100));
    for (fixed, size) in [(true, usize::MAX), (false, usize::MAX), (false, 1000)] {
        let masker = masker(&Shape::Document, &except("pin"), fixed);
        let output = run(masker, input.as_bytes(), || size).unwrap();
        assert_eq!(output, r#"{"a":1}"#);
        assert!(output.capacity() < 100, "{}", output.capacity());
    }
}

#[test]
fn what_must_be_buffered_is_bounded() {
    let document = |length: usize| format!(r#"{{"a":"{}"}}"#, "x".repeat(length - 8));
    let buffered = |input: &str| mask_as(false, &Shape::Document, &except("a"), input);
    assert_eq!(buffered(&document(MAX_DOCUMENT)).unwrap(), "{}");
    assert_eq!(
        buffered(&document(MAX_DOCUMENT + 1)),
        Err(MaskError::TooLarge)
    );
    for (start, fixed) in [
        (r#"{""#, true),
        (r#"{"next":""#, true),
        (r#"[{"a":""#, false),
    ] {
        let endless = start.to_owned() + &"x".repeat(4 << 20);
        let result = masker(&PAGE, &except("a"), fixed).push(endless.as_bytes(), &mut Vec::new());
        assert_eq!(result, Err(MaskError::TooLarge));
    }
}

#[test]
fn nothing_undecided_leaves_before_or_after_an_error() {
    let (mut masker, mut out) = (masker(&LIST, &except("pin"), false), Vec::new());
    masker
        .push(br#"[{"a":1},{"owner":"eve","b":2"#, &mut out)
        .unwrap();
    for chunk in [b"}", b"]"] {
        assert_eq!(masker.push(chunk, &mut out), Err(MaskError::OutsideFilter));
    }
    assert_eq!(masker.finish(&mut out), Err(MaskError::OutsideFilter));
    assert_eq!(out, br#"[{"a":1}"#);
}
