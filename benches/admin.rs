//! What assigning a role costs among few and many users, and how soon other replicas follow.
//!
//! Runs the real binary: `scripts/servers run cargo bench --bench admin [propagation|assignment]`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use serde_json::{Value, json};
use tempfile::TempDir;

const BINARY: &str = env!("CARGO_BIN_EXE_docgate");
const USERS: [usize; 2] = [100, 100_000];
const ROUNDS: usize = 200;
static SECRET: LazyLock<u128> = LazyLock::new(|| fastrand::u128(..));

fn main() {
    let server = env::var("DOCGATE_TEST_MONGODB").expect("run this under `scripts/servers run`");
    let build = if cfg!(debug_assertions) {
        "dev"
    } else {
        "release"
    };
    println!("{build} build, {ROUNDS} rounds each");
    let only = env::args().skip(1).find(|arg| !arg.starts_with('-'));
    let is_wanted = |name| only.as_ref().is_none_or(|only| only == name);
    if is_wanted("propagation") {
        propagation(&Database::fresh(&server).url);
        revocation("MongoDB", &Database::fresh(&server).url, USERS[1]);
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let file = format!("file:{}/docgate.db", folder.path().display());
        revocation("SQLite, polled", &file, USERS[0]);
    }
    if is_wanted("assignment") {
        assignment("SQLite", USERS.map(|_| "file:docgate.db".to_owned()));
        let databases = USERS.map(|_| Database::fresh(&server));
        let urls = databases.each_ref().map(|database| database.url.clone());
        assignment("MongoDB", urls);
    }
}

/// The two gateways take turns, so that whatever else the machine does hits both.
fn assignment(store: &str, urls: [String; 2]) {
    let mut gateways = urls.map(|url| Gateway::start(&url));
    for (gateway, count) in gateways.iter_mut().zip(USERS) {
        let users: Value = (0..count)
            .map(|n| json!({"_id": format!("u{n}"), "roles": ["r0"]}))
            .collect();
        let roles: Value = (0..=ROUNDS)
            .map(|n| json!({"_id": format!("r{n}")}))
            .collect();
        let took =
            timed(|| gateway.send("POST", "/import", &json!({"roles": roles, "users": users})));
        println!("{store}: import {count} users: {took:.2?}");
    }
    let (mut random, mut times) = (fastrand::Rng::with_seed(1), [Vec::new(), Vec::new()]);
    for round in 1..=ROUNDS {
        for ((gateway, count), times) in gateways.iter_mut().zip(USERS).zip(&mut times) {
            let path = format!("/users/u{}/roles/r{round}", random.usize(..count));
            times.push(timed(|| gateway.send("PUT", &path, &json!({}))));
        }
    }
    let [few, many] = [0, 1].map(|n| {
        report(
            &format!("{store}: assign a role among {} users", USERS[n]),
            &mut times[n],
        )
    });
    println!(
        "{store}: ratio of the medians: {:.2}",
        many.div_duration_f64(few)
    );
}

/// From sending a rule to one replica until both others decide by it.
fn propagation(url: &str) {
    let [mut writer, mut followers @ ..] = [(); 3].map(|()| Gateway::start(url));
    let question = json!({"request": {"method": "GET", "path": "/orders"}});
    let change = |allowed: bool| {
        let rule = json!({"roles": ["root"], "predicate": allowed.to_string()});
        timed(|| {
            writer.send("PUT", "/acl/r", &rule);
            for follower in &mut followers {
                while follower.send("POST", "/decide", &question)["allowed"] != allowed {
                    thread::sleep(Duration::from_millis(1));
                }
            }
        })
    };
    let mut times: Vec<_> = (0..ROUNDS)
        .map(|round| round % 2 == 0)
        .map(change)
        .collect();
    report(
        "MongoDB: a change is in force on three replicas",
        &mut times,
    );
}

/// From sending a revocation to one replica until both others refuse its token.
fn revocation(store: &str, url: &str, others: usize) {
    let [mut writer, mut followers @ ..] = [(); 3].map(|()| Gateway::start(url));
    let others = Value::from_iter((0..others).map(|n| json!({"user": format!("u{n}")})));
    writer.send("POST", "/import", &json!({"revocations": others}));
    let subject = json!({"user": "stolen"});
    let mut await_status = |status: &str| {
        for follower in &mut followers {
            let token = follower.stolen_token.clone();
            while follower.exchange("GET", "/status", &token, &json!({})).0 != status {
                thread::sleep(Duration::from_millis(1));
            }
        }
    };
    let mut round = || {
        let took = timed(|| {
            writer.send("POST", "/revocations", &subject);
            await_status("401");
        });
        writer.send("DELETE", "/revocations", &subject);
        await_status("200");
        took
    };
    // The followers are still reading the import.
    round();
    let mut times = Vec::from_iter((0..ROUNDS).map(|_| round()));
    let what = format!("{store}: a revocation is in force on three replicas");
    report(&what, &mut times);
}

