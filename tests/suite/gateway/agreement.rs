//! Live traffic, shadow mode, `explain`, `test`, `replay` and `/decide` agree on every request.

mod cases;
mod modes;

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::support::policies::public;
use crate::support::property::seed;
use cases::{Case, PREFLIGHT, Settings, UPGRADE};
use modes::{MAX_CASES, Verdict, compare};

const POLICIES: u64 = 12;

#[test]
fn every_mode_agrees_with_live_traffic_on_generated_requests() {
    let first = seed();
    let mut outcomes = BTreeMap::<String, usize>::new();
    let mut settled = BTreeMap::<&str, usize>::new();
    let mut faults = Vec::new();
    for seed in first..first + POLICIES {
        let random = &mut Rng::with_seed(seed);
        let settings = Settings::generate(random);
        let cases = Vec::from_iter((0..MAX_CASES).map(|_| Case::generate(random)));
        for (case, found) in cases.iter().zip(compare(&settings, &cases)) {
            *outcomes.entry(found.outcome().into()).or_default() += 1;
            for (mode, verdict) in &found.verdicts {
                *settled.entry(mode).or_default() += usize::from(*verdict == Verdict::Agrees);
                if let Verdict::Differs(how) = verdict {
                    let live = &found.live;
                    faults.push(format!(
                        "{mode}: {how}\n  live: {live}\n  {case:?}\n  seed {seed}: {settings}"
                    ));
                }
            }
        }
    }
    println!("outcomes: {outcomes:?}\nsettled: {settled:?}");
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));

    for (mode, count) in settled {
        // The log holds no header or body, and these policies read them more than most.
        let percent = if mode.contains("replay") { 33 } else { 60 };
        let is_enough = 100 * count > percent * POLICIES as usize * MAX_CASES;
        assert!(is_enough, "{mode} settled only {count}");
    }
    let usual = "allowed preflight no_token forbidden unenforceable bad_body bad_request";
    for outcome in usual.split(' ') {
        assert!(outcomes.contains_key(outcome), "no {outcome}: {outcomes:?}");
    }
}

#[test]
fn a_rule_sees_the_scheme_that_a_trusted_proxy_sends() {
    let settings = behind_proxy(open_if("equals(%{i,X-Forwarded-Proto}, 'https')"));
    let via = |scheme| Case::new("GET", "/orders").with(&[("X-Forwarded-Proto", scheme)]);
    assert_agreed(&settings, via("https"), "allowed");
    assert_agreed(&settings, via("http"), "no_token");
}

#[test]
fn a_rule_sees_the_host_that_a_trusted_proxy_sends() {
    let settings = behind_proxy(open_if(
        "not equals(%{i,X-Forwarded-Host}, 'public.example')",
    ));
    let via = |host| Case::new("GET", "/orders").with(&[("X-Forwarded-Host", host)]);
    assert_agreed(&settings, via("public.example"), "no_token");
    assert_agreed(&settings, via("internal.example"), "allowed");
}

#[test]
fn a_masked_get_with_upgrade_headers_is_a_handshake_only_without_a_body() {
    let settings = behind_proxy(public(json!({"projectResponse": {"secret": 0}})));
    let handshake = Case::new("GET", "/orders").with(UPGRADE);
    let with_body = Case {
        body: "{}",
        ..handshake.clone()
    };
    assert_agreed(&settings, with_body.with(&[cases::JSON]), "allowed");
    assert_agreed(&settings, handshake, "unenforceable");
}

#[test]
fn a_preflight_needs_no_rule_with_or_without_cors_settings() {
    for cors in [true, false] {
        let settings = Settings {
            cors,
            ..behind_proxy(open_if("false"))
        };
        let options = Case::new("OPTIONS", "/orders");
        assert_agreed(&settings, options.clone().with(PREFLIGHT), "preflight");
        assert_agreed(&settings, options, "no_token");
    }
}

#[test]
fn a_preflight_that_is_refused_is_refused_in_every_mode() {
    let preflight = |target| Case::new("OPTIONS", target).with(PREFLIGHT);
    let from_nowhere = preflight("/orders").with(&[("X-Forwarded-For", "junk")]);
    let mut settings = behind_proxy(open_if("true"));
    assert_agreed(&settings, preflight("/orders/../1"), "bad_path");
    assert_agreed(&settings, from_nowhere.clone(), "bad_request");
    settings.cors = true;
    assert_agreed(&settings, from_nowhere, "bad_request");
    let foreign = [("Origin", "https://other.example"), PREFLIGHT[1]];
    assert_agreed(
        &settings,
        Case::new("OPTIONS", "/orders").with(&foreign),
        "forbidden",
    );
}

#[test]
fn a_method_override_in_a_body_that_no_rule_reads_is_refused_in_every_mode() {
    let case = Case {
        body: r#"{"_method":"DELETE"}"#,
        ..Case::new("POST", "/orders").with(&[cases::JSON])
    };
    assert_agreed(&behind_proxy(open_if("true")), case, "bad_body");
}

#[test]
fn a_method_override_in_a_body_that_is_not_forwarded_is_ignored_in_every_mode() {
    let settings = behind_proxy(public(json!({"projectResponse": {"secret": 0}})));
    let case = Case {
        body: r#"{"_method":"DELETE"}"#,
        ..Case::new("GET", "/orders").with(&[cases::JSON])
    };
    assert_agreed(&settings, case, "allowed");
}

fn open_if(predicate: &str) -> Value {
    json!({"roles": ["$unauthenticated"], "predicate": predicate})
}

fn behind_proxy(rule: Value) -> Settings {
    Settings {
        dialect: "restheart",
        trusted_proxies: &["127.0.0.1"],
        cors: false,
        policy: json!({"acl": [rule]}),
    }
}

/// Only `replay`, whose log holds no header or body, may leave the request unsettled.
#[track_caller]
fn assert_agreed(settings: &Settings, case: Case, outcome: &str) {
    let found = compare(settings, &[case]).remove(0);
    assert_eq!(found.outcome(), outcome, "{}", found.live);
    let others = Vec::from_iter(found.verdicts.iter().filter(|(mode, verdict)| {
        !(*verdict == Verdict::Agrees || *verdict == Verdict::Unsettled && mode.contains("replay"))
    }));
    assert!(others.is_empty(), "live: {}\n{others:#?}", found.live);
}
