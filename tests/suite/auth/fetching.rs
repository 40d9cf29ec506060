//! What a fetch accepts, and where it goes.

use serde_json::json;

use super::provider::{DISCOVERY, NEW, OLD, Provider, ann, changed, discovery, key_set};
use super::{UNKNOWN_KEY, Verifier, WRONG_ISSUER};
use crate::support::{Feed, Recorder, Reply};

#[test]
fn a_broken_answer_never_replaces_good_keys() {
    let elsewhere = Provider::publishing(&[&NEW]);
    let set = |keys| Reply::json(200, json!({"keys": keys}));
    let padded = json!({"keys": [NEW.jwk()], "padding": " ".repeat(1 << 20)});
    let cut = "HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{";
    for (reply, reason) in [
        (set(json!([])), "it has no usable key"),
        (
            set(json!([{"kty": "future"}])),
            "it has no usable key; key 1:",
        ),
        (
            set(json!([changed(NEW.jwk(), json!({"d": "AA"}))])),
            "it holds a private key",
        ),
        (Reply::json(200, "{}"), "it is not a key set"),
        (Reply::json(200, "<html>"), "it is not JSON"),
        (Reply::json(200, padded), "it is larger than 1048576 bytes"),
        (
            Reply::json(404, json!({"keys": [NEW.jwk()]})),
            "it answered 404 Not Found",
        ),
        (
            Reply::new(302).header("Location", &elsewhere.url()),
            "it redirects",
        ),
        (Reply::raw(cut), "error reading a body"),
    ] {
        let provider = Provider::publishing(&[&OLD]);
        let verifier = Verifier::start(&provider.table(""));
        verifier.caller(&provider.token(&OLD));
        provider.answer(reply);
        verifier.refuses(&provider.token(&NEW), UNKNOWN_KEY);
        let warning = verifier.stderr().wait_for("the last good keys stay in use");
        let expected = format!("cannot fetch keys from {}/keys: {reason}", provider.url());
        assert!(warning.contains(&expected), "{warning}");
        verifier.caller(&provider.token_with(&OLD, json!({}), json!({"sub": "bob"})));
    }
    assert_eq!(elsewhere.fetches(), 0);
}

#[test]
fn a_provider_that_stalls_is_given_up_on() {
    let feed = Feed::default();
    for reply in [Reply::silence(), Reply::new(200).chunks(&feed)] {
        let provider = Provider::answering(reply);
        let verifier = Verifier::start(&provider.table("fetch_timeout_ms = 100"));
        let warning = verifier.has_no_keys_for(&provider.token(&OLD));
        assert!(warning.contains("no answer within 100ms"), "{warning}");
    }
}

#[test]
fn discovery_uses_the_first_name_and_tokens_may_use_any() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier = Verifier::start(&format!("issuer = ['{}', 'alias']", provider.url()));
    let from = |issuer| provider.token_with(&OLD, json!({}), json!({"iss": issuer}));
    verifier.caller(&from(provider.url()));
    verifier.caller(&from("alias".into()));
    verifier.refuses(&from(provider.url() + "/"), WRONG_ISSUER);
    let requests = provider.server.requests();
    let paths: Vec<_> = requests.iter().map(|request| request.path()).collect();
    assert_eq!(paths, [DISCOVERY, "/keys"]);
}

#[test]
fn discovery_keeps_a_trailing_slash_out_of_its_url() {
    let keys = Provider::publishing(&[&OLD]);
    let keys_url = keys.url();
    let server = Recorder::start(move |request| {
        let host = request.header("host").unwrap();
        discovery(&format!("http://{host}/tenant/"), &keys_url)
    });
    let issuer = server.url() + "/tenant/";
    let verifier = Verifier::start(&format!("issuer = '{issuer}'"));
    verifier.caller(&OLD.sign(json!({}), ann(&issuer)));
    assert_eq!(server.only_request().target, format!("/tenant{DISCOVERY}"));
}

#[test]
fn a_discovery_document_must_be_for_the_configured_issuer() {
    let keys = Provider::publishing(&[&OLD]);
    for (document, reason) in [
        (
            json!({"issuer": "other", "jwks_uri": keys.url()}),
            r#"it is for the issuer "other", which is not the configured one"#,
        ),
        (
            json!({"jwks_uri": keys.url()}),
            "it is not a discovery document",
        ),
    ] {
        let server = Recorder::answering(document);
        let verifier = Verifier::start(&format!("issuer = '{}'", server.url()));
        let warning = verifier.has_no_keys_for(&OLD.sign(json!({}), ann(&server.url())));
        assert!(warning.contains(reason), "{warning}");
    }
    assert_eq!(keys.fetches(), 0);
}

#[test]
fn nothing_in_a_token_chooses_where_keys_come_from() {
    let (provider, other) = (Provider::publishing(&[&OLD]), Provider::publishing(&[&NEW]));
    let verifier = Verifier::start(&format!("issuer = '{}'", provider.url()));
    let url = other.url();
    let pointing = json!({"jku": url, "x5u": url, "kid": url, "jwk": NEW.jwk()});
    verifier.refuses(&provider.token_with(&NEW, pointing, json!({})), UNKNOWN_KEY);
    verifier.refuses(&other.token(&NEW), WRONG_ISSUER);
    assert_eq!(other.server.requests().len(), 0);
    verifier.caller(&provider.token(&OLD));
}

#[test]
fn one_issuers_key_does_not_sign_for_another() {
    let (first, second) = (Provider::publishing(&[&OLD]), Provider::publishing(&[&NEW]));
    let verifier = Verifier::start(&[first.table(""), second.table("")].join("[[issuer]]\n"));
    verifier.caller(&first.token(&OLD));
    verifier.caller(&second.token(&NEW));
    verifier.refuses(&first.token(&NEW), UNKNOWN_KEY);
    verifier.refuses(&second.token(&OLD), UNKNOWN_KEY);
}

#[test]
fn the_query_of_a_key_url_is_sent_but_not_logged() {
    let server = Recorder::start(|_| key_set(&[&OLD]));
    let verifier = Verifier::start(&format!(
        "issuer = 'a'\njwks_url = '{}/k?key=hush'",
        server.url()
    ));
    verifier.caller(&OLD.sign(json!({}), ann("a")));
    assert_eq!(server.only_request().target, "/k?key=hush");
    assert!(verifier.stderr().wait_for("using the keys").ends_with("/k"));
}
