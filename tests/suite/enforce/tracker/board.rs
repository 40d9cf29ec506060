//! The example's board page in Chromium, before RESTHeart.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpStream};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Instant;

use serde_json::{Value, json};

use crate::support::operator::{address, listener, signal, write};
use crate::support::stack::Stack;
use crate::support::tracker::*;
use crate::support::{Kind, PATIENCE, Recorder, Reply, eventually, plain, token};

const MARKUP: &str = r#"<img src=x onerror="document.title='run'"><b>Fuel</b> &amp; go"#;

#[test]
#[ignore = "needs the servers that scripts/test starts, and Chromium"]
fn two_members_each_follow_the_tasks_of_their_own_projects() {
    let (stack, site) = serve();
    let (ann, root) = (member(&stack, "ann"), caller(&stack, "root", "admin"));
    let [mut bob, mut cat] = ["bob", "cat"].map(|name| {
        let mut tab = Tab::open(&site);
        tab.sign_in(&stack.gateway.url(), &token_of(name));
        tab
    });
    bob.shows(json!({"open": ["Launch"]}));
    cat.shows(json!({"open": ["Dock"]}));
    bob.await_cursor(&stack, LAUNCH, "Launch");
    cat.await_cursor(&stack, DOCK, "Dock");
    let change = |n, fields| root.patch(&path("tasks", n), fields).send().expect(200);

    ann.create("tasks", task(21, APOLLO, MARKUP));
    bob.shows(json!({"open": ["Launch", MARKUP]}));
    let rendered = "[document.querySelectorAll('img, b').length, document.title]";
    assert_eq!(
        bob.ask(json!({"evaluate": rendered})),
        json!([0, "Task board"])
    );

    change(LAUNCH, json!({"status": "done"}));
    bob.shows(json!({"done": ["Launch"], "open": [MARKUP]}));

    ann.delete(&path("tasks", 21)).send().expect(204);
    bob.shows(json!({"done": ["Launch"]}));

    // Events keep their order, so whatever Cat got of Apollo would come before this one.
    member(&stack, "cat").create("tasks", task(22, GEMINI, "Orbit"));
    cat.shows(json!({"open": ["Dock", "Orbit"]}));
    cat.received(&[("insert", 22)]);

    // A task goes to a project of neither, and then another from Cat's to Bob's.
    change(22, json!({"project": id(3)}));
    cat.shows(json!({"open": ["Dock"]}));
    change(DOCK, json!({"project": id(APOLLO)}));
    cat.shows(json!({}));
    bob.shows(json!({"done": ["Launch"], "open": ["Dock"]}));
    bob.received(&[
        ("insert", 21),
        ("update", LAUNCH),
        ("delete", 21),
        ("insert", DOCK),
    ]);
    change(DOCK, json!({"project": id(GEMINI)}));
    bob.shows(json!({"done": ["Launch"]}));
    cat.shows(json!({"open": ["Dock"]}));

    ann.delete(&path("memberships", 2)).send().expect(204);
    bob.shows(json!({}));
    ann.create("tasks", task(23, APOLLO, "Land"));
    change(DOCK, json!({"status": "done"}));
    cat.shows(json!({"done": ["Dock"]}));
    cat.received(&[
        ("delete", 22),
        ("delete", DOCK),
        ("insert", DOCK),
        ("update", DOCK),
    ]);

    // Bob's stream is still open, and has had nothing of Apollo since he left.
    let membership = json!({"project": id(GEMINI), "user": "bob", "role": "member"});
    member(&stack, "cat").create("memberships", membership);
    bob.shows(json!({"done": ["Dock"]}));
    let mut events = bob.events();
    // His new membership can take effect before his stream has handled the last change to Dock.
    events.retain(|event| *event != ("update".into(), hex(DOCK)));
    assert_eq!(
        events,
        expected(&[("delete", DOCK), ("delete", LAUNCH), ("insert", DOCK)])
    );
}

