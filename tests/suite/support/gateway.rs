//! The real binary, run in a folder of its own.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use serde_json::Value;
use tempfile::TempDir;

use super::{Client, ISSUER, PATIENCE, SECRET};

const LISTENING: &str = "listening on http://";

/// A running `docgate serve`, and a [`Client`] of it. Killed when dropped.
pub struct Gateway {
    client: Client,
    process: Process,
    setup: Setup,
}

impl Gateway {
    /// Serves [`Setup::usual`].
    pub fn with_policy(upstream: &str, policy: Value) -> Self {
        Setup::usual(upstream, policy).start()
    }

    pub fn folder(&self) -> &Path {
        self.setup.folder()
    }

    pub fn pid(&self) -> u32 {
        self.process.child.id()
    }

    /// Waits for the process to end by itself.
    pub fn exit_code(&mut self) -> Option<i32> {
        self.process.stderr.whole();
        self.process.child.wait().unwrap().code()
    }

    /// Standard output, where decisions are logged.
    pub fn stdout(&self) -> &Capture {
        &self.process.stdout
    }

    pub fn stderr(&self) -> &Capture {
        &self.process.stderr
    }
}

impl Deref for Gateway {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// Runs a command in an empty folder, and waits for its end.
pub fn docgate(args: &[&str]) -> Outcome {
    Setup::empty().run(args)
}

/// The files and the environment of a run.
pub struct Setup {
    folder: TempDir,
    env: Vec<(String, String)>,
}

impl Setup {
    pub fn new(config: &str) -> Self {
        Self::empty().file("gateway.toml", config)
    }

    /// The issuer of [`super::token`], this `[[upstream]]` table, and the policy in `policy.json`.
    pub fn usual(upstream: &str, policy: Value) -> Self {
        let issuer = format!("[[issuer]]\nissuer = \"{ISSUER}\"\nsecret = \"{SECRET}\"\n");
        let config = format!("{issuer}\n{upstream}\n[policy]\nfiles = [\"policy.json\"]\n");
        Self::new(&config).file("policy.json", format!("{policy:#}"))
    }

    fn empty() -> Self {
        Self {
            folder: TempDir::new().unwrap(),
            env: Vec::new(),
        }
    }

    /// Sets a dotted key of `gateway.toml`, such as `issuer.tenant_claim`. In a list of tables,
    /// that is a key of the last one.
    pub fn set(self, key: &str, value: impl Into<toml::Value>) -> Self {
        let mut config: toml::Table = self.config().parse().unwrap();
        let mut names = key.split('.');
        let last = names.next_back().unwrap();
        let mut table = &mut config;
        for name in names {
            let inner = match table.entry(name).or_insert(toml::Table::new().into()) {
                toml::Value::Array(tables) => tables.last_mut().unwrap(),
                inner => inner,
            };
            table = inner.as_table_mut().expect("a table");
        }
        table.insert(last.into(), value.into());
        self.file("gateway.toml", config.to_string())
    }

    /// Adds tables at the end of `gateway.toml`.
    pub fn append(self, tables: &str) -> Self {
        let config = format!("{}\n{tables}", self.config());
        self.file("gateway.toml", config)
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        let path = self.folder().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Makes a named pipe in the folder.
    pub fn pipe(&self, name: &str) -> PathBuf {
        let pipe = self.folder().join(name);
        let status = Command::new("mkfifo").arg(&pipe).status();
        assert!(status.unwrap().success());
        pipe
    }

    /// Serves `gateway.toml` on a free port.
    pub fn start(self) -> Gateway {
        let config = self.folder().join("gateway.toml");
        self.set("listen", "127.0.0.1:0").start_command(&[
            "serve",
            "--config",
            config.to_str().unwrap(),
        ])
    }

    /// Starts any command that announces a listener, and connects to the first.
    pub fn start_command(self, args: &[&str]) -> Gateway {
        let process = self.spawn(args);
        let line = process.stderr.wait_for(LISTENING);
        let (_, rest) = line.split_once(LISTENING).unwrap();
        let address = rest.split_whitespace().next().unwrap();
        Gateway {
            client: Client::new(&format!("http://{address}")),
            process,
            setup: self,
        }
    }

    /// Runs a command in the folder, and waits for its end.
    pub fn run(&self, args: &[&str]) -> Outcome {
        let mut process = self.spawn(args);
        Outcome {
            stdout: process.stdout.whole(),
            stderr: process.stderr.whole(),
            code: process.child.wait().unwrap().code().expect("no signal"),
        }
    }

    /// The binary, set to run in the folder with both of its outputs piped.
    pub fn command(&self, args: &[&str]) -> Command {
        let binary = std::env::var_os("DOCGATE_TEST_BINARY");
        let mut command = Command::new(binary.unwrap_or(env!("CARGO_BIN_EXE_docgate").into()));
        command
            .args(args)
            .current_dir(self.folder())
            .env_clear()
            .envs(self.env.iter().cloned())
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    fn spawn(&self, args: &[&str]) -> Process {
        let mut child = self.command(args).spawn().unwrap();
        Process {
            stdout: Capture::start(child.stdout.take().unwrap()),
            stderr: Capture::start(child.stderr.take().unwrap()),
            child,
        }
    }

    fn config(&self) -> String {
        fs::read_to_string(self.folder().join("gateway.toml")).unwrap()
    }
}

#[derive(Debug)]
pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

struct Process {
    child: Child,
    stdout: Capture,
    stderr: Capture,
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("docgate's stderr:\n{}", self.stderr.text());
        }
    }
}

/// What a process writes to one of its streams.
pub struct Capture(Arc<(Mutex<Captured>, Condvar)>);

#[derive(Clone, Default)]
struct Captured {
    text: String,
    ended: bool,
}

impl Capture {
    fn start(stream: impl Read + Send + 'static) -> Self {
        let capture = Self(Arc::default());
        let shared = capture.0.clone();
        thread::spawn(move || {
            let (captured, grown) = &*shared;
            let mut stream = BufReader::new(stream);
            let mut ended = false;
            while !ended {
                let mut line = Vec::new();
                ended = !matches!(stream.read_until(b'\n', &mut line), Ok(1..));
                let mut captured = captured.lock().unwrap();
                captured.text += &String::from_utf8_lossy(&line);
                captured.ended = ended;
                grown.notify_all();
            }
        });
        capture
    }

    /// The lines so far.
    pub fn text(&self) -> String {
        self.wait(|_| true).text
    }

    /// Waits for a line that contains `text`, and returns the first.
    pub fn wait_for(&self, text: &str) -> String {
        let all = self.wait(|all| all.contains(text)).text;
        let line = all.lines().find(|line| line.contains(text));
        line.unwrap_or_else(|| panic!("docgate did not write {text:?}, only:\n{all}"))
            .into()
    }

    fn whole(&self) -> String {
        let Captured { text, ended } = self.wait(|_| false);
        assert!(ended, "docgate still runs after {PATIENCE:?}:\n{text}");
        text
    }

    fn wait(&self, enough: impl Fn(&str) -> bool) -> Captured {
        let (captured, grown) = &*self.0;
        let waiting = |captured: &mut Captured| !captured.ended && !enough(&captured.text);
        let waited = grown.wait_timeout_while(captured.lock().unwrap(), PATIENCE, waiting);
        waited.unwrap().0.clone()
    }
}
