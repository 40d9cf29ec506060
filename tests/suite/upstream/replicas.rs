//! Balancing, failing over, retrying, and the reuse of connections.

use std::io::Write;
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::Duration;

use serde_json::json;

use crate::support::eventually;
use crate::support::operator::*;
use crate::support::policies::open;
use crate::support::refusal::assert_refusal;
use crate::support::{Backend, Gateway, Kind, Recorder, Reply, Setup};

const BROKE_OFF: (u16, &str, &str) = (
    502,
    "upstream_failed",
    "the upstream could not be reached, or broke off",
);

fn of_replica(gateway: &Gateway, name: &str, url: &str) -> u64 {
    let host = url.replace("http://", "");
    metric(
        gateway,
        &format!("upstream_{name}{{upstream=\"/\",replica=\"{host}\"}}"),
    )
}

fn hanging_up() -> Recorder {
    Recorder::start(|_| Reply::raw(""))
}

#[test]
fn the_living_replicas_take_turns_and_no_write_is_lost_to_a_dead_one() {
    let ((_dead, dead_url), replicas) = (
        dead_port(),
        [Recorder::answering("{}"), Recorder::answering("{}")],
    );
    let gateway = before(&[dead_url.clone(), replicas[0].url(), replicas[1].url()]).start();
    for _ in 0..20 {
        gateway.post("/orders").json("[1]").send().expect(200);
    }
    for replica in &replicas {
        let arrived = replica.requests();
        assert_eq!(arrived.len(), 10);
        assert!(arrived.iter().all(|request| request.body == b"[1]"));
        assert_eq!(
            arrived[0].header("host"),
            replica.url().strip_prefix("http://")
        );
    }
    assert_eq!(of_replica(&gateway, "up", &dead_url), 0);
    assert!(
        of_replica(&gateway, "failures_total", &dead_url) < 6,
        "it is not tried on each of its turns"
    );
}

#[test]
fn a_replica_that_comes_back_is_used_again() {
    let ((port, url), other) = (dead_port(), Recorder::answering("other"));
    let gateway = before(&[url.clone(), other.url()]).start();
    assert_eq!(gateway.get("/").send().text(), "other");
    port.listen(8).unwrap();
    thread::spawn(move || {
        let mut socket = TcpListener::from(port).accept().unwrap().0;
        read_head(&mut socket);
        socket
            .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nback")
            .unwrap();
    });
    eventually(|| gateway.get("/").send().expect(200).text() == "back");
    assert_eq!(of_replica(&gateway, "up", &url), 1);
}

#[test]
fn with_every_replica_down_each_is_still_tried() {
    let ports = [dead_port(), dead_port()];
    let gateway = before(&ports.each_ref().map(|(_, url)| url.clone())).start();
    for attempts in 1..=2 {
        assert_refusal(&gateway.get("/").send(), BROKE_OFF);
        assert_eq!(
            ports
                .each_ref()
                .map(|(_, url)| of_replica(&gateway, "failures_total", url)),
            [attempts; 2]
        );
    }
}

#[test]
fn a_safe_request_that_breaks_off_is_retried_on_another_replica() {
    let (broken, sound) = (hanging_up(), Recorder::answering("{}"));
    let gateway = before(&[broken.url(), sound.url()]).start();
    gateway.get("/a?b").header("X-Mine", "1").send().expect(200);
    let again = sound.only_request();
    assert_eq!(
        (&*again.target, again.header("x-mine")),
        ("/a?b", Some("1"))
    );
    assert_eq!(
        again.header("x-request-id"),
        broken.only_request().header("x-request-id")
    );
    assert_eq!(of_replica(&gateway, "retries_total", &broken.url()), 1);
}