#[test]
#[ignore = "needs the servers that scripts/test starts, and Chromium"]
fn the_board_loads_every_page_again_after_a_lost_connection() {
    let (stack, site) = serve();
    let relay = Relay::to(address(&stack.gateway));
    let mut bob = Tab::open(&site);
    bob.sign_in(&relay.url, &token_of("bob"));
    bob.shows(json!({"open": ["Launch"]}));

    relay.cut();
    bob.reaches(|page| page["state"] == "Reconnecting");
    let root = caller(&stack, "root", "admin");
    root.delete(&path("tasks", LAUNCH)).send().expect(204);
    let titles = Vec::from_iter((100..250).map(|n| format!("Task {n}")));
    let tasks = (100..).zip(&titles).map(|(n, it)| task(n, APOLLO, it));
    seed(&stack, "tasks", tasks);
    relay.restore();
    bob.shows(json!({"open": titles}));
    bob.await_cursor(&stack, 100, "Renamed");
}

#[test]
#[ignore = "needs the servers that scripts/test starts, and Chromium"]
fn another_token_replaces_the_board_and_a_bad_one_empties_it() {
    let (stack, site) = serve();
    let (gateway, mut tab) = (stack.gateway.url(), Tab::open(&site));
    tab.sign_in(&gateway, &token_of("bob"));
    tab.shows(json!({"open": ["Launch"]}));
    tab.sign_in(&gateway, &token_of("cat"));
    tab.shows(json!({"open": ["Dock"]}));

    tab.sign_in(&gateway, "wrong");
    let state = "Refused: 401 for tasks/_aggrs/byStatus";
    tab.reaches(|page| *page == json!({"state": state, "columns": {}, "counts": []}));
}

#[test]
#[ignore = "needs the servers that scripts/test starts, and Chromium"]
fn a_withdrawn_rule_empties_an_open_board() {
    let (stack, site) = serve();
    let mut bob = Tab::open(&site);
    bob.sign_in(&stack.gateway.url(), &token_of("bob"));
    bob.shows(json!({"open": ["Launch"]}));

    let policy = example("policy.yaml").replace("path-prefix('/tasks')", "path('/tasks')");
    write(&stack.gateway, "policy.yaml", policy);
    signal(&stack.gateway, "HUP");
    bob.reaches(|page| {
        let refused = page["state"].as_str().unwrap().starts_with("Refused: ");
        refused && page["columns"] == json!({}) && page["counts"] == json!([])
    });
}

/// The gateway, and a server of the page on another origin.
fn serve() -> (Stack, Recorder) {
    let site = Recorder::start(|request| {
        let (file, media_type) = match request.path() {
            "/" => ("board/index.html", "text/html"),
            "/board.js" => ("board/board.js", "text/javascript"),
            _ => return Reply::new(404),
        };
        let reply = Reply::new(200).header("Content-Type", media_type);
        reply.body(example(file))
    });
    let backend = seeded(backend(Kind::Restheart));
    backend.clear("tasks");
    let tasks = [task(LAUNCH, APOLLO, "Launch"), task(DOCK, GEMINI, "Dock")];
    seed(&backend, "tasks", tasks);
    define_pipelines(&backend);
    let config: toml::Table = example("gateway.toml").parse().unwrap();
    let setup = setup()
        .set("cors", config["cors"].clone())
        .env("BOARD_ORIGIN", &site.url());
    (Stack::from_setup(backend, setup), site)
}

fn task(n: u32, project: u32, title: &str) -> Value {
    json!({"_id": id(n), "project": id(project), "title": title, "status": "open"})
}

fn token_of(name: &str) -> String {
    token(json!({"sub": name, "roles": ["member"], "org": "acme"}))
}

fn expected(events: &[(&str, u32)]) -> Vec<(String, String)> {
    Vec::from_iter(events.iter().map(|&(kind, n)| (kind.into(), hex(n))))
}

