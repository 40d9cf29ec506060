//! When keys are fetched, and how long they last.

use std::thread;
use std::time::Instant;

use serde_json::json;

use super::provider::{NEW, OLD, Provider, changed, key_set};
use super::{UNKNOWN_KEY, Verifier, WRONG_SIGNATURE};
use crate::support::eventually;
use crate::support::{Feed, PATIENCE, Reply};

#[test]
fn requests_with_a_new_key_share_one_refetch() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier = Verifier::start(&provider.table("fetch_timeout_ms = 60000"));
    let (old, new) = (provider.token(&OLD), provider.token(&NEW));
    verifier.caller(&old);

    let held = Feed::default();
    provider.answer(Reply::new(200).chunks(&held));
    let waiting: Vec<_> = (0..20)
        .map(|_| verifier.get("/orders").bearer(&new).open())
        .collect();
    provider.server.wait_for(2);
    // Neither a cached token nor a fresh one with a known key waits for that fetch.
    verifier.caller(&old);
    verifier.caller(&provider.token_with(&OLD, json!({}), json!({"sub": "bob"})));

    held.send(json!({"keys": [OLD.jwk(), NEW.jwk()]}).to_string());
    held.end();
    for mut connection in waiting {
        connection.response().expect(200);
    }
    assert_eq!(provider.fetches(), 2);
}

#[test]
fn a_fetch_that_left_before_the_new_key_came_is_not_the_last_word() {
    let held = Feed::default();
    let provider = Provider::answering(Reply::new(200).chunks(&held));
    let verifier = Verifier::start(&provider.table("fetch_timeout_ms = 60000"));
    let mut waiting = verifier.get("/orders").bearer(&provider.token(&NEW)).open();
    verifier.get("/public").send().expect(200);
    eventually(|| provider.fetches() == 1);

    provider.answer(key_set(&[&OLD, &NEW]));
    held.send(json!({"keys": [OLD.jwk()]}).to_string());
    held.end();
    waiting.response().expect(200);
    assert_eq!(provider.fetches(), 2);
}

#[test]
fn unknown_keys_cause_at_most_one_refetch_in_ten_seconds() {
    let provider = Provider::publishing(&[&OLD]);
    let started = Instant::now();
    let verifier = Verifier::start(&provider.table(""));
    verifier.caller(&provider.token(&OLD));
    thread::scope(|scope| {
        for thread in 0..4 {
            let (verifier, provider) = (&verifier, &provider);
            scope.spawn(move || {
                for request in 0..10 {
                    let named = json!({"kid": format!("{thread}-{request}")});
                    verifier.refuses(&provider.token_with(&NEW, named, json!({})), UNKNOWN_KEY);
                    let unnamed = provider.token_with(&NEW, json!({"kid": null}), json!({}));
                    verifier.refuses(&unnamed, WRONG_SIGNATURE);
                }
            });
        }
    });
    let allowed = 1 + started.elapsed().as_secs() as usize / 10;
    let refetches = provider.fetches() - 1;
    assert!((1..=allowed).contains(&refetches), "{refetches}");
}

#[test]
fn a_key_that_comes_during_the_pause_is_found_after_it() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier =
        Verifier::start(&provider.table("refetch_seconds = 1\nkeys_min_age_seconds = 3600"));
    let new = provider.token(&NEW);
    verifier.caller(&provider.token(&OLD));
    verifier.refuses(&new, UNKNOWN_KEY);
    provider.answer(key_set(&[&OLD, &NEW]));
    eventually(|| verifier.ask(&new).status == 200);
}

#[test]
fn a_rotation_is_followed_when_the_kid_is_absent_or_reused() {
    for kid in [json!(null), json!("old")] {
        let provider = Provider::publishing(&[&OLD]);
        let verifier = Verifier::start(&provider.table(""));
        let [old, new] =
            [&OLD, &NEW].map(|key| provider.token_with(key, json!({"kid": kid}), json!({})));
        verifier.caller(&old);
        let renewed = changed(NEW.jwk(), json!({"kid": kid}));
        provider.answer(Reply::json(200, json!({"keys": [renewed]})));
        assert_eq!(verifier.caller(&new), "ann");
        verifier.refuses(&old, WRONG_SIGNATURE);
    }
}

