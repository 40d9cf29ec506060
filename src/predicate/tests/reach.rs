use proptest::collection::vec;
use proptest::prelude::*;

use super::{get, parse};
use crate::document::Verdict::{No, Unknown, Yes};
use crate::property::{check, pick};

#[test]
fn stems_are_as_long_as_the_path_is_pinned() {
    for (text, expected) in [
        (
            "path-prefix('/Orders/x') and method(GET)",
            &["Orders/x"][..],
        ),
        ("path('/') or path-template('/b/{id}/c')", &["", "b"]),
        ("path-prefix(/b) and path(/b/c, /b/d)", &["b/c", "b/d"]),
        ("path-prefix('/')", &[""]),
        ("not path(/a)", &[""]),
        ("path(/a) or method(GET)", &["a", ""]),
        ("path-template('/a*')", &[""]),
        ("path-template(value='/a/{x}', match=%{i,x})", &[""]),
    ] {
        let prefixes = parse(text).prefixes();
        let prefixes: Vec<_> = prefixes.iter().map(|prefix| prefix.join("/")).collect();
        assert_eq!(prefixes, expected, "{text}");
    }
}

#[test]
fn a_subtree_is_settled_only_if_every_request_in_it_agrees() {
    for (text, expected) in [
        ("path-prefix('/') and method(GET)", Yes),
        ("path-prefix('/a') and not path-prefix('/a/c')", Yes),
        ("path-template('/{db}/*')", Yes),
        ("path-prefix('/a') and method(POST)", No),
        (
            "path('/a') or path-template('/{db}') or path-prefix('/a/bc')",
            No,
        ),
        ("path('/a/b')", Unknown),
        ("path-prefix('/a') and not path-prefix('/A/B/c')", Unknown),
        ("path-prefix('/a') and qparams-size(0)", Unknown),
    ] {
        assert_eq!(
            parse(text).test_all_under("/a/b", "GET"),
            expected,
            "{text}"
        );
    }
}

#[test]
fn both_analyses_agree_with_evaluation() {
    let (mut excluded, mut settled) = (0, 0);
    let requests = vec((segments(NAMES), any::<bool>()), 8);
    let cases = (predicate(), segments(NAMES), requests);
    check(3_000, cases, |(text, prefix, requests)| {
        let predicate = parse(&text);
        let prefixes = predicate.prefixes();
        let all_under = predicate.test_all_under(&prefix, "GET");
        for (below, ignore_case) in requests {
            let path = prefix.clone() + &below;
            let mut case = get(if path.is_empty() { "/" } else { &path });
            case.ignore_case = ignore_case;
            let verdict = case.test(&predicate);
            let starts_with = |prefix: &Vec<String>| {
                let prefix: String = prefix.iter().map(|segment| format!("/{segment}")).collect();
                format!("{path}/")
                    .to_lowercase()
                    .starts_with(&format!("{prefix}/").to_lowercase())
            };
            if !prefixes.iter().any(starts_with) {
                prop_assert_eq!(verdict, No, "on {}", path);
                excluded += 1;
            }
            if all_under != Unknown {
                prop_assert_eq!(verdict, all_under, "on {}", path);
                settled += 1;
            }
        }
        Ok(())
    });
    assert!(excluded > 3_000 && settled > 3_000, "{excluded} {settled}");
}

const NAMES: &[&str] = &["/a", "/A", "/b", "/ab"];

fn predicate() -> BoxedStrategy<String> {
    let call = |name, choices, ends: &[&'static str]| {
        (segments(choices), pick(ends))
            .prop_map(move |(path, end)| format!("{name}('{path}{end}')"))
    };
    let leaf = prop_oneof![
        call("path", NAMES, &[""]),
        call("path-prefix", NAMES, &[""]),
        call("path-template", &["/a", "/B", "/{x}"], &[""]),
        call("path-template", NAMES, &["/*", "*", "/{x}/*"]),
        pick(&["method(GET)", "false", "equals(%u, a)"]).prop_map(String::from),
    ]
    .boxed();
    (0..2).fold(leaf.clone(), |inner, _| {
        let both = (inner.clone(), pick(&["and", "and", "or"]), inner.clone());
        prop_oneof![
            5 => leaf.clone(),
            1 => inner.prop_map(|it| format!("not {it}")),
            3 => both.prop_map(|(a, operator, b)| format!("({a} {operator} {b})")),
        ]
        .boxed()
    })
}

fn segments(choices: &'static [&'static str]) -> impl Strategy<Value = String> {
    vec(pick(choices), 0..3).prop_map(|segments| segments.concat())
}
