//! `[log] required_for_writes`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::thread;

use serde_json::{Value, json};

use crate::support::operator::{edit_config, metric, reload, signal, watch};
use crate::support::policies::open;
use crate::support::shop::ann;
use crate::support::stack::{ANY_UPSTREAM, Stack, on_backend};
use crate::support::{Backend, Request, Setup, eventually, oid};

on_backend!(restheart, Restheart:
    a_closed_or_full_pipe_stops_writes_until_it_is_read_again,
    a_full_disk_stops_writes_in_either_mode,
);

fn required(target: &str) -> Setup {
    let policy = json!({"acl": [open()]});
    (watch(Setup::usual(ANY_UPSTREAM, policy)).set("log.decisions", target))
        .set("log.required_for_writes", true)
}

fn create(stack: &Stack, number: u32) -> Request<'_> {
    ann(stack).post("orders", json!({"_id": {"$oid": oid(number)}}))
}

#[track_caller]
fn assert_only_reads_pass(stack: &Stack) {
    let error = stack.unchanged_by(create(stack, 9)).expect(503).json();
    assert_eq!(error["error"]["code"], "log_unavailable");
    ann(stack).get("orders").send().expect(200);
}

fn a_closed_or_full_pipe_stops_writes_until_it_is_read_again(backend: Backend) {
    let setup = required("./pipe");
    let pipe = setup.pipe("pipe");
    let opening = thread::spawn({
        let pipe = pipe.clone();
        move || File::open(pipe).unwrap()
    });
    let stack = Stack::from_setup(backend, setup);
    drop(opening.join().unwrap());
    // Nothing has failed so far, so only the write itself can find that the reader is gone.
    assert_only_reads_pass(&stack);

    let reader = BufReader::new(File::open(&pipe).unwrap());
    create(&stack, 1).send().expect(201);
    let long = format!("/{}", "x".repeat(1000));
    (0..80).for_each(|_| {
        drop(
            stack
                .gateway
                .request("GET", format!("{long}/%2e%2e"))
                .send(),
        )
    });
    // A short line may still fit into the pipe's last page.
    let mut stored = vec![oid(1)];
    for number in 10.. {
        match create(&stack, number).send().status {
            201 => stored.push(oid(number)),
            _ => break,
        }
    }
    assert_only_reads_pass(&stack);

    let reading = thread::spawn(move || Vec::from_iter(reader.lines().map(Result::unwrap)));
    eventually(|| create(&stack, 2).send().status == 201);
    stored.push(oid(2));
    assert_eq!(stack.stored("orders").len(), stored.len());
    let folder = tempfile::tempdir().unwrap();
    signal(&stack.gateway, "TERM");
    let lines = reading.join().unwrap();

    let parsed = lines
        .iter()
        .map(|it| serde_json::from_str::<Value>(it).unwrap());
    let (pending, ended): (Vec<_>, Vec<_>) = parsed.partition(|it| it["outcome"] == "pending");
    for id in stored {
        let is_it = |it: &&Value| it["write"]["ids"][0] == id && it["status"] == 201;
        let line = ended.iter().find(is_it).expect(&id);
        assert!(
            pending
                .iter()
                .any(|it| it["request_id"] == line["request_id"])
        );
    }

    let log = folder.path().join("log");
    fs::write(&log, lines.join("\n")).unwrap();
    let config = stack.gateway.folder().join("gateway.toml");
    let paths = [&log, &config].map(|it| it.to_str().unwrap());
    let replayed = crate::support::docgate(&["replay", paths[0], "--config", paths[1], "--json"]);
    let report: Value = serde_json::from_str(&replayed.stdout).expect(&replayed.stderr);
    assert_eq!(
        (replayed.code, &report["requests"]),
        (0, &json!(ended.len()))
    );
}

fn a_full_disk_stops_writes_in_either_mode(backend: Backend) {
    let stack = Stack::from_setup(backend, required("/dev/full").set("mode", "enforce"));
    let gateway = &stack.gateway;
    assert_only_reads_pass(&stack);
    reload(gateway, "applied", || {
        edit_config(gateway, "enforce", "shadow")
    });
    assert_only_reads_pass(&stack);
    let refused = "requests_total{outcome=\"log_unavailable\",status=\"503\"}";
    eventually(|| metric(gateway, refused) == 2);
    // Shadow mode would forward these overrides, and any body could hold one.
    for overridden in [
        (ann(&stack).get("orders")).header("X-HTTP-Method-Override", "DELETE"),
        ann(&stack).get("orders?_method=DELETE"),
        ann(&stack).get("orders").form(&[("_method", "DELETE")]),
        ann(&stack).get("orders").json(json!({})),
    ] {
        let error = stack.unchanged_by(overridden).expect(503).json();
        assert_eq!(error["error"]["code"], "log_unavailable");
    }

    reload(gateway, "applied", || {
        edit_config(gateway, "/dev/full", "./log")
    });
    create(&stack, 1).send().expect(201);
    let log = fs::read_to_string(gateway.folder().join("log")).unwrap();
    assert!(log.contains(r#""outcome":"pending""#), "{log}");

    let with_body = ann(&stack).get("orders").json(json!({}));
    with_body
        .header("X-Request-Id", "with-body")
        .send()
        .expect(200);
    let plain = ann(&stack).get("orders").header("X-Request-Id", "plain");
    plain.send().expect(200);
    let lines_of = |id: &str| {
        let log = fs::read_to_string(gateway.folder().join("log")).unwrap();
        let lines = log
            .lines()
            .filter_map(|it| serde_json::from_str::<Value>(it).ok());
        let own = lines.filter(|it| it["request_id"] == id);
        Vec::from_iter(own.map(|it| it["outcome"].clone()))
    };
    eventually(|| lines_of("plain") == ["shadow"]);
    eventually(|| lines_of("with-body") == ["pending", "shadow"]);
}

#[test]
fn a_log_that_is_off_cannot_be_required() {
    let setup = required("off").set("upstream.url", "http://127.0.0.1:1");
    let checked = setup.set("upstream.dialect", "http").run(&["check"]);
    assert_ne!(checked.code, 0);
    let said = checked.stderr + &checked.stdout;
    assert!(said.contains("would refuse every write"), "{said}");
}
