//! `kill -9` during writes.

use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::Instant;

use tempfile::TempDir;

use super::mongod::Mongod;
use super::*;

const BULK: usize = 20;

#[test]
fn fifty_kills_lose_no_acknowledged_change_in_a_file() {
    let folder = TempDir::new().unwrap();
    survives_fifty_kills(&format!(
        "file:{}",
        folder.path().join("docgate.db").display()
    ));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn fifty_kills_lose_no_acknowledged_change_on_a_standalone_mongodb() {
    survives_fifty_kills(&Mongod::standalone().url());
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_standalone_mongodb_acknowledges_only_what_its_own_crash_cannot_undo() {
    let (mut mongod, ann) = (Mongod::standalone(), user("ann", &["user"]));
    let [node, other, third] = [(); 3].map(|()| Node::on_store(&mongod.url()));
    node.import(json!({"acl": [rule("a", "/a"), rule("b", "/b")]}));
    node.root("DELETE", "/acl/a").send().expect(204);

    mongod.stall_journal();
    thread::scope(|scope| {
        // The later replicas find the change made: one has nothing to write, one nothing to delete.
        let mut attempts = Vec::new();
        for (node, deletes) in [(&node, false), (&other, false), (&third, true)] {
            let revoke = move || match deletes {
                true => node.root("DELETE", "/acl/b").send(),
                false => node.write("POST", "/import?replace", json!({"acl": []})),
            };
            attempts.push(scope.spawn(revoke));
            eventually(|| {
                attempts.iter().any(|attempt| attempt.is_finished())
                    || mongod.writes_held_up() == attempts.len()
            });
        }
        mongod.kill();
        for attempt in attempts {
            attempt.join().unwrap().expect(503);
        }
    });

    mongod.start();
    let fresh = Node::on_store(&mongod.url());
    eventually(|| fresh.admin.get("/readyz").send().status == 200);
    assert_eq!(fresh.fetch(&ann, "/a"), 403);
    let history = column(&fresh.read("/history?id=a"), "id");
    assert_eq!(history, json!(["a", "a"]));
}

/// Write number `n` is a bulk or an import that replaces all permissions with `BULK` that name `n`.
fn survives_fifty_kills(url: &str) {
    let mut random = fastrand::Rng::with_seed(5);
    let mut acknowledged = 0;
    for _ in 0..50 {
        let node = Node::with(json!({"roles": [{"_id": "r"}]}), |setup| {
            setup.set("store.url", url)
        });
        assert_whole(&node, acknowledged);
        let (admin, (sender, answers)) = (Client::new(&node.admin.url()), mpsc::channel());
        // The write that was under way may still land, so its number is not used again.
        let first = acknowledged + 2;
        let writer = thread::spawn(move || {
            for n in first.. {
                let started = Instant::now();
                let Some(status) = attempt(&admin, n) else {
                    break;
                };
                assert_eq!(status, 200);
                sender.send((n, started.elapsed())).unwrap();
            }
        });
        answers.recv().unwrap();
        let (n, one_write) = answers.recv().unwrap();
        sleep(one_write.mul_f64(2.0 * random.f64()));
        drop(node);
        writer.join().unwrap();
        acknowledged = answers.iter().last().map_or(n, |(n, _)| n);
    }
    assert_whole(&Node::on_store(url), acknowledged);
}

fn assert_whole(node: &Node, acknowledged: usize) {
    let stored = column(&node.read("/export")["permissions"], "collection");
    let whole = |n: usize| json!(vec![format!("c{n}"); if n == 0 { 0 } else { BULK }]);
    assert!(
        stored == whole(acknowledged) || stored == whole(acknowledged + 1),
        "after {acknowledged}: {stored}"
    );
}

/// The status, or `None` if the gateway has died.
fn attempt(admin: &Client, n: usize) -> Option<u16> {
    use std::io::{Read, Write};
    let permission = json!({"role_Id": "r", "collection": format!("c{n}"), "action": "read"});
    let target = ["/permissions/bulk/r", "/import?replace"][n % 2];
    let request = admin
        .post(target)
        .bearer(&root())
        .json(json!({"permissions": vec![permission; BULK]}));
    let mut socket =
        std::net::TcpStream::connect(admin.url().trim_start_matches("http://")).ok()?;
    socket.write_all(format!("{request:?}").as_bytes()).ok()?;
    let mut line = [0; "HTTP/1.1 200".len()];
    socket.read_exact(&mut line).ok()?;
    str::from_utf8(&line[9..]).ok()?.parse().ok()
}
