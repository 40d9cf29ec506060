//! The decision log, the metrics and the probes.

use std::fs;

use serde_json::{Value, json};

use crate::support::ann;
use crate::support::eventually;
use crate::support::operator::*;
use crate::support::policies::open;
use crate::support::refusal::no_token;
use crate::support::{ISSUER, Recorder, Reply, token, user};

const TRACEPARENT: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

fn for_users() -> Value {
    json!({"_id": "users", "roles": ["user"], "predicate": "path-prefix('/orders')"})
}

#[test]
fn a_line_says_who_asked_what_and_which_rule_decided() {
    let proxy = watched(Recorder::answering("{}"), [for_users()], |setup| setup);
    let request = proxy
        .get("/orders/7?q=1")
        .bearer(&user("a\"n\nn", &["user"]))
        .header("X-Request-Id", "one");
    let arrived = proxy.passes(
        request
            .header("traceparent", TRACEPARENT)
            .header("tracestate", "a=1"),
    );
    let passed = ["x-request-id", "traceparent", "tracestate"].map(|name| arrived.header(name));
    assert_eq!(passed, ["one", TRACEPARENT, "a=1"].map(Some));

    let mut line = logged(&proxy, "one");
    assert!(line["micros"].take().as_u64().unwrap() > 0);
    let time = line["time"].take();
    time::OffsetDateTime::parse(
        time.as_str().unwrap(),
        &time::format_description::well_known::Rfc3339,
    )
    .unwrap();
    let expected = json!({
        "time": null, "micros": null, "request_id": "one", "trace_id": "4bf92f3577b34da6a3ce929d0e0e4736",
        "client": "127.0.0.1", "caller": "a\"n\nn", "issuer": ISSUER, "method": "GET", "path": "/orders/7",
        "roles": ["user"], "query": ["q"], "limits": {},
        "rules": ["users"], "outcome": "allowed", "status": 200,
    });
    assert_eq!(line, expected);
}

#[test]
fn a_refusal_is_logged_under_the_id_that_its_client_got_and_no_token_ever_is() {
    let proxy = watched(Recorder::answering("{}"), [for_users()], |setup| setup);
    let (good, expired) = (ann(), token(json!({"sub": "ann", "exp": 1})));
    let requests = [
        (
            proxy.get(format!("/orders?access_token={good}")),
            "no_token",
            json!("this request needs a bearer token"),
        ),
        (
            proxy.get("/orders").bearer(&expired),
            "bad_token",
            json!("the token has expired"),
        ),
        (
            proxy
                .post("/users")
                .bearer(&good)
                .header("traceparent", &good)
                .json(json!([good])),
            "forbidden",
            json!(null),
        ),
    ];
    for (request, outcome, reason) in requests {
        let response = request.send();
        let line = logged(&proxy, response.header("x-request-id").unwrap());
        let cause = line["reason"]
            .as_str()
            .and_then(|it| it.split(": it").next());
        assert_eq!(
            [&line["outcome"], &line["status"], &json!(cause)],
            [&json!(outcome), &json!(response.status), &reason]
        );
    }
    let misplaced = proxy.get(format!("/open;access_token={good}"));
    misplaced.header("X-Request-Id", &good[..100]).send();
    assert_eq!(
        logged(&proxy, "REDACTED")["path"],
        "/open;access_token=REDACTED"
    );
    assert!(!(proxy.stdout().text() + &proxy.stderr().text()).contains("eyJ"));
}

#[test]
fn a_request_whose_client_leaves_is_logged_with_its_caller() {
    let proxy = watched(
        Recorder::start(|_| Reply::silence()),
        [for_users()],
        |setup| setup,
    );
    let connection = proxy
        .delete("/orders/7")
        .bearer(&ann())
        .header("X-Request-Id", "gone")
        .open();
    proxy.upstream.wait_for(1);
    drop(connection);
    let line = logged(&proxy, "gone");
    assert_eq!(
        [&line["outcome"], &line["caller"], &line["rules"][0]],
        ["client_left", "ann", "users"]
    );
}

