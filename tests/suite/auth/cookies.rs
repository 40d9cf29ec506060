//! Tokens in cookies.

use serde_json::json;

use super::{Verifier, WRONG_PLACE, setup};
use crate::support::refusal::assert_refusal;
use crate::support::{ISSUER, Recorder, Reply, Response, SECRET, token, user};

const HOST: &str = "api.shop.test";
const APP: &str = "https://app.shop.test";
const OTHER: &str = "https://other.test";
const SITE: &str = "Sec-Fetch-Site";

#[test]
fn the_configured_cookie_identifies_the_caller() {
    let (verifier, ann) = (Verifier::start(&table()), user("ann", &["user"]));
    for lines in [
        vec![format!("session={ann}")],
        vec![format!("a=1; session={ann};b=é=; flag")],
        vec![format!("session=\"{ann}\"")],
        vec!["a=1".into(), format!("session=; session={ann}")],
    ] {
        read(&verifier, "/orders", &lines).expect(200);
        assert_eq!(verifier.forwarded("x-docgate-user").unwrap(), "ann");
    }
}

#[test]
fn other_cookies_and_an_empty_one_leave_the_caller_anonymous() {
    let (verifier, ann) = (Verifier::start(&table()), user("ann", &["user"]));
    for line in [
        format!("Session={ann}"),
        format!("my_session={ann}; session2={ann}"),
        format!("a=session={ann}"),
        "session=".into(),
    ] {
        read(&verifier, "/public", &[line]).expect(200);
        assert_eq!(verifier.forwarded("x-docgate-user"), None);
    }
}

#[test]
fn a_bad_or_repeated_cookie_is_refused_and_never_anonymous() {
    const REPEATED: &str = "the request has more than one token cookie";
    let verifier = Verifier::start(&table());
    let [ann, bob] = ["ann", "bob"].map(|id| format!("session={}", user(id, &["user"])));
    let expired = format!("session={}", token(json!({"exp": 1})));
    for (lines, message) in [
        (vec![expired], "the token has expired"),
        (vec![format!("{ann}; {bob}")], REPEATED),
        (vec![ann.clone(), ann], REPEATED),
    ] {
        assert_refusal(
            &read(&verifier, "/public", &lines),
            (401, "bad_token", message),
        );
    }
    assert_eq!(verifier.api.requests().len(), 0);
}

#[test]
fn the_authorization_header_wins_and_needs_no_proof_of_origin() {
    let verifier = Verifier::start(&table());
    let cookie = format!("session={}", user("ann", &["user"]));
    let post = || verifier.post("/orders").header("Cookie", &cookie);
    let bob = user("bob", &["user"]);
    post()
        .bearer(&bob)
        .header("Origin", OTHER)
        .send()
        .expect(200);
    assert_eq!(verifier.forwarded("x-docgate-user").unwrap(), "bob");
    post()
        .bearer("junk")
        .header("Origin", APP)
        .send()
        .expect(401);
}

#[test]
fn a_cookie_serves_only_the_issuer_that_names_it() {
    let others = format!(
        "[[issuer]]\nissuer = 'b'\nsecret = '{SECRET}'\n\
         [[issuer]]\nissuer = 'c'\nsecret = '{SECRET}'\ncookie = 'other'\n"
    );
    let verifier = Verifier::start(&(table() + &others));
    let [b, c] = ["b", "c"].map(|iss| token(json!({"iss": iss, "sub": "ann", "roles": "user"})));
    read(&verifier, "/orders", &[format!("other={c}")]).expect(200);
    for token in [b, c] {
        verifier.caller(&token);
        let response = read(&verifier, "/orders", &[format!("session={token}")]);
        assert_refusal(&response, (401, "bad_token", WRONG_PLACE));
    }
}

#[test]
fn a_write_needs_proof_that_it_comes_from_a_trusted_origin() {
    let verifier = Verifier::start(&table());
    let own = "https://api.shop.test";
    for method in ["POST", "PUT", "PATCH", "DELETE", "PURGE"] {
        for proof in [
            &[(SITE, "same-origin")][..],
            &[("Origin", own)],
            &[("Origin", APP), (SITE, "same-site")],
        ] {
            send(&verifier, method, proof).expect(200);
        }
        for claim in [
            &[][..],
            &[("Referer", own)],
            &[(SITE, "none")],
            &[(SITE, "same-site"), ("Origin", "https://blog.shop.test")],
            &[(SITE, "cross-site"), ("Origin", own)],
            &[(SITE, "same-origin"), (SITE, "cross-site")],
            &[("Origin", "null")],
            &[("Origin", "http://api.shop.test")],
            &[("Origin", "https://api.shop.test:8443")],
            &[("Origin", "https://app.shop.test.other.test")],
            &[("Origin", APP), ("Origin", OTHER)],
            &[("Origin", OTHER), ("X-Forwarded-Host", "other.test")],
        ] {
            assert_cross_site(&verifier, method, claim);
        }
    }
}