/// The board, in a browser of its own.
struct Tab {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Tab {
    const PAGE: &str = "(() => {
        const texts = (node, selector) => [...node.querySelectorAll(selector)].map((it) => it.textContent);
        const columns = [...document.querySelectorAll('section')].map((it) => [texts(it, 'h2')[0], texts(it, 'li')]);
        return {state: texts(document, '#state')[0], columns: Object.fromEntries(columns), counts: texts(document, '#counts li')};
    })()";

    fn open(site: &Recorder) -> Self {
        let mut process = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/browse"))
            .arg(site.url())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self {
            answers: BufReader::new(process.stdout.take().unwrap()),
            process,
        }
    }

    fn sign_in(&mut self, gateway: &str, token: &str) {
        self.ask(json!({"fill": {"Gateway": gateway, "Token": token}, "press": "Open"}));
    }

    /// Waits for a live board with exactly these titles by status, and the counts to match.
    #[track_caller]
    fn shows(&mut self, columns: Value) {
        let count = |(status, titles): (&String, &Value)| {
            format!("{status}: {}", titles.as_array().unwrap().len())
        };
        let counts = Vec::from_iter(columns.as_object().unwrap().iter().map(count));
        let expected = json!({"state": "Live", "columns": columns, "counts": counts});
        self.reaches(|page| *page == expected);
    }

    #[track_caller]
    fn reaches(&mut self, holds: impl Fn(&Value) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        let next_frame = format!(
            "new Promise(requestAnimationFrame).then(() => {})",
            Self::PAGE
        );
        loop {
            let page = self.ask(json!({"evaluate": next_frame}));
            if holds(&page) {
                return;
            }
            assert!(Instant::now() < deadline, "the board stays at {page}");
        }
    }

    /// RESTHeart answers before its cursor is open. This renames an open task until an event
    /// arrives, waits for the board to show it as `title`, and forgets those events.
    #[track_caller]
    fn await_cursor(&mut self, stack: &Stack, n: u32, title: &str) {
        let rename = |title: &str| {
            let request = stack.direct.patch(format!("/{}", path("tasks", n)));
            request.json(json!({"title": title})).send().expect(200);
        };
        eventually(|| {
            rename(&getrandom::u64().unwrap().to_string());
            !self.events().is_empty()
        });
        // The board may not have drawn the last event yet, so it first has to show another title.
        for title in ["Connected", title] {
            rename(title);
            self.reaches(|page| page["columns"]["open"][0] == title);
        }
        self.events();
    }

    /// Asserts all that the browser has received since it was last asked, shown or not.
    #[track_caller]
    fn received(&mut self, events: &[(&str, u32)]) {
        assert_eq!(self.events(), expected(events));
    }

    fn events(&mut self) -> Vec<(String, String)> {
        let messages = self.ask(json!({"messages": true}));
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        Vec::from_iter(messages.as_array().unwrap().iter().map(|message| {
            let event = plain(&text(message).parse().unwrap());
            let id = &event["documentKey"]["_id"];
            (text(&event["operationType"]), text(id))
        }))
    }

    fn ask(&mut self, command: Value) -> Value {
        writeln!(self.process.stdin.as_ref().unwrap(), "{command}").unwrap();
        let mut line = String::new();
        self.answers.read_line(&mut line).unwrap();
        line.parse().expect("an answer from the browser")
    }
}

impl Drop for Tab {
    /// Waiting ends its input, which closes the browser.
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}

/// A network between the browser and the gateway, which can fail.
struct Relay {
    url: String,
    /// The browser's connections, or `None` while the network is down.
    clients: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

impl Relay {
    fn to(gateway: String) -> Self {
        let (listener, _) = listener();
        let relay = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            clients: Arc::new(Mutex::new(Some(Vec::new()))),
        };
        let clients = relay.clients.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if let Some(clients) = &mut *clients.lock().unwrap() {
                    let server = TcpStream::connect(&gateway).unwrap();
                    pipe(&client, &server);
                    pipe(&server, &client);
                    clients.push(client);
                }
            }
        });
        relay
    }

    fn cut(&self) {
        for client in self.clients.lock().unwrap().take().unwrap() {
            let _ = client.shutdown(Shutdown::Both);
        }
    }

    fn restore(&self) {
        *self.clients.lock().unwrap() = Some(Vec::new());
    }
}

fn pipe(from: &TcpStream, to: &TcpStream) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    thread::spawn(move || {
        let _ = io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Both);
    });
}
