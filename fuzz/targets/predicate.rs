//! A predicate and a request: every shortcut that the policy takes agrees with evaluation.
//!
//! Input: predicate, method, target, header value and JSON body, separated by tabs.

#![no_main]

use std::borrow::Cow;

use docgate_fuzz::document::{Syntax, Variable, Variables, Verdict, parse_json};
use docgate_fuzz::parts;
use docgate_fuzz::predicate::{BodyView, Predicate, RequestView};
use docgate_fuzz::target::Target;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::{Value, json};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    run(input);
});

fn run(input: &[u8]) -> Option<()> {
    let [text, method, target, header, body] = parts(input);
    let text = str::from_utf8(text).ok()?;
    let predicate = Predicate::parse(text)
        .inspect_err(|error| assert!(text.get(error.span.clone()).is_some(), "{error:?}"))
        .ok()?;
    // One more level of nesting may be one too many.
    let negated = Predicate::parse(&format!("not (\n{text}\n)")).ok();

    let target = str::from_utf8(target).ok()?;
    let (path, raw_query) = target.split_once('?').unwrap_or((target, ""));
    let target = Target::parse(path, Some(raw_query), true).ok()?;
    let header = HeaderValue::from_bytes(header).ok()?;
    let headers = HeaderMap::from_iter(
        ["a", "cookie"].map(|name| (HeaderName::from_static(name), header.clone())),
    );
    let body = parse_json(body, Syntax::Lenient, 100).ok();
    for ignore_case in [false, true] {
        let request = RequestView {
            method: str::from_utf8(method).ok()?,
            path: &target.path,
            raw_query,
            query: &target.params,
            headers: &headers,
            remote_ip: [127, 0, 0, 1].into(),
            body: body.as_ref().map_or(BodyView::Absent, BodyView::Json),
            ignore_case,
        };
        let verdict = predicate.test(&request, &Ann);
        check_shortcuts(&predicate, request, verdict);
        if let Some(negated) = &negated {
            assert_eq!(negated.test(&request, &Ann), !verdict);
        }
    }
    Some(())
}

fn check_shortcuts(predicate: &Predicate, request: RequestView, verdict: Verdict) {
    let unread = RequestView {
        body: BodyView::Unread,
        ..request
    };
    let early = predicate.test(&unread, &Ann);
    if early != Verdict::Unknown || !predicate.reads_body() {
        assert_eq!(early, verdict, "reading the body changed the answer");
    }

    let starts_with = |stem: &Vec<String>| {
        let mut segments = request.path.split('/').filter(|it| !it.is_empty());
        (stem.iter()).all(|own| {
            segments
                .next()
                .is_some_and(|it| it.eq_ignore_ascii_case(own))
        })
    };
    if !predicate.prefixes().iter().any(starts_with) {
        assert_eq!(verdict, Verdict::No, "the index would skip this rule");
    }

    let ends = request.path.match_indices('/').map(|(at, _)| at.max(1));
    for end in ends.chain([request.path.len()]) {
        let prefix = &request.path[..end];
        let all = predicate.test_all_under(prefix, request.method);
        assert!(all == Verdict::Unknown || all == verdict, "under {prefix}");
    }
}

struct Ann;

impl Variables for Ann {
    fn get(&self, variable: &Variable) -> Option<Cow<'_, Value>> {
        Some(Cow::Owned(match variable {
            Variable::UserId => json!("ann"),
            Variable::UserRoles => json!(["user", "a"]),
            Variable::User(Some(path)) if path.names() == ["n"] => json!(7.0),
            Variable::Now(offset) => json!({"$date": offset}),
            _ => return None,
        }))
    }
}