#[test]
fn plain_http_counts_as_the_same_origin_on_loopback() {
    let verifier = Verifier::start(&table());
    let cookie = format!("session={}", user("ann", &["user"]));
    let request = verifier.post("/orders").header("Cookie", &cookie);
    request.header("Origin", &verifier.url()).send().expect(200);
}

#[test]
fn a_websocket_or_a_script_of_another_site_cannot_read_with_the_cookie() {
    let verifier = Verifier::start(&table());
    let upgrade = [("Connection", "Upgrade"), ("Upgrade", "websocket")];
    assert_cross_site(&verifier, "GET", &upgrade);
    assert_cross_site(
        &verifier,
        "GET",
        &[upgrade[0], upgrade[1], ("Origin", OTHER)],
    );
    assert_cross_site(&verifier, "GET", &[("Origin", OTHER), (SITE, "cross-site")]);
    send(&verifier, "GET", &[upgrade[0], upgrade[1], ("Origin", APP)]).expect(200);
    send(&verifier, "GET", &[("Origin", APP), (SITE, "same-site")]).expect(200);
    // A link that was followed.
    send(&verifier, "GET", &[(SITE, "cross-site")]).expect(200);
}

#[test]
fn the_token_cookie_is_removed_unless_tokens_are_forwarded() {
    let ann = user("ann", &["user"]);
    let mixed = format!("a=1; session={ann}; b=2");
    let verifier = Verifier::start(&table());
    read(&verifier, "/orders", std::slice::from_ref(&mixed)).expect(200);
    assert_eq!(verifier.forwarded("cookie").as_ref(), Some(&mixed));

    let verifier =
        Verifier::start_with(&table(), |setup| setup.set("upstream.forward_token", false));
    read(&verifier, "/orders", &[mixed, "c=3".into()]).expect(200);
    assert_eq!(verifier.forwarded("cookie").unwrap(), "a=1; b=2; c=3");
    let both = verifier.get("/orders").bearer(&ann);
    both.header("Cookie", &format!("session={ann}"))
        .send()
        .expect(200);
    assert_eq!(
        ["cookie", "authorization"].map(|name| verifier.forwarded(name)),
        [None, None]
    );
}

#[test]
fn an_answer_to_a_cookie_is_kept_from_shared_caches() {
    let api =
        Recorder::start(|_| Reply::json(200, "{}").header("Cache-Control", "public, max-age=60"));
    let gateway = setup(&table(), &api).start();
    let cookie = format!("session={}", user("ann", &["user"]));
    let response = gateway.get("/orders").header("Cookie", &cookie).send();
    assert_eq!(
        response.header("cache-control"),
        Some("private, max-age=60")
    );
}

fn table() -> String {
    format!(
        "issuer = '{ISSUER}'\nsecret = '{SECRET}'\ncookie = 'session'\ncookie_origins = ['{APP}:443/']\n"
    )
}

fn read(verifier: &Verifier, path: &str, lines: &[String]) -> Response {
    let lines = lines.iter().map(|line| ("Cookie", line.clone()));
    verifier.get(path).headers(lines).send()
}

fn send(verifier: &Verifier, method: &str, headers: &[(&str, &str)]) -> Response {
    (verifier.request(method, "/orders").header("Host", HOST))
        .header("Cookie", &format!("session={}", user("ann", &["user"])))
        .headers(headers.iter().map(|&(name, value)| (name, value.into())))
        .send()
}

#[track_caller]
fn assert_cross_site(verifier: &Verifier, method: &str, headers: &[(&str, &str)]) {
    let before = verifier.api.requests().len();
    let response = send(verifier, method, headers);
    assert_eq!(
        verifier.api.requests().len(),
        before,
        "{method} {headers:?}"
    );
    let message =
        "the token is in a cookie, and nothing shows that the request comes from a trusted origin";
    assert_refusal(&response, (403, "cross_site", message));
}
