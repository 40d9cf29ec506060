//! Keys through start-up, reloads and open streams.

use std::fs;
use std::path::Path;

use docgate::internals::config::Config;
use futures_util::FutureExt;
use http::header::AUTHORIZATION;
use http::{HeaderMap, Method};
use serde_json::json;
use tokio::runtime::Builder;

use super::provider::{NEW, OLD, Provider, key_set};
use super::{UNKNOWN_KEY, Verifier, setup};
use crate::support::eventually;
use crate::support::operator::{probes, signal};
use crate::support::{Feed, Recorder, Reply};

#[test]
fn the_gateway_is_ready_once_it_has_keys() {
    let provider = Provider::answering(Reply::new(500));
    let verifier = Verifier::start_with(&provider.table("refetch_seconds = 1"), |setup| {
        setup.set("metrics.listen", "127.0.0.1:0")
    });
    let probes = probes(&verifier);
    probes.get("/readyz").send().expect(503);
    provider.answer(key_set(&[&OLD]));
    eventually(|| probes.get("/readyz").send().status == 200);
}

#[test]
fn keys_survive_a_reload_during_an_outage() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier = Verifier::start(&provider.table(""));
    verifier.caller(&provider.token(&OLD));
    provider.answer(Reply::new(500));
    reload(&verifier);
    verifier.stderr().wait_for("the last good keys stay in use");
    verifier.caller(&provider.token(&OLD));
}

#[test]
fn a_reload_drops_a_withdrawn_key_at_once() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier = Verifier::start(&provider.table(""));
    verifier.caller(&provider.token(&OLD));
    provider.answer(key_set(&[&NEW]));
    reload(&verifier);
    verifier.stderr().wait_for(r#"using the keys ["new"]"#);
    verifier.refuses(&provider.token(&OLD), UNKNOWN_KEY);
}

#[test]
fn keys_do_not_survive_a_change_of_their_url() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier = Verifier::start(&provider.table(""));
    verifier.caller(&provider.token(&OLD));
    provider.answer(Reply::new(500));
    let path = verifier.folder().join("gateway.toml");
    let config = fs::read_to_string(&path).unwrap();
    fs::write(path, config.replace("/keys", "/moved")).unwrap();
    reload(&verifier);
    verifier.ask(&provider.token(&OLD)).expect(503);
}

#[test]
fn a_stream_opened_with_a_cookie_lasts_as_long_as_its_key() {
    let (provider, events) = (Provider::publishing(&[&OLD]), Feed::default());
    let reply = Reply::new(200)
        .header("Content-Type", "text/event-stream")
        .chunks(&events);
    let api = Recorder::start(move |_| reply.clone());
    let table = provider.table("cookie = 'session'\nkeys_max_age_seconds = 1");
    let gateway = setup(&table, &api)
        .set("upstream.forward_token", false)
        .start();
    let mut stream = (gateway.get("/orders").header("Origin", &gateway.url()))
        .header("Cookie", &format!("session={}", provider.token(&OLD)))
        .open();
    let mut response = stream.head();
    provider.server.wait_for(2);
    events.send("data: still open\n\n");
    stream.read_until(&mut response, "still open");

    provider.answer(key_set(&[&NEW]));
    stream.finish(&mut response);
    assert_eq!(response.text(), "data: still open\n\n");
}

#[test]
fn keys_are_fetched_on_first_use_and_no_longer_once_the_issuers_are_dropped() {
    let provider = Provider::publishing(&[&OLD]);
    let text = format!(
        "[[issuer]]\n{}{}",
        provider.table(""),
        provider.server.upstream("http")
    );
    let issuers = Config::from_text("test", &text, Path::new(""))
        .unwrap()
        .issuers;
    let bearer = |sub: &str| {
        let token = provider.token_with(&OLD, json!({}), json!({"sub": sub}));
        HeaderMap::from_iter([(AUTHORIZATION, format!("Bearer {token}").parse().unwrap())])
    };
    let runtime = Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .unwrap();
    assert!(!issuers.keys_loaded());
    runtime
        .block_on(issuers.authenticate(&Method::GET, &bearer("ann")))
        .unwrap();
    assert!(issuers.keys_loaded());

    // With a known key nothing is awaited, so no runtime is needed.
    for id in ["ann", "bob"] {
        let outcome = issuers
            .authenticate(&Method::GET, &bearer(id))
            .now_or_never();
        assert_eq!(outcome.unwrap().unwrap().unwrap().id.as_deref(), Some(id));
    }

    drop(issuers);
    eventually(|| runtime.metrics().num_alive_tasks() == 0);
}

fn reload(verifier: &Verifier) {
    signal(verifier, "HUP");
    verifier.stderr().wait_for("reloaded");
}