#[test]
fn sighup_reopens_a_rotated_log() {
    let proxy = plain(|setup| setup.set("log.decisions", "./now.log"));
    let holds = |name: &str, text: &str| {
        fs::read_to_string(proxy.folder().join(name))
            .unwrap()
            .contains(text)
    };
    proxy.passes(proxy.get("/before"));
    eventually(|| holds("now.log", "/before"));
    fs::rename(
        proxy.folder().join("now.log"),
        proxy.folder().join("old.log"),
    )
    .unwrap();
    reload(&proxy, "applied", || signal(&proxy, "HUP"));
    proxy.passes(proxy.get("/after"));
    eventually(|| holds("now.log", "/after"));
    assert!(!holds("old.log", "/after"));
}

#[test]
fn a_log_that_nobody_reads_holds_up_no_request_and_its_losses_are_counted() {
    let mut unread = None;
    let proxy = watched(Recorder::answering("{}"), [for_users()], |setup| {
        let pipe = setup.pipe("pipe.log");
        unread = Some(
            fs::File::options()
                .read(true)
                .write(true)
                .open(pipe)
                .unwrap(),
        );
        setup.set("log.decisions", "pipe.log").set("workers", 1)
    });
    let long = proxy.get(format!("/{}", "a".repeat(1000)));
    eventually(|| {
        (0..200).for_each(|_| drop(long.clone().send().expect(401)));
        metric(&proxy, "log_dropped_lines_total") > 0
    });
    proxy.passes(proxy.get("/orders").bearer(&ann()));
}

#[test]
fn metrics_sum_all_workers_and_gain_no_series_from_what_clients_choose() {
    let proxy = watched(Recorder::answering("{}"), [for_users()], |setup| {
        setup.set("workers", 3).set("log.decisions", "off")
    });
    let visit = |number: usize| {
        let request = proxy.request(&format!("M{number}"), format!("/orders/{number}"));
        let mut connection = request
            .clone()
            .bearer(&user(&format!("user{number}"), &["user"]))
            .open();
        connection.response().expect(200);
        proxy.refuses(request, no_token());
        connection
    };
    let scrape = || probes(&proxy).get("/metrics").send().text();
    let _first = visit(0);
    let series = scrape().lines().count();
    let _others: Vec<_> = (1..9).map(visit).collect();
    assert_eq!(scrape().lines().count(), series);
    assert!(scrape().ends_with("# EOF\n"));
    for (sample, value) in [
        (r#"requests_total{outcome="allowed",status="200"}"#, 9),
        (r#"requests_total{outcome="no_token",status="401"}"#, 9),
        (r#"request_duration_seconds_bucket{le="+Inf"}"#, 18),
        ("request_duration_seconds_count", 18),
        ("policy_rules", 1),
    ] {
        assert_eq!(metric(&proxy, sample), value, "{sample}");
    }
    assert_eq!(proxy.stdout().text(), "");
}

#[test]
fn the_probes_are_on_their_own_listener_and_it_serves_nothing_else() {
    let proxy = watched(Recorder::answering("upstream"), [open()], |setup| setup);
    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_ne!(
            probes(&proxy).get(path).send().expect(200).text(),
            "upstream"
        );
        assert_eq!(proxy.get(path).send().text(), "upstream");
    }
    probes(&proxy).get("/orders").send().expect(404);
}

#[test]
fn a_gateway_that_never_got_an_issuers_keys_is_alive_but_not_ready() {
    let (_provider, url) = dead_port();
    let proxy = plain(|setup| {
        setup.append(&format!(
            "[[issuer]]\nissuer = 'https://other.test'\naudience = 'api'\njwks_url = '{url}/keys'"
        ))
    });
    probes(&proxy).get("/healthz").send().expect(200);
    let response = probes(&proxy).get("/readyz").send().expect(503);
    assert_eq!(response.text(), "an issuer's keys have not been fetched\n");
}
