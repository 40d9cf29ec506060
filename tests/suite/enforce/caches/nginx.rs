//! A shared cache stands before the gateway.

use std::fs;
use std::net::TcpListener;
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;
use tempfile::TempDir;

use super::{Shop, each_gets_their_own_view, item, view};
use crate::support::ann;
use crate::support::policies::rule;
use crate::support::{Client, Gateway, PATIENCE, Recorder, Reply, Setup, plain, server, user};

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn nginx_serves_each_caller_their_own_view() {
    let shop = Shop::open("max-age=20");
    for (header, start) in [("Authorization", "Bearer "), ("Cookie", "session=")] {
        let nginx = Nginx::before(&shop.gateway);
        each_gets_their_own_view(|path, token| {
            let credentials = token.map(|token| (header, format!("{start}{token}")));
            let response = nginx.client.get(path).headers(credentials).send();
            (response.status, response.json())
        });
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn nginx_keeps_a_public_answer_for_callers_with_no_token_alone() {
    let shop = Shop::open("max-age=20");
    let nginx = Nginx::before(&shop.gateway);
    let get = || nginx.client.get(item("news"));
    assert_eq!(get().send().header("x-cache"), Some("MISS"));
    assert_eq!(get().send().header("x-cache"), Some("HIT"));

    let clerk = user("cat", &["clerk"]);
    let cookie = format!("session={clerk}");
    for request in [get().bearer(&clerk), get().header("Cookie", &cookie)] {
        assert_eq!(plain(&request.send().expect(200).json()), view(false));
    }
    let again = get().send().expect(200);
    assert_eq!(again.header("x-cache"), Some("HIT"));
    assert_eq!(plain(&again.json()), view(true));
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn nginx_stores_no_answer_to_a_token_however_the_upstream_asks_it_to() {
    let upstream = Recorder::start(|request| {
        Reply::json(request.path()[1..].parse().unwrap(), "{}")
            .header("X-Accel-Expires", "60")
            .header("Cache-Control", "public, s-maxage=60")
            .header("Expires", "Fri, 01 Jan 2100 00:00:00 GMT")
    });
    for mongo in [json!({}), json!({"projectResponse": {"pin": 0}})] {
        let setup = Setup::usual(
            &upstream.upstream("http"),
            json!({"acl": [rule("true", mongo)]}),
        );
        let gateway = setup.start();
        let nginx = Nginx::before(&gateway);
        for status in [200, 301, 404, 500] {
            let get = || nginx.client.get(format!("/{status}"));
            for _ in 0..2 {
                let response = get().bearer(&ann()).send().expect(status);
                assert_eq!(response.header("x-cache"), Some("MISS"));
            }
            get().send().expect(401);
        }
    }
}

/// With `proxy_cache`, and otherwise its defaults.
struct Nginx {
    client: Client,
    process: Child,
    _folder: TempDir,
}

impl Nginx {
    /// nginx cannot choose a port, and another test may take the one that was free.
    fn before(gateway: &Gateway) -> Self {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let folder = TempDir::new().unwrap();
            let (pid, log) = (folder.path().join("pid"), folder.path().join("log"));
            let mut nginx = Self::spawn(folder, &gateway.url());
            while nginx.process.try_wait().unwrap().is_none() && Instant::now() < deadline {
                // It is written once nginx listens.
                if pid.exists() {
                    return nginx;
                }
                sleep(Duration::from_millis(10));
            }
            let log = fs::read_to_string(log).unwrap_or_default();
            assert!(log.contains("could not bind"), "nginx did not start: {log}");
        }
    }

    fn spawn(folder: TempDir, gateway: &str) -> Self {
        let free = TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr());
        let address = free.unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"]
            .map(|module| format!("{module}_temp_path {module};"))
            .join("\n");
        // `user` counts only for root, for whom the default group may not exist.
        let config = format!(
            "user root; daemon off; master_process off; pid pid; error_log log; events {{}}
            http {{
                access_log off;
                {temporary}
                proxy_cache_path cache keys_zone=answers:1m;
                server {{
                    listen {address};
                    location / {{
                        proxy_pass {gateway};
                        proxy_cache answers;
                        add_header X-Cache $upstream_cache_status always;
                    }}
                }}
            }}"
        );
        fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let process = Command::new(server("DOCGATE_TEST_NGINX"))
            .args(["-e", "log", "-c", "nginx.conf", "-p"])
            .arg(folder.path())
            .spawn()
            .unwrap();
        Self {
            client: Client::new(&format!("http://{address}")),
            process,
            _folder: folder,
        }
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
