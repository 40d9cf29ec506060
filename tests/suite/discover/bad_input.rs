//! URLs that are no API: each gets a cause and a remedy, and `init` leaves no file.

use std::fs;

use serde_json::json;

use super::app::probe;
use super::init::empty_folder;
use crate::support::operator::dead_port;
use crate::support::{Recorder, Reply, Setup};

type MakeReply = fn() -> Reply;

const LOGIN: &str = r#"<form method="post"><input type="password"></form>"#;

#[track_caller]
fn both_say(url: &str, expected: &str) {
    for collection in [&["--collection", "orders"][..], &[]] {
        let setup = empty_folder();
        let outcome = setup.run(&[&["init", "--url", url, "--timeout", "1"], collection].concat());
        assert!(
            outcome.code == 1 && outcome.stderr.contains(expected),
            "{outcome:?}"
        );
        assert_eq!(fs::read_dir(setup.folder()).unwrap().count(), 0);
    }
    let policy = json!({"permissions": [{"role_Id": "user", "collection": "orders", "action": "read", "fields": ["item"]}]});
    let setup = Setup::usual(
        &format!("[[upstream]]\nurl = '{url}'\ndialect = 'eve'"),
        policy,
    );
    probe(&setup, &["--timeout", "1"]).has("problem", expected);
}

#[test]
fn an_unreachable_url_is_named() {
    let (_socket, url) = dead_port();
    both_say(&url, "that the backend is running");
}

#[test]
fn an_answer_that_is_no_api_is_named() {
    let replies: [(MakeReply, &str); 6] = [
        (|| Reply::new(200).body(LOGIN), "a login page"),
        (|| Reply::new(302).header("Location", "/login"), "redirects"),
        (|| Reply::json(401, "{}"), "give a token"),
        (
            || Reply::new(200).body("<h1>Welcome</h1>"),
            "other than JSON",
        ),
        (
            || Reply::new(200).body("[".repeat(100_000)),
            "other than JSON",
        ),
        (Reply::silence, "--timeout"),
    ];
    for (reply, expected) in replies {
        both_say(&Recorder::seeing_checks(move |_| reply()).url(), expected);
    }
}

#[test]
fn an_answer_is_read_only_up_to_a_limit() {
    let upstream = Recorder::seeing_checks(|_| Reply::new(200).body(vec![b' '; 17 << 20]));
    let outcome = empty_folder().run(&["init", "--url", &upstream.url()]);
    assert!(
        outcome.code == 1 && outcome.stderr.contains("over 16 MiB"),
        "{outcome:?}"
    );
}

#[test]
fn an_api_with_no_filter_gets_only_gets_and_no_file() {
    let upstream = Recorder::seeing_checks(|_| Reply::json(200, json!([{"_id": 1}, {"_id": 2}])));
    let setup = empty_folder().env("DOCGATE_BACKEND_TOKEN", "s3rv1ce");
    let outcome = setup.run(&["init", "--url", &upstream.url(), "--collection", "orders"]);
    assert!(
        outcome.code == 1
            && outcome.stderr.contains("X-Filter")
            && !outcome.stderr.contains("s3rv1ce"),
        "{outcome:?}"
    );
    assert!(
        upstream
            .requests()
            .iter()
            .all(|it| it.method == "GET" && it.header("authorization") == Some("Bearer s3rv1ce"))
    );
    assert_eq!(fs::read_dir(setup.folder()).unwrap().count(), 0);
}

#[test]
fn collections_are_read_from_openapi() {
    let upstream = Recorder::seeing_checks(|request| match request.path() {
        "/openapi.json" => Reply::json(
            200,
            json!({"paths": {"/rest/tasks": {}, "/rest/tasks/{id}": {}, "/login": {}}}),
        ),
        "/rest/tasks" => Reply::json(200, json!({"total": 0, "limit": 10, "skip": 0, "data": []})),
        _ => Reply::json(404, "{}"),
    });
    let outcome = empty_folder().run(&["init", "--url", &upstream.url()]);
    assert!(
        outcome.stdout.contains("at /rest/{collection}\n  `tasks`"),
        "{outcome:?}"
    );
}

#[test]
fn a_bad_url_is_named_without_its_password() {
    for url in ["localhost:3000", "http://ann:hunter2@127.0.0.1:9", ""] {
        let outcome = empty_folder().run(&["init", "--url", url]);
        assert!(
            outcome.code == 1
                && outcome.stderr.starts_with("error: ")
                && !outcome.stderr.contains("hunter2"),
            "{outcome:?}"
        );
    }
}

#[test]
fn init_overwrites_nothing() {
    let upstream = Recorder::answering("[]");
    for name in ["gateway.toml", "policy.yaml", "cases.yaml"] {
        let setup = empty_folder().file(name, "mine");
        let outcome = setup.run(&["init", "--url", &upstream.url()]);
        assert!(
            outcome.code == 1 && outcome.stderr.contains(&format!("{name} exists")),
            "{outcome:?}"
        );
        assert_eq!(
            fs::read_to_string(setup.folder().join(name)).unwrap(),
            "mine"
        );
        assert_eq!(fs::read_dir(setup.folder()).unwrap().count(), 1);
    }
}
