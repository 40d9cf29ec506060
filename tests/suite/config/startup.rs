//! What `check` and `serve` make of a configuration.

use std::net::TcpListener;

use serde_json::json;

use crate::support::ann;
use crate::support::policies::{open, rule};
use crate::support::{Recorder, SECRET, Setup, docgate};

const SHIPPED: &str = include_str!("../../../gateway.toml");
const LISTEN: &str = "listen = \"127.0.0.1:0\"\n";
/// No test here sends it a request.
const UPSTREAM: &str = "[[upstream]]\nurl = \"http://127.0.0.1:9\"\ndialect = \"http\"\n";

/// Both commands must exit with 1 and one report, which holds all of `parts`.
#[track_caller]
fn refused(setup: &Setup, parts: &[&str]) -> String {
    let [check, serve] = ["check", "serve"].map(|command| setup.run(&[command]));
    for outcome in [&check, &serve] {
        assert_eq!((outcome.code, &*outcome.stdout), (1, ""), "{outcome:?}");
    }
    assert_eq!(serve.stderr, check.stderr);
    for part in parts {
        assert!(check.stderr.contains(part), "{part}: {}", check.stderr);
    }
    check.stderr
}

#[test]
fn an_unknown_key_is_reported_with_its_place_and_the_nearest_name() {
    for (lines, key, place, nearest) in [
        ("worker = 2", "worker", "2:1", "workers"),
        ("[limits]\n  nestng = 9", "nestng", "3:3", "nesting"),
        ("[policy]\nfile = []", "file", "3:1", "files"),
        ("[[isuer]]", "isuer", "2:3", "issuer"),
    ] {
        refused(
            &Setup::new(&format!("{LISTEN}{lines}\n{UPSTREAM}")),
            &[
                &format!("unknown key `{key}`"),
                &format!("gateway.toml:{place}"),
                &format!("did you mean `{nearest}`?"),
            ],
        );
    }
}

#[test]
fn a_broken_rule_stops_start_up_and_is_pointed_at() {
    let good = "acl:\n  - roles: [user]\n    predicate: path('/a')\n  - roles: [user]\n";
    for (lines, place, advice) in [
        ("predicate: path-prefx('/b')", "5:16", "`path-prefix`"),
        ("predicate: path('/b') and", "5:", "predicate"),
        ("predicate: 'true'\n    priorty: 1", "6:5", "`priority`"),
        (
            "predicate: 'true'\n    mongo: {readFiltr: {a: 1}}",
            "6:13",
            "did you mean `readFilter`?",
        ),
        (
            "predicate: 'true'\n    mongo: {readFilter: {a: '@usr._id'}}",
            "6:",
            "did you mean `@user._id`?",
        ),
        (
            "predicate: 'true'\n    mongo: {projectResponse: {a: 1, b: 0}}",
            "6:",
            "cannot both include `a` and exclude `b`",
        ),
    ] {
        let config = format!("{LISTEN}{UPSTREAM}[policy]\nfiles = [\"acl.yaml\"]");
        let setup = Setup::new(&config).file("acl.yaml", format!("{good}    {lines}\n"));
        refused(&setup, &[&format!("acl.yaml:{place}"), advice]);
    }
}

#[test]
fn one_run_reports_every_problem() {
    let config = format!("{LISTEN}workers = 0\n{UPSTREAM}[policy]\nfiles = [\"none/*.json\"]");
    refused(
        &Setup::new(&config),
        &["gateway.toml:2:", "gateway.toml:7:"],
    );
}

#[test]
fn a_missing_configuration_is_named() {
    for (args, file) in [
        (&["check"][..], "gateway.toml"),
        (&["serve", "--config", "other.toml"], "other.toml"),
    ] {
        let outcome = docgate(args);
        assert_eq!(outcome.code, 1);
        assert!(outcome.stderr.contains(file), "{outcome:?}");
    }
}

#[test]
fn settings_come_from_the_environment() {
    let upstream = Recorder::answering("{}");
    let gateway = Setup::usual(UPSTREAM, json!({"acl": [rule("true", json!({}))]}))
        .set("issuer.secret", "${KEY}")
        .set("upstream.url", "${API}/${BASE:-v1}")
        .set("workers", "${WORKERS:-1}")
        .env("KEY", SECRET)
        .env("API", &upstream.url())
        .start();
    gateway.get("/orders").bearer(&ann()).send().expect(200);
    assert_eq!(upstream.only_request().target, "/v1/orders");
}

#[test]
fn the_shipped_configuration_is_valid_once_the_secret_is_set() {
    let setup = Setup::new(SHIPPED).env("JWT_SECRET", &SECRET[..32]);
    let outcome = setup.run(&["check"]);
    assert_eq!(
        (outcome.code, &*outcome.stdout, &*outcome.stderr),
        (0, "gateway.toml is valid: 3 rules, 1 upstream\n", "")
    );
}

#[test]
fn there_is_no_default_secret() {
    let setup = Setup::new(SHIPPED).set("listen", "127.0.0.1:0");
    refused(&setup, &["JWT_SECRET is not set", "gateway.toml:"]);
}

#[test]
fn a_short_secret_is_refused_and_not_shown() {
    let short = &SECRET[..31];
    let shipped = || Setup::new(SHIPPED).set("listen", "127.0.0.1:0");
    for setup in [
        shipped().env("JWT_SECRET", ""),
        shipped().env("JWT_SECRET", short),
        shipped().set("issuer.secret", short),
    ] {
        let report = refused(&setup, &["the secret is shorter than 32 bytes"]);
        assert!(!report.contains(short), "{report}");
    }
}

#[test]
fn a_filter_that_dialect_http_cannot_enforce_gets_a_warning() {
    let mut filtered = rule("path-prefix('/orders')", json!({"readFilter": {"a": 1}}));
    filtered["_id"] = json!("own");
    let setup = || Setup::usual(UPSTREAM, json!({"acl": [filtered]}));
    let warning = "rule `own` has a filter, which dialect `http` cannot enforce; \
        under / such requests are refused";

    let outcome = setup().run(&["check"]);
    assert_eq!(outcome.code, 0);
    assert_eq!(
        outcome.stderr.lines().next(),
        Some(&*format!("warning: {warning}"))
    );
    let upstream = Recorder::answering("{}");
    let gateway = setup().set("upstream.url", upstream.url()).start();
    gateway.stderr().wait_for(warning);

    let setup = || setup().set("issuer.audience", "api");
    let orders = UPSTREAM.replace("\"http\"", "\"eve\"") + "prefix = \"/orders\"";
    for enforceable in [
        setup().set("upstream.dialect", "restheart"),
        setup().set("upstream.prefix", "/reports"),
        setup().append(&orders),
    ] {
        let outcome = enforceable.run(&["check"]);
        assert_eq!((outcome.code, &*outcome.stderr), (0, ""));
    }
}

#[test]
fn check_needs_no_port_and_serve_says_when_its_port_is_taken() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let setup = Setup::usual(UPSTREAM, json!({"acl": [open()]})).set("listen", &*address);
    assert_eq!(setup.run(&["check"]).code, 0);

    let outcome = setup.run(&["serve"]);
    assert_eq!(outcome.code, 1);
    let error = format!("error: cannot listen on {address}: ");
    assert!(outcome.stderr.contains(&error), "{outcome:?}");
}
