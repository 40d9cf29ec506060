//! What the gateway asks for a lookup, and when it asks again.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use super::*;
use crate::support::operator::{edit_config, metric, reload, watch, write};
use crate::support::{Feed, Gateway, Recorded, Recorder, Reply, Setup, eventually, user};

fn policy(lookups: Value) -> Value {
    let rule = |path: &str, mongo| json!({"roles": ["user"], "predicate": format!("path-prefix('/{path}')"), "mongo": mongo});
    let acl = [
        rule(
            "tasks",
            json!({"readFilter": {"project": {"$in": "@lookup.myProjects"}}}),
        ),
        rule(
            "comments",
            json!({"readFilter": {"task": {"$in": "@lookup.myTasks"}}}),
        ),
        rule("memberships", json!({})),
    ];
    json!({"lookups": lookups, "acl": acl})
}

fn setup(upstream: &Recorder, policy: Value) -> Setup {
    let setup = Setup::usual(&upstream.upstream("restheart"), policy);
    watch(setup.set("upstream.service_token", "the-gateways-own"))
}

fn before(upstream: &Recorder, lookups: Value) -> Gateway {
    setup(upstream, policy(lookups)).start()
}

/// The queries of lookups, as opposed to probes and clients' requests.
fn fetches(upstream: &Recorder) -> Vec<Recorded> {
    let mut all = upstream.requests();
    all.retain(|it| !it.query("keys").is_empty());
    all
}

fn answer(request: &Recorded) -> Reply {
    match request.path() {
        path if path.ends_with("/_size") => Reply::json(200, json!({"_size": 0})),
        "/memberships" => Reply::json(200, json!([{"_id": 1, "project": "apollo"}])),
        _ => Reply::json(200, json!([{"_id": "launch", "project": "apollo"}])),
    }
}

fn list(gateway: &Gateway, name: &str, target: &str) {
    let request = gateway.get(target).header("X-Trick", "1");
    request.bearer(&user(name, &["user"])).send().expect(200);
}

#[test]
fn each_hop_is_one_request_with_the_gateways_own_rights_and_is_kept_for_its_caller() {
    let upstream = Recorder::start(answer);
    let gateway = before(&upstream, json!([my_projects(), my_tasks()]));
    for name in ["ann", "ann", "bob"] {
        list(&gateway, name, "/comments");
    }
    // Bob's projects are Ann's, so his tasks are known.
    let paths = |from: usize| {
        Vec::from_iter(
            fetches(&upstream)[from..]
                .iter()
                .map(|it| it.path().to_owned()),
        )
    };
    assert_eq!(paths(0), ["/memberships", "/tasks", "/memberships"]);
    let counts =
        ["fetches", "hits", "failures"].map(|it| metric(&gateway, &format!("lookup_{it}_total")));
    assert_eq!(counts, [3, 3, 0]);

    list(&gateway, "cat", r#"/comments?filter={"task":"launch"}"#);
    assert_eq!(paths(3), ["/tasks", "/memberships"]);
    let named = fetches(&upstream)[3..]
        .iter()
        .map(|it| it.query("filter").concat())
        .collect::<String>();
    assert!(
        named.contains(r#"{"$in":["launch"]}"#) && named.contains(r#"{"$in":["apollo"]}"#),
        "{named}"
    );
    for fetch in fetches(&upstream) {
        assert_eq!(
            fetch.header("authorization"),
            Some("Bearer the-gateways-own")
        );
        assert_eq!(
            (fetch.header("x-trick"), fetch.header("x-docgate-user")),
            (None, None)
        );
    }
}

#[test]
fn nothing_is_kept_for_0_seconds_and_another_writer_shows_after_the_time_set() {
    let upstream = Recorder::start(answer);
    let lasting = |seconds: u64| {
        let mut lookup = my_projects();
        lookup["cache_seconds"] = seconds.into();
        lookup["where"]["until"] = json!({"$gt": "@now"});
        before(&upstream, json!([lookup, my_tasks()]))
    };
    for (seconds, expected) in [(0, 3), (60, 4)] {
        let gateway = lasting(seconds);
        (0..3).for_each(|_| list(&gateway, "ann", "/tasks"));
        assert_eq!(fetches(&upstream).len(), expected);
    }
    let gateway = lasting(1);
    eventually(|| {
        list(&gateway, "ann", "/tasks");
        fetches(&upstream).len() == 6
    });
}

#[test]
fn requests_share_a_fetch_unless_a_write_has_ended_since_it_began() {
    let held = Feed::default();
    let first = Arc::new(Mutex::new(Some(held.clone())));
    let upstream =
        Recorder::start(
            move |request| match (request.method.as_str(), request.path()) {
                ("DELETE", _) => Reply::new(204),
                (_, "/memberships") => match first.lock().unwrap().take() {
                    Some(feed) => Reply::new(200)
                        .header("Content-Type", "application/json")
                        .chunks(&feed),
                    None => Reply::json(200, "[]"),
                },
                _ => answer(request),
            },
        );
    let gateway = before(&upstream, json!([my_projects(), my_tasks()]));
    let filters = || {
        Vec::from_iter(
            upstream
                .requests()
                .iter()
                .filter(|it| it.path() == "/tasks")
                .map(|it| it.query("filter").concat()),
        )
    };
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| list(&gateway, "ann", "/tasks"));
        }
        eventually(|| metric(&gateway, "requests_under_way") == 4 && fetches(&upstream).len() == 1);
        gateway
            .delete("/memberships/1")
            .bearer(&user("bob", &["user"]))
            .send()
            .expect(204);
        list(&gateway, "ann", "/tasks");
        held.send(json!([{"_id": 1, "project": "apollo"}]).to_string());
        held.end();
    });
    list(&gateway, "ann", "/tasks");
    let has_project = Vec::from_iter(filters().iter().map(|it| it.contains("apollo")));
    assert_eq!(has_project, [false, true, true, true, true, false]);
    assert_eq!(fetches(&upstream).len(), 2);
}

