use proptest::collection::vec;
use proptest::prelude::*;

use super::{Predicate, get, parse};
use crate::property::{check, pick};

/// Each case is the predicate, the text that the error points at, and its message.
#[track_caller]
fn expect(cases: &[(&str, &str, &str)]) {
    for (text, place, message) in cases {
        let error = Predicate::parse(text).expect_err(text);
        assert_eq!((&text[error.span], &*error.message), (*place, *message));
    }
}

#[test]
fn a_near_miss_suggests_the_name() {
    for (text, place, name) in [
        ("true and\n path-prefx('/é')", "path-prefx", "path-prefix"),
        ("qparams-contains(a)", "qparams-contains", "qparams-contain"),
        ("regex(patern=a)", "patern", "pattern"),
        ("exists(%{METHD})", "%{METHD}", "%{METHOD}"),
        (
            "path-template('/{userid}') and exists(${userId})",
            "${userId}",
            "userid",
        ),
        ("true AND true", "AND", "and"),
        ("true || true", "||", "or"),
    ] {
        let error = Predicate::parse(text).unwrap_err();
        assert_eq!(&text[error.span], place);
        assert_eq!(error.help, Some(format!("did you mean `{name}`?")));
    }
    assert_eq!(Predicate::parse("banana").unwrap_err().help, None);
}

#[test]
fn broken_syntax_is_pointed_at() {
    expect(&[
        (" ", "", "expected a predicate, but the predicate ends"),
        ("true and or", "or", "expected a predicate, found `or`"),
        (
            "true false",
            "false",
            "expected `and` or `or`, found `false`",
        ),
        (
            "(true",
            "",
            "expected `and`, `or` or `)`, but the predicate ends",
        ),
        ("path('/a)\n or true", "'/a)", "this quote is never closed"),
        ("path(a'b')", "'", "a quote inside a word"),
        ("path(/a]", "]", "expected `,` or `)`, found `]`"),
        ("path(/a,)", ")", "expected a value, found `)`"),
        ("exists(%{i,a)", "%{", "this `{` is never closed"),
        (
            "regex(a, value=%u)",
            "value",
            "a named argument in a list of values",
        ),
    ]);
}

#[test]
fn wrong_arguments_are_pointed_at() {
    expect(&[
        ("path()", "path", "`path` needs a value for `path`"),
        (
            "contains(a, b)",
            "contains",
            "`contains` takes no unnamed argument",
        ),
        ("exists(%u, %m)", "%m", "`value` takes one value"),
        ("equals(%u)", "equals", "`equals` needs at least two values"),
        (
            "method(value=a, value=b)",
            "value",
            "`value` is given twice",
        ),
        (
            "regex(pattern=a, full-match=yes)",
            "yes",
            "`full-match` must be true or false",
        ),
        ("qparams-size(-1)", "-1", "`-1` is not a count"),
        ("secure", "secure", "`secure` is not supported"),
        (
            "path-template('/*/a')",
            "'/*/a'",
            "the segment `*` is not plain text, a `{name}` or a final `*`",
        ),
        (
            "bson-request-blacklist($set.a)",
            "$set.a",
            "`$set.a` is not a field: name the field alone, without an operator",
        ),
    ]);
    let error = Predicate::parse("bson-request-prop-equals(key=a, value='bar')").unwrap_err();
    assert_eq!(
        error.help.unwrap(),
        r#"a JSON string keeps its own quotes: '"text"'"#
    );
}

#[test]
fn what_could_never_have_a_value_is_refused() {
    let unset = "nothing sets `${x}` here";
    let pasted = "`@user` is a variable, and cannot be pasted into this text";
    expect(&[
        ("exists(%Z)", "%Z", "unknown attribute `%Z`"),
        (
            "exists('%{q, a}')",
            "'%{q, a}'",
            "unknown attribute `%{q, a}`",
        ),
        ("exists('5%')", "'5%'", "`%` is not complete"),
        ("exists(${x}) and path-template('/{x}')", "${x}", unset),
        ("path-template('/{x}') or exists(${x})", "${x}", unset),
        ("not path-template('/{x}') and exists(${x})", "${x}", unset),
        (
            "regex('(a)') and exists($2)",
            "$2",
            "nothing sets `${2}` here",
        ),
        (
            "exists(@usr._id)",
            "@usr._id",
            "unknown variable `@usr._id`: did you mean `@user._id`?",
        ),
        ("path('/u/@user._id')", "'/u/@user._id'", pasted),
        ("regex('^/@user._id')", "'^/@user._id'", pasted),
        ("equals(%R, '/u/@user._id')", "'/u/@user._id'", pasted),
        (
            "path('/u/%u')",
            "'/u/%u'",
            "attributes and captures do not expand here",
        ),
    ]);
}

#[test]
fn java_syntax_that_the_regex_engine_lacks_is_named() {
    for (pattern, what) in [
        ("(?!a)", "look-ahead or look-behind"),
        ("(?<=a)", "look-ahead or look-behind"),
        (r"(a)\1", "a back-reference"),
        ("a++", "a possessive quantifier"),
        ("(?>a)", "an atomic group"),
        ("(?x)a", "the flag `x`"),
        ("[[:alpha:]]", "`[` or `&&` inside a class"),
        (r"\h", r"`\h`"),
    ] {
        let error = Predicate::parse(&format!("regex('{pattern}')")).unwrap_err();
        let start = "the regular expression uses Java syntax that is not supported";
        assert_eq!(error.message, format!("{start}: {what}"));
    }
}

#[test]
fn size_and_nesting_are_bounded() {
    let nested = |depth| format!("{}true{}", "(".repeat(depth), ")".repeat(depth));
    parse(&nested(64));
    let too_large = "the regular expression is too large or nested too deeply";
    expect(&[
        (&nested(65), "true", "nested deeper than 64 levels"),
        (
            &"not ".repeat(100_000),
            "not",
            "nested deeper than 64 levels",
        ),
        ("regex('(a{999}){999}')", "'(a{999}){999}'", too_large),
    ]);
}

#[test]
fn any_text_parses_or_gets_an_error_inside_it() {
    let pieces: Vec<_> = r#"regex('|path-template('|exists(|equals(|')|)|(|[|]|{|}|,|=|'|"|\|%|$|/|*|é|#| and |not |@qparams['|@user|a|?"#
        .split('|')
        .collect();
    let mut parsed = 0;
    let text = (
        pick(&pieces[..4]),
        vec(pick(&pieces), 0..6),
        pick(&pieces[4..6]),
    )
        .prop_map(|(start, middle, end)| [start, &middle.concat(), end].concat());
    check(20_000, text, |text| {
        match Predicate::parse(&text) {
            Ok(predicate) => {
                get("/é/a").test(&predicate);
                parsed += 1;
            }
            Err(error) => prop_assert!(text.get(error.span).is_some()),
        }
        Ok(())
    });
    assert!(parsed > 1_000, "{parsed}");
}