#[test]
fn a_cached_token_ends_with_its_key_however_long_the_provider_allows() {
    let provider =
        Provider::answering(key_set(&[&OLD, &NEW]).header("Cache-Control", "max-age=31536000"));
    let verifier = Verifier::start(&provider.table("keys_max_age_seconds = 1"));
    let (old, new) = (provider.token(&OLD), provider.token(&NEW));
    verifier.caller(&old);
    verifier.caller(&new);

    provider.answer(key_set(&[&NEW]));
    verifier.stderr().wait_for(r#"using the keys ["new"]"#);
    verifier.refuses(&old, UNKNOWN_KEY);
    verifier.caller(&new);
}

#[test]
fn a_cached_token_ends_with_its_expiry() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier = Verifier::start(&provider.table(""));
    let mut token = String::new();
    // On a busy machine, one may expire before its first use.
    eventually(|| {
        let soon = json!({"exp": jsonwebtoken::get_current_timestamp() + 1});
        token = provider.token_with(&OLD, json!({}), soon);
        verifier.ask(&token).status == 200
    });
    eventually(|| verifier.ask(&token).status != 200);
    verifier.refuses(&token, "the token has expired");
}

#[test]
fn a_key_set_lasts_for_its_max_age_but_no_less_than_the_floor() {
    let [brief, long, floored] = ["max-age=1", "max-age=600", "no-store"]
        .map(|policy| Provider::answering(key_set(&[&OLD]).header("Cache-Control", policy)));
    let low_floor = "keys_min_age_seconds = 1";
    let tables = [
        brief.table(low_floor),
        long.table(low_floor),
        floored.table(""),
    ];
    let verifier = Verifier::start(&tables.join("[[issuer]]\n"));
    brief.server.wait_for(3);
    for provider in [long, floored] {
        verifier.caller(&provider.token(&OLD));
        assert_eq!(provider.fetches(), 1);
    }
}

#[test]
fn keys_outlive_an_outage_and_follow_the_provider_afterwards() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier =
        Verifier::start(&provider.table("keys_max_age_seconds = 1\nrefetch_seconds = 1"));
    verifier.caller(&provider.token(&OLD));

    provider.answer(Reply::new(503));
    verifier.stderr().wait_for("the last good keys stay in use");
    let unseen = provider.token_with(&OLD, json!({}), json!({"sub": "bob"}));
    assert_eq!(verifier.caller(&unseen), "bob");

    provider.answer(key_set(&[&NEW]));
    verifier.stderr().wait_for("answers again");
    verifier.refuses(&unseen, UNKNOWN_KEY);
    verifier.caller(&provider.token(&NEW));
}

#[test]
fn tokens_get_503_until_their_issuer_has_answered_once() {
    let (down, up) = (
        Provider::answering(Reply::new(500)),
        Provider::publishing(&[&NEW]),
    );
    let verifier =
        Verifier::start(&[down.table("refetch_seconds = 1"), up.table("")].join("[[issuer]]\n"));
    verifier.has_no_keys_for(&down.token(&OLD));
    verifier.get("/public").send().expect(200);
    verifier.caller(&up.token(&NEW));

    down.answer(key_set(&[&OLD]));
    verifier.stderr().wait_for("answers again");
    verifier.caller(&down.token(&OLD));
}

#[test]
fn tokens_that_wait_for_a_hanging_provider_leave_room_for_valid_ones() {
    let provider = Provider::publishing(&[&OLD]);
    let verifier =
        Verifier::start(&(provider.table("fetch_timeout_ms = 60000") + "[limits]\nrequests = 8"));
    verifier.ask(&provider.token(&OLD)).expect(200);
    provider.answer(Reply::silence());
    let unknown = provider.token(&NEW);
    let (answered, answers) = std::sync::mpsc::channel();
    for _ in 0..8 {
        let (mut connection, answered) = (
            verifier.get("/orders").bearer(&unknown).open(),
            answered.clone(),
        );
        std::thread::spawn(move || answered.send(connection.try_head().map(|it| it.status)));
    }
    // Two of them may wait.
    for _ in 0..6 {
        assert_eq!(answers.recv_timeout(PATIENCE), Ok(Some(503)));
    }
    verifier.ask(&provider.token(&OLD)).expect(200);
}
