//! What each kind of answer tells a cache.

use serde_json::{Value, json};

use crate::support::ann;
use crate::support::policies::{open, public};
use crate::support::proxy::Proxy;
use crate::support::{Recorder, Reply, Response, Setup};

const PUBLIC: &str = "public, max-age=60, s-maxage=600";
const INVITATIONS: [&str; 8] = [
    "Expires",
    "Surrogate-Control",
    "CDN-Cache-Control",
    "Cloudflare-CDN-Cache-Control",
    "Akamai-Cache-Control",
    "X-LiteSpeed-Cache-Control",
    "X-Accel-Expires",
    "Edge-Control",
];

/// Answers with the status that the path ends in, and invites every cache.
fn inviting(rules: impl Into<Vec<Value>>, adjust: impl FnOnce(Setup) -> Setup) -> Proxy {
    let upstream = Recorder::start(|request| {
        let status = request.path().rsplit('/').next().unwrap().parse().unwrap();
        let reply = Reply::json(status, if status == 304 { "" } else { "{}" });
        let reply = (INVITATIONS.iter()).fold(reply, |reply, name| reply.header(name, "600"));
        (reply.header("Cache-Control", PUBLIC)).header("Vary", "Accept")
    });
    Proxy::adjusted(upstream, "http", rules, adjust)
}

fn with_cookies(setup: Setup) -> Setup {
    setup.set("issuer.cookie", "session")
}

fn invitations(response: &Response) -> usize {
    (INVITATIONS.iter().filter(|name| response.headers.has(name))).count()
}

#[test]
fn every_answer_to_a_token_is_private_and_invites_no_shared_cache() {
    let masked = public(json!({"projectResponse": {"pin": 0}}));
    for (rule, expected) in [
        (open(), "private, max-age=60"),
        (masked, "private, no-cache"),
    ] {
        let proxy = inviting([rule], with_cookies);
        for (name, start) in [("Authorization", "Bearer "), ("Cookie", "session=")] {
            for status in [200, 301, 304, 404, 500] {
                let request = proxy.get(format!("/{status}"));
                let response = request.header(name, &format!("{start}{}", ann())).send();
                let response = response.expect(status);
                assert_eq!(response.header("cache-control"), Some(expected));
                assert_eq!(
                    response.header("vary"),
                    Some("Accept, Authorization, Cookie")
                );
                assert_eq!(invitations(&response), 0, "{response:?}");
            }
        }
    }
}

#[test]
fn a_refusal_is_stored_nowhere() {
    let proxy = inviting([open()], with_cookies);
    let response = proxy.get("/200").bearer("junk").send().expect(401);
    assert_eq!(response.header("cache-control"), Some("private, no-store"));
    assert_eq!(response.header("vary"), Some("Authorization, Cookie"));
}

#[test]
fn an_open_answer_with_no_token_stays_cacheable_for_those_with_none() {
    let proxy = inviting([open()], |setup| {
        setup.set("cors.origins", vec!["https://app.example"])
    });
    let response = proxy.get("/200").send();
    assert_eq!(response.header("cache-control"), Some(PUBLIC));
    assert_eq!(
        response.header("vary"),
        Some("Accept, Origin, Authorization")
    );
    assert_eq!(invitations(&response), INVITATIONS.len());
}

#[test]
fn an_answer_with_no_token_is_private_if_more_than_the_url_decided_it() {
    let rule = |predicate| json!({"roles": ["$unauthenticated"], "predicate": predicate});
    let mut masked = rule("path-prefix('/masked')");
    masked["mongo"] = json!({"projectResponse": {"pin": 0}});
    let rules = [
        rule("path-prefix('/office') and equals(%a, '127.0.0.1')"),
        rule("path-prefix('/address') and equals(@request.remoteIp, '127.0.0.1')"),
        rule("path-prefix('/key') and (method(PUT) or equals(%{i,X-Key}, 'k'))"),
        rule("path-prefix('/cookie') and equals(%{c,beta}, 'on')"),
        rule("path-prefix('/open') and not qparams-contain(draft)"),
        masked,
    ];
    let proxy = inviting(rules, |setup| setup);
    let get = |path: &str| {
        let request = proxy.get(format!("/{path}/200")).header("X-Key", "k");
        request.header("Cookie", "beta=on").send().expect(200)
    };
    for path in ["office", "address", "key", "cookie", "masked"] {
        let response = get(path);
        assert!(response.headers.lists("cache-control", "private"), "{path}");
        assert_eq!(invitations(&response), 0, "{path}");
    }
    assert_eq!(get("open").header("cache-control"), Some(PUBLIC));
}

#[test]
fn the_upstreams_directives_for_a_browser_are_kept() {
    let upstream = Recorder::start(|request| {
        let lines = request.query("line");
        (lines.iter()).fold(Reply::new(200), |reply, line| {
            reply.header("Cache-Control", line).header("Vary", "*")
        })
    });
    let proxy = Proxy::before(upstream, "http", [open()]);
    for (lines, expected) in [
        (&[][..], "private, no-cache"),
        (&["S-MAXAGE=9", "Public"], "private, no-cache"),
        (&["public", "No-Store, note=\u{e9}"], "private, no-store"),
        (&["private=\"a, b\", max-age=\"5\""], "private, max-age=5"),
        (&["max-age=5, immutable"], "private, max-age=5, immutable"),
    ] {
        let params = lines.iter().map(|line| ("line", line.to_string()));
        let response = proxy.get("/").params(params).bearer(&ann()).send();
        assert_eq!(response.header("cache-control"), Some(expected));
        let vary = if lines.is_empty() {
            "Authorization"
        } else {
            "*"
        };
        assert_eq!(response.header("vary"), Some(vary));
    }
}

#[test]
fn shadow_mode_leaves_the_upstreams_caching_as_it_is() {
    let proxy = inviting([open()], |setup| setup.set("mode", "shadow"));
    let response = proxy.get("/200").bearer(&ann()).send();
    assert_eq!(response.header("cache-control"), Some(PUBLIC));
    assert_eq!(response.header("vary"), Some("Accept"));
    assert_eq!(invitations(&response), INVITATIONS.len());
}
