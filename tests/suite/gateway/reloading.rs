//! Changing the files of a running gateway, and stopping it.

use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use serde_json::{Value, json};

use crate::support::ann;
use crate::support::eventually;
use crate::support::operator::*;
use crate::support::policies::open;
use crate::support::refusal::no_token;
use crate::support::{Feed, Recorder, Reply};

fn allowing(path: &str) -> Value {
    json!({"acl": [{"_id": path, "roles": ["$unauthenticated"], "predicate": format!("path('{path}')")}]})
}

#[test]
fn with_watching_off_a_change_waits_for_sighup() {
    let proxy = plain(|setup| setup.set("watch_ms", 0));
    write(&proxy, "policy.json", allowing("/a"));
    proxy.passes(proxy.get("/b"));
    reload(&proxy, "applied", || signal(&proxy, "HUP"));
    proxy.passes(proxy.get("/a"));
    proxy.refuses(proxy.get("/b"), no_token());
}

#[test]
fn an_edit_that_keeps_a_files_size_and_time_is_noticed() {
    let proxy = plain(|setup| setup.file("policy.json", allowing("/a").to_string()));
    let path = proxy.folder().join("policy.json");
    let modified = fs::metadata(&path).unwrap().modified().unwrap();
    reload(&proxy, "applied", || {
        fs::write(&path, allowing("/b").to_string()).unwrap();
        fs::File::open(&path)
            .unwrap()
            .set_modified(modified)
            .unwrap();
    });
    proxy.passes(proxy.get("/b"));
}

#[test]
fn files_that_start_or_stop_matching_a_pattern_are_noticed() {
    let proxy = plain(|setup| {
        setup
            .file("rules/a.json", allowing("/a").to_string())
            .set("policy.files", "rules/*.json")
    });
    reload(&proxy, "applied", || {
        write(&proxy, "rules/b.json", allowing("/b"))
    });
    proxy.passes(proxy.get("/b"));
    reload(&proxy, "applied", || {
        fs::remove_file(proxy.folder().join("rules/a.json")).unwrap()
    });
    proxy.refuses(proxy.get("/a"), no_token());
}

#[test]
fn the_symlink_swap_of_a_config_map_is_noticed() {
    let proxy = plain(|setup| {
        let setup = setup
            .file("map/..v1/p.json", allowing("/a").to_string())
            .file("map/..v2/p.json", allowing("/b").to_string());
        symlink("..v1", setup.folder().join("map/..data")).unwrap();
        symlink("..data/p.json", setup.folder().join("map/p.json")).unwrap();
        setup.set("policy.files", "map/*.json")
    });
    proxy.passes(proxy.get("/a"));
    let map = proxy.folder().join("map");
    reload(&proxy, "applied", || {
        symlink("..v2", map.join("..data_tmp")).unwrap();
        fs::rename(map.join("..data_tmp"), map.join("..data")).unwrap();
    });
    proxy.passes(proxy.get("/b"));
    proxy.refuses(proxy.get("/a"), no_token());
}

#[test]
fn one_broken_file_keeps_all_of_the_last_good_version_and_says_so() {
    let proxy = plain(|setup| setup.set("limits.url_bytes", 1000));
    let long = proxy.get("/a".repeat(100));
    reload(&proxy, "failed", || {
        write(
            &proxy,
            "policy.json",
            r#"{"acl": [{"roles": "user", "predicat": "true"}]}"#,
        )
    });
    proxy
        .stderr()
        .wait_for("reload failed; the last good configuration stays in effect");
    proxy.stderr().wait_for("did you mean `predicate`?");
    reload(&proxy, "failed", || {
        edit_config(&proxy, "url_bytes = 1000", "url_bytes = 100")
    });
    reload(&proxy, "failed", || write(&proxy, "policy.json", ""));
    reload(&proxy, "failed", || {
        fs::remove_file(proxy.folder().join("policy.json")).unwrap()
    });
    proxy.passes(long.clone());
    assert_eq!(metric(&proxy, "last_reload_successful"), 0);
    probes(&proxy).get("/readyz").send().expect(200);

    set_rules(&proxy, &[open()]);
    long.send().expect(414);
    assert_eq!(metric(&proxy, "last_reload_successful"), 1);
}

#[test]
fn a_log_that_cannot_be_opened_fails_the_reload() {
    let proxy = plain(|setup| setup.set("log.decisions", "off"));
    reload(&proxy, "failed", || {
        edit_config(&proxy, "\"off\"", "\"nowhere/decisions.log\"")
    });
    proxy.stderr().wait_for("cannot open the decision log");
}