fn timed<T>(work: impl FnOnce() -> T) -> Duration {
    let started = Instant::now();
    work();
    started.elapsed()
}

/// Returns the median.
fn report(what: &str, times: &mut [Duration]) -> Duration {
    times.sort();
    let [median, p99, most] = [50, 99, 100].map(|percent| times[(times.len() - 1) * percent / 100]);
    println!("{what}: median {median:.2?}, 99th percentile {p99:.2?}, maximum {most:.2?}");
    median
}

struct Database {
    url: String,
    handle: mongodb::sync::Database,
}

impl Database {
    fn fresh(server: &str) -> Self {
        let name = format!("docgate_test_{:016x}", getrandom::u64().unwrap());
        let (address, options) = server.split_at(server.find('?').unwrap_or(server.len()));
        Self {
            url: format!("{}/{name}{options}", address.trim_end_matches('/')),
            handle: mongodb::sync::Client::with_uri_str(server)
                .unwrap()
                .database(&name),
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.handle.drop().run().ok();
    }
}

struct Gateway {
    process: Child,
    admin: String,
    connection: Option<(BufReader<TcpStream>, Instant)>,
    token: String,
    stolen_token: String,
    _folder: TempDir,
    /// It is never asked.
    _upstream: TcpListener,
}

impl Gateway {
    fn start(store: &str) -> Self {
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let upstream = TcpListener::bind("127.0.0.1:0").unwrap();
        let config = format!(
            "listen = '127.0.0.1:0'\n\
             issuer = [{{ secret = '{:032x}' }}]\n\
             upstream = [{{ url = 'http://{}', dialect = 'restheart' }}]\n\
             admin = {{ listen = '127.0.0.1:0', root_role = 'root' }}\n\
             store = {{ url = '{store}' }}\n",
            *SECRET,
            upstream.local_addr().unwrap(),
        );
        fs::write(folder.path().join("gateway.toml"), config).unwrap();
        let docgate = |args: &[&str]| {
            let mut command = Command::new(BINARY);
            command.current_dir(folder.path()).args(args);
            command
        };
        let token = |id| {
            let signed = docgate(&["token", "--sub", id, "--role", "root"]).output();
            String::from_utf8(signed.unwrap().stdout)
                .unwrap()
                .trim()
                .to_owned()
        };
        let mut process = docgate(&["serve"]).stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(process.stderr.take().unwrap());
        let announced = |line: io::Result<String>| {
            Some(line.ok()?.split_once("admin API on http://")?.1.to_owned())
        };
        let admin = log
            .by_ref()
            .lines()
            .find_map(announced)
            .expect("the gateway starts");
        thread::spawn(move || io::copy(&mut log, &mut io::sink()));
        Self {
            process,
            admin,
            connection: None,
            token: token("bench"),
            stolen_token: token("stolen"),
            _folder: folder,
            _upstream: upstream,
        }
    }

    fn send(&mut self, method: &str, path: &str, body: &Value) -> Value {
        let (status, answer) = self.exchange(method, path, &self.token.clone(), body);
        assert!(status.starts_with('2'), "{method} {path}: {answer}");
        answer
    }

    fn exchange(&mut self, method: &str, path: &str, token: &str, body: &Value) -> (String, Value) {
        // The gateway closes a connection that stays idle through the other's import.
        let recent = self
            .connection
            .take()
            .filter(|(_, used)| used.elapsed() < Duration::from_secs(10));
        let connect = || BufReader::new(TcpStream::connect(&self.admin).unwrap());
        let mut connection = recent.map_or_else(connect, |(connection, _)| connection);
        // A refusal closes the connection of a request with a body.
        let body = if method == "GET" {
            String::new()
        } else {
            body.to_string()
        };
        let request = format!(
            "{method} {path} HTTP/1.1\r\nHost: {}\r\nAuthorization: Bearer {token}\r\nContent-Length: {}\r\n\r\n{body}",
            self.admin,
            body.len(),
        );
        connection.get_mut().write_all(request.as_bytes()).unwrap();
        let lines = connection.by_ref().lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let length = head
            .iter()
            .find_map(|line| line.strip_prefix("content-length: "));
        let mut answer = vec![0; length.unwrap().parse().unwrap()];
        connection.read_exact(&mut answer).unwrap();
        let answer: Value = serde_json::from_slice(&answer).unwrap();
        self.connection = Some((connection, Instant::now()));
        (head[0].split(' ').nth(1).unwrap().to_owned(), answer)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}