#[test]
fn a_removal_counts_when_it_ends_even_if_its_client_has_left() {
    removal_counts(|setup| setup, |_| {});
}

#[test]
fn a_removal_counts_that_began_before_the_policy_had_lookups() {
    let open = json!({"acl": [{"roles": ["user"], "predicate": "true"}]});
    removal_counts(
        |setup| setup.file("policy.json", open.to_string()),
        |gateway| {
            reload(gateway, "applied", || {
                write(gateway, "policy.json", lasting_policy())
            })
        },
    );
}

#[test]
fn a_removal_counts_that_began_in_shadow_mode() {
    removal_counts(
        |setup| setup.set("mode", "shadow"),
        |gateway| {
            reload(gateway, "applied", || {
                edit_config(gateway, "shadow", "enforce")
            })
        },
    );
}

fn lasting_policy() -> Value {
    let mut lookup = my_projects();
    lookup["cache_seconds"] = 3600.into();
    policy(json!([lookup, my_tasks()]))
}

/// `meanwhile` runs while the upstream holds the removal.
fn removal_counts(adjust: impl FnOnce(Setup) -> Setup, meanwhile: impl FnOnce(&Gateway)) {
    let (release, released) = mpsc::channel();
    let (released, is_removed) = (Mutex::new(released), AtomicBool::new(false));
    let upstream =
        Recorder::start(
            move |request| match (request.method.as_str(), request.path()) {
                ("DELETE", _) => {
                    is_removed.store(released.lock().unwrap().recv().unwrap(), Ordering::SeqCst);
                    Reply::new(204)
                }
                (_, "/memberships") if is_removed.load(Ordering::SeqCst) => Reply::json(200, "[]"),
                _ => answer(request),
            },
        );
    let gateway = adjust(setup(&upstream, lasting_policy())).start();
    let is_member = || {
        list(&gateway, "ann", "/tasks");
        upstream
            .requests()
            .last()
            .unwrap()
            .query("filter")
            .concat()
            .contains("apollo")
    };
    let removal = gateway
        .delete("/memberships/1")
        .bearer(&user("bob", &["user"]))
        .open();
    eventually(|| upstream.requests().iter().any(|it| it.method == "DELETE"));
    drop(removal);
    eventually(|| metric(&gateway, "connections") == 0);
    meanwhile(&gateway);
    assert!(is_member());
    release.send(true).unwrap();
    eventually(|| !is_member());
}

#[test]
fn a_failure_is_counted_is_not_kept_and_does_not_show_which_documents_exist() {
    let upstream = Recorder::start(|request| match request.path() {
        "/memberships" => Reply::new(503),
        "/comments/there" => Reply::json(200, json!({"_id": "there", "task": "launch"})),
        "/comments/missing" => Reply::json(404, "{}"),
        _ => answer(request),
    });
    let gateway = before(&upstream, json!([my_projects(), my_tasks()]));
    for target in ["/tasks", "/tasks", "/comments/there", "/comments/missing"] {
        gateway
            .get(target)
            .bearer(&user("ann", &["user"]))
            .send()
            .expect(503);
    }
    assert_eq!(metric(&gateway, "lookup_failures_total"), 4);
}