#[test]
fn a_key_that_needs_a_restart_is_named_and_the_rest_applies() {
    let proxy = plain(|setup| setup.set("workers", 1).set("limits.url_bytes", 1000));
    reload(&proxy, "applied", || {
        edit_config(&proxy, "workers = 1", "workers = 3")
    });
    proxy
        .stderr()
        .wait_for("`workers` has changed, which needs a restart");
    set_rules(&proxy, &[]);
    proxy.refuses(proxy.get("/"), no_token());
}

#[test]
fn upstream_connections_outlive_a_reload_until_the_url_changes() {
    let (first, second) = (Recorder::answering("1"), Recorder::answering("2"));
    let gateway = before(&[first.url()])
        .set("upstream.keep_alive_ms", 60_000)
        .start();
    gateway.get("/").send().expect(200);
    set_rules(&gateway, &[open()]);
    gateway.get("/").send().expect(200);
    assert_eq!(first.requests()[1].connection, 0);
    reload(&gateway, "applied", || {
        edit_config(&gateway, &first.url(), &second.url())
    });
    assert_eq!(gateway.get("/").send().text(), "2");
}

#[test]
fn a_documents_write_lock_outlives_a_reload() {
    let feed = Feed::default();
    let slow = Reply::new(200).chunks(&feed);
    let upstream = Recorder::start(move |request| match &*request.method {
        "GET" => slow.clone(),
        _ => Reply::new(204),
    });
    let rule = json!({"roles": ["user"], "predicate": "true", "mongo": {"writeFilter": {"owner": "@user._id"}}});
    let proxy = watched(upstream, [rule.clone()], |setup| {
        setup.set("upstream.dialect", "restify")
    });
    let delete = proxy
        .delete("/orders/64b000000000000000000001")
        .bearer(&ann());
    let first = delete.clone().open();
    proxy.upstream.wait_for(1);
    set_rules(&proxy, &[rule]);
    let second = delete.open();
    eventually(|| metric(&proxy, "requests_under_way") == 2);
    for mut connection in [first, second] {
        feed.send(r#"{"_id": "64b000000000000000000001", "owner": "ann"}"#);
        feed.end();
        connection.response().expect(204);
    }
    let methods: Vec<_> = proxy
        .upstream
        .requests()
        .into_iter()
        .map(|request| request.method)
        .collect();
    assert_eq!(methods, ["GET", "DELETE", "GET", "DELETE"]);
}

#[test]
fn requests_during_reloads_all_succeed() {
    let (proxy, done) = (plain(|setup| setup), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            (0..3).for_each(|_| set_rules(&proxy, &[open()]));
            done.store(true, Ordering::Relaxed);
        });
        eventually(|| {
            proxy.post("/").json("{}").send().expect(200);
            done.load(Ordering::Relaxed)
        });
    });
}

#[test]
fn sigterm_closes_the_port_and_idle_connections_and_finishes_what_is_under_way() {
    let feed = Feed::default();
    let slow = Reply::new(200).chunks(&feed);
    let upstream = Recorder::start(move |request| {
        if request.path() == "/slow" {
            slow.clone()
        } else {
            Reply::new(204)
        }
    });
    let mut gateway = before(&[upstream.url()]).start();
    let (mut idle, mut busy) = (gateway.get("/").open(), gateway.get("/slow").open());
    idle.response().expect(204);
    let mut response = busy.head();

    signal(&gateway, "TERM");
    assert!(idle.try_head().is_none());
    assert!(TcpStream::connect(address(&gateway)).is_err());
    assert_eq!(
        probes(&gateway).get("/readyz").send().expect(503).text(),
        "stopping\n"
    );
    probes(&gateway).get("/healthz").send().expect(200);
    feed.send("whole");
    feed.end();
    busy.finish(&mut response);
    assert_eq!(response.expect(200).text(), "whole");
    assert_eq!(gateway.exit_code(), Some(0));
}

#[test]
fn a_drain_has_an_end_and_logs_what_it_cuts_off() {
    let upstream = Recorder::start(|_| Reply::silence());
    let mut gateway = before(&[upstream.url()])
        .set("limits.drain_timeout_ms", 100)
        .start();
    let mut stuck = gateway.post("/").header("X-Request-Id", "stuck").open();
    upstream.wait_for(1);
    signal(&gateway, "TERM");
    assert!(stuck.try_head().is_none());
    assert_eq!(gateway.exit_code(), Some(0));
    gateway
        .stderr()
        .wait_for("`drain_timeout_ms` has passed; requests cut off: 1");
    assert_eq!(logged(&gateway, "stuck")["status"], 499);
}
