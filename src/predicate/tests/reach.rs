use fastrand::Rng;

use super::{get, parse};
use crate::document::Verdict::{No, Unknown, Yes};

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
    let mut rng = Rng::with_seed(2);
    let (mut excluded, mut settled) = (0, 0);
    for _ in 0..3_000 {
        let text = predicate(&mut rng, 2);
        let predicate = parse(&text);
        let prefixes = predicate.prefixes();
        let prefix = segments(&mut rng, &["a", "A", "b", "ab"]);
        let all_under = predicate.test_all_under(&prefix, "GET");
        for _ in 0..8 {
            let path = prefix.clone() + &segments(&mut rng, &["a", "A", "b", "ab"]);
            let mut case = get(if path.is_empty() { "/" } else { &path });
            case.ignore_case = rng.bool();
            let verdict = case.test(&predicate);
            let starts_with = |prefix: &Vec<String>| {
                let prefix: String = prefix.iter().map(|segment| format!("/{segment}")).collect();
                format!("{path}/")
                    .to_lowercase()
                    .starts_with(&format!("{prefix}/").to_lowercase())
            };
            if !prefixes.iter().any(starts_with) {
                assert_eq!(verdict, No, "{text} on {path}");
                excluded += 1;
            }
            if all_under != Unknown {
                assert_eq!(verdict, all_under, "{text} on {path} under {prefix}");
                settled += 1;
            }
        }
    }
    assert!(excluded > 3_000 && settled > 3_000, "{excluded} {settled}");
}

fn predicate(rng: &mut Rng, depth: usize) -> String {
    let path = segments(rng, &["a", "A", "b", "ab"]);
    match rng.usize(..if depth == 0 { 5 } else { 9 }) {
        0 => format!("path('{path}')"),
        1 => format!("path-prefix('{path}')"),
        2 => format!("path-template('{}')", segments(rng, &["a", "B", "{x}"])),
        3 => format!(
            "path-template('{path}{}')",
            ["/*", "*", "/{x}/*"][rng.usize(..3)]
        ),
        4 => ["method(GET)", "false", "equals(%u, a)"][rng.usize(..3)].to_owned(),
        5 => format!("not {}", predicate(rng, depth - 1)),
        kind => {
            let operator = if kind == 6 { "or" } else { "and" };
            let (a, b) = (predicate(rng, depth - 1), predicate(rng, depth - 1));
            format!("({a} {operator} {b})")
        }
    }
}

fn segments(rng: &mut Rng, choices: &[&str]) -> String {
    (0..rng.usize(..3))
        .flat_map(|_| ["/", choices[rng.usize(..choices.len())]])
        .collect()
}