#[test]
fn a_safe_request_is_sent_twice_at_most_and_any_other_once() {
    let replicas = [hanging_up(), hanging_up(), hanging_up()];
    let gateway = before(&replicas.each_ref().map(Recorder::url)).start();
    let sent = || {
        replicas
            .iter()
            .map(|replica| replica.requests().len())
            .sum::<usize>()
    };
    for (request, times) in [
        (gateway.get("/"), 2),
        (gateway.head("/"), 2),
        (gateway.get("/").json("{}"), 1),
        (gateway.post("/"), 1),
        (gateway.put("/").json("{}"), 1),
        (gateway.patch("/").json("{}"), 1),
        (gateway.delete("/"), 1),
    ] {
        let earlier = sent();
        request.clone().send().expect(502);
        assert_eq!(sent() - earlier, times, "{request:?}");
    }
}

#[test]
fn a_kept_connection_that_closes_under_a_read_goes_unnoticed() {
    let was_used = AtomicBool::new(false);
    let upstream = Recorder::start(
        move |request| match was_used.swap(true, Ordering::Relaxed) {
            true if request.connection == 0 => Reply::raw(""),
            _ => Reply::json(200, "{}"),
        },
    );
    let gateway = before(&[upstream.url()])
        .set("upstream.keep_alive_ms", 60_000)
        .start();
    for _ in 0..2 {
        gateway.get("/").send().expect(200);
    }
    assert_eq!(
        upstream
            .requests()
            .iter()
            .map(|request| request.connection)
            .collect::<Vec<_>>(),
        [0, 0, 1]
    );
}

#[test]
fn an_answer_or_a_timeout_is_never_retried_and_a_silent_replica_is_avoided() {
    let (silent, failing) = (
        Recorder::start(|_| Reply::silence()),
        Recorder::start(|_| Reply::new(503)),
    );
    let gateway = before(&[silent.url(), failing.url()])
        .set("upstream.response_timeout_ms", 1500)
        .start();
    gateway.get("/").send().expect(504);
    assert_eq!(of_replica(&gateway, "up", &silent.url()), 0);
    gateway.get("/").send().expect(503);
    assert_eq!(
        [&silent, &failing].map(|replica| replica.requests().len()),
        [1, 1]
    );
}

#[test]
fn a_connection_is_given_up_before_the_time_that_the_upstream_announces() {
    let upstream = Recorder::start(|_| Reply::new(204).header("Keep-Alive", "timeout=1, max=100"));
    let gateway = before(&[upstream.url()])
        .set("upstream.keep_alive_ms", 60_000)
        .start();
    gateway.post("/").send().expect(204);
    sleep(Duration::from_millis(800));
    gateway.post("/").send().expect(204);
    assert_eq!(upstream.requests()[1].connection, 1);
}

/// Node closes after 5 seconds, and later versions one second after that. Each pause has an
/// upstream, and so a connection, to itself; half of them rely on Node's `Keep-Alive` header alone.
#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn no_write_meets_a_connection_that_node_is_closing() {
    let backend = Backend::fresh(Kind::Restify);
    let pauses: Vec<u64> = (4_990..5_006).chain(5_990..6_006).collect();
    let upstreams = pauses.iter().map(|pause| {
        let keep_alive = if pause % 2 == 0 {
            "keep_alive_ms = 60000"
        } else {
            ""
        };
        format!(
            "{}\nprefix = '/{pause}'\nstrip_prefix = true\n{keep_alive}\n",
            backend.upstream()
        )
    });
    let gateway = Setup::usual(&upstreams.collect::<String>(), json!({"acl": [open()]})).start();
    thread::scope(|scope| {
        for pause in &pauses {
            let post = gateway
                .post(format!("/{pause}{}", backend.path("orders")))
                .json("{}");
            scope.spawn(move || {
                let mut connection = post.clone().open();
                connection.response().expect(201);
                sleep(Duration::from_millis(*pause));
                connection.write(format!("{post:?}"));
                connection.response().expect(201);
            });
        }
    });
    assert_eq!(backend.stored("orders").len(), 2 * pauses.len());
}
