//! Tokens in a header that the issuer names.

use serde_json::json;

use super::provider::{OLD, Provider};
use super::{Verifier, WRONG_PLACE};
use crate::support::Response;
use crate::support::refusal::assert_refusal;

const HEADER: &str = "Cf-Access-Jwt-Assertion";

fn table(provider: &Provider) -> String {
    provider.table(&format!("header = '{HEADER}'"))
}

fn ask(verifier: &Verifier, path: &str, value: &str) -> Response {
    verifier.get(path).header(HEADER, value).send()
}

#[test]
fn a_token_in_the_named_header_is_verified_and_caches_are_told() {
    let provider = Provider::publishing(&[&OLD]);
    let (verifier, token) = (Verifier::start(&table(&provider)), provider.token(&OLD));
    for value in [token.clone(), format!("Bearer {token}")] {
        let response = ask(&verifier, "/orders", &value).expect(200);
        assert_eq!(verifier.forwarded("x-docgate-user").unwrap(), "ann");
        assert_eq!(verifier.forwarded(HEADER).unwrap(), value);
        let vary = response.header("vary");
        assert_eq!(vary, Some("Authorization, cf-access-jwt-assertion"));
        assert!(
            response
                .header("cache-control")
                .unwrap()
                .contains("private")
        );
    }
    assert_eq!(verifier.caller(&token), "ann");
    ask(&verifier, "/public", "").expect(200);
    ask(&verifier, "/public", &format!("{token}x")).expect(401);
}

#[test]
fn the_header_is_read_only_for_the_issuer_that_names_it() {
    let (naming, other) = (Provider::publishing(&[&OLD]), Provider::publishing(&[&OLD]));
    let verifier = Verifier::start(&[table(&naming), other.table("")].join("[[issuer]]\n"));
    let response = ask(&verifier, "/orders", &other.token(&OLD));
    assert_refusal(&response, (401, "bad_token", WRONG_PLACE));

    let verifier = Verifier::start(&other.table(""));
    let response = ask(&verifier, "/orders", &other.token(&OLD)).expect(401);
    assert_eq!(response.json()["error"]["code"], "no_token");
}

#[test]
fn headers_that_disagree_are_refused() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier = Verifier::start(&table(&provider));
    let ann = provider.token(&OLD);
    let bob = provider.token_with(&OLD, json!({}), json!({"sub": "bob"}));
    let first = || verifier.get("/orders").header(HEADER, &ann);
    let message =
        "the request has two different tokens, one of them in `cf-access-jwt-assertion`; send one";
    for request in [first().bearer(&bob), first().header(HEADER, &bob)] {
        assert_refusal(&request.send(), (401, "bad_token", message));
    }
    assert!(verifier.api.requests().is_empty());
    first().bearer(&ann).send().expect(200);
}

#[test]
fn the_header_is_kept_from_the_upstream_and_from_explain_like_any_token() {
    let provider = Provider::publishing(&[&OLD]);
    let token = provider.token(&OLD);
    let verifier = Verifier::start_with(&table(&provider), |setup| {
        setup.set("upstream.forward_token", false)
    });
    ask(&verifier, "/orders", &token).expect(200);
    assert_eq!(verifier.forwarded(HEADER), None);

    let header = format!("{HEADER}: {token}");
    let setup = super::setup(&table(&provider), &verifier.api);
    let explained = setup.run(&["explain", "--json", "-H", &header, "GET", "/orders"]);
    assert!(explained.stdout.contains(r#""id": "ann""#), "{explained:?}");
    assert!(!explained.stdout.contains(&token), "{explained:?}");
}
