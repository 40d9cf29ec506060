//! Several people take turns in one browser.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use super::{Shop, each_gets_their_own_view, item, view};
use crate::support::{plain, user};

#[test]
#[ignore = "needs the servers that scripts/test starts, and Chromium"]
fn a_browser_shows_each_bearer_their_own_view() {
    for cache_control in ["max-age=20", "no-cache"] {
        let shop = Shop::open(cache_control);
        let mut tab = Tab::open(&shop);
        each_gets_their_own_view(|path, token| tab.read_as_bearer(path, token));
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts, and Chromium"]
fn a_browser_shows_each_cookie_its_own_view() {
    let shop = Shop::open("max-age=20");
    let mut tab = Tab::open(&shop);
    each_gets_their_own_view(|path, token| {
        let cookie = match token {
            Some(token) => format!("session={token}; path=/"),
            None => "session=; path=/; max-age=0".into(),
        };
        tab.read(&json!({"path": path, "cookie": cookie}))
    });
}

#[test]
#[ignore = "needs the servers that scripts/test starts, and Chromium"]
fn a_browser_still_reuses_a_callers_own_copy() {
    let shop = Shop::open("max-age=20");
    let mut tab = Tab::open(&shop);
    let (root, ann) = (user("root", &["admin"]), user("ann", &["user"]));
    let mut read = |token| plain(&tab.read_as_bearer(&item("orders"), Some(token)).1);

    assert_eq!([read(&ann), read(&ann)], [view(false), view(false)]);
    shop.gateway.stdout().wait_for(r#""status":304"#);
    assert_eq!(read(&root), view(true));
    shop.eve.clear("orders");
    assert_eq!(read(&root), view(true));
}

struct Tab {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Tab {
    fn open(shop: &Shop) -> Self {
        let mut process = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/browse"))
            .arg(shop.gateway.url() + "/news")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self {
            answers: BufReader::new(process.stdout.take().unwrap()),
            process,
        }
    }

    fn read_as_bearer(&mut self, path: &str, token: Option<&str>) -> (u16, Value) {
        let mut headers = json!({"accept": "application/json"});
        if let Some(token) = token {
            headers["authorization"] = format!("Bearer {token}").into();
        }
        self.read(&json!({"path": path, "headers": headers}))
    }

    fn read(&mut self, request: &Value) -> (u16, Value) {
        writeln!(self.process.stdin.as_ref().unwrap(), "{request}").unwrap();
        let mut line = String::new();
        self.answers.read_line(&mut line).unwrap();
        let mut answer: Value = serde_json::from_str(&line).expect("an answer from the browser");
        let status = answer["status"].as_u64().unwrap().try_into().unwrap();
        (status, answer["body"].take())
    }
}

impl Drop for Tab {
    /// Waiting ends its input, which closes the browser.
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}
