use proptest::prelude::*;

use super::parser::error;
use super::*;
use crate::document::testing::{any_object, damaged};
use crate::property::check;

fn parsed(text: &str, syntax: Syntax) -> String {
    match parse_json(text.as_bytes(), syntax, 3) {
        Ok(value) => value.to_string(),
        Err(error) => error.to_string(),
    }
}

#[test]
fn digits_key_order_and_private_keys_are_kept() {
    for text in [
        r#"{"b":1.10,"a":[123456789012345678901234567890,-0,1e-400]}"#,
        r#"{"$serde_json::private::Number":"1"}"#,
    ] {
        assert_eq!(parsed(text, Syntax::Strict), text);
    }
}

#[test]
fn escapes_are_decoded() {
    let text = r#""\u00e9\ud83d\ude00\/\n""#;
    assert_eq!(parsed(text, Syntax::Strict), r#""é😀/\n""#);
}

#[test]
fn bad_input_is_refused_with_its_place() {
    for (text, error) in [
        (r#"{"a":1,"\u0061":2}"#, r#"duplicate key "a" at byte 7"#),
        (r#""\ud83d""#, "lone surrogate at byte 1"),
        (r#""\ud83d\u0041""#, "lone surrogate at byte 1"),
        (r#""\ude00""#, "lone surrogate at byte 1"),
        (r#""\u+041""#, "invalid escape at byte 1"),
        (r#""\é""#, "invalid escape at byte 1"),
        ("\"a\nb\"", "control character in a string at byte 2"),
        ("[\"a", "unterminated string at byte 1"),
        ("{} {}", "unexpected data after the value at byte 3"),
        ("[[[[]]]]", "nested deeper than 3 levels at byte 3"),
        ("[1,]", "expected a value at byte 3"),
        ("[1 2]", "expected `,` or `]` at byte 3"),
        ("01", "invalid number at byte 0"),
        ("1.", "invalid number at byte 0"),
        ("", "expected a value but the text ends at byte 0"),
    ] {
        assert_eq!(parsed(text, Syntax::Strict), error);
        assert_eq!(parsed(text, Syntax::Lenient), error);
    }
    let invalid = parse_json(b"\"a\xC0\xAF\"", Syntax::Strict, 3);
    assert_eq!(invalid, Err(error(2, "invalid UTF-8")));
}

#[test]
fn no_configured_depth_can_overflow_the_stack() {
    let deep = parse_json(&[b'['; 100_000], Syntax::Strict, usize::MAX);
    assert_eq!(deep, Err(error(256, "nested deeper than 256 levels")));
}

#[test]
fn only_lenient_syntax_takes_what_the_shell_writes() {
    for (text, strict) in [
        (r"{a.b:'it\'s', $or:[]}", r#"{"a.b":"it's","$or":[]}"#),
        (
            "ObjectId('0123456789abcdef01234567')",
            r#"{"$oid":"0123456789abcdef01234567"}"#,
        ),
        ("ISODate(\"1970-01-02\")", r#"{"$date":86400000}"#),
        ("NumberLong(-5)", r#"{"$numberLong":"-5"}"#),
        ("-Infinity", r#"{"$numberDouble":"-Infinity"}"#),
        (
            r"/a\/é/i",
            r#"{"$regularExpression":{"pattern":"a\\/é","options":"i"}}"#,
        ),
    ] {
        assert_eq!(parsed(text, Syntax::Lenient), strict);
        assert!(parse_json(text.as_bytes(), Syntax::Strict, 3).is_err());
    }
    for (text, error) in [
        ("{a:1,'a':2}", r#"duplicate key "a" at byte 5"#),
        (
            "NumberInt(2147483648)",
            "invalid argument to `NumberInt` at byte 0",
        ),
        ("Code('x')", "unknown constructor `Code` at byte 0"),
        ("/a", "unterminated regular expression at byte 0"),
    ] {
        assert_eq!(parsed(text, Syntax::Lenient), error);
    }
}

#[test]
fn damaged_text_is_read_as_serde_json_reads_it() {
    let mut accepted = 0;
    let text = any_object(2).prop_map(|it| it.to_string());
    check(5000, damaged(text, b"{}[]\",:\\ 0-.eu\xC3"), |text| {
        let theirs = serde_json::from_slice::<Value>(&text).ok();
        let shown = text.escape_ascii();
        match parse_json(&text, Syntax::Strict, 9) {
            Ok(ours) => {
                prop_assert_eq!(Some(ours), theirs, "{}", shown);
                accepted += 1;
            }
            Err(ours) => prop_assert!(
                theirs.is_none() || ours.reason.starts_with("duplicate"),
                "{shown}"
            ),
        }
        Ok(())
    });
    assert!(accepted > 500, "{accepted}");
}
