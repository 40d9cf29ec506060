//! A database of its own behind any of the six backends, and what a probe says of it.

use mongodb::bson::{Document, doc};
use mongodb::sync::Database;
use serde_json::{Value, json};

use crate::support::{Client, Setup, extended, mongo, oid, server};

pub const ALL: [&str; 6] = [
    "RESTHEART",
    "EVE",
    "RESTIFY",
    "FEATHERS",
    "EXPRESS",
    "FASTAPI",
];
pub const PIN: &str = "zebra4711";
pub const FILTER: &str = "filter = { name = 'filter' }";
pub const ENVELOPE: &str = "envelope = { list = 'data', total = 'total', one = 'data' }";

pub struct App {
    server: &'static str,
    pub url: String,
    pub database: Database,
}

impl App {
    /// `variant` is a word in the database's name, which some servers choose their app by.
    pub fn new(name: &'static str, variant: &str) -> Self {
        let database = format!("docgate_{variant}_{:016x}", getrandom::u64().unwrap());
        let app = Self {
            url: format!("{}/{database}", server(&format!("DOCGATE_TEST_{name}"))),
            database: mongo().database(&database),
            server: name,
        };
        if name == "RESTHEART" {
            let ids = ["", ".orders", ".customers", ".users"].map(|it| format!("_properties{it}"));
            app.seed(
                "_properties",
                ids.map(|id| json!({"_id": id, "_etag": {"$oid": oid(9)}}))
                    .into(),
            );
        }
        app
    }

    /// With the description that `Backend::app` documents.
    pub fn own(server: &'static str, description: Value) -> Self {
        let app = Self::new(server, "app");
        app.seed("_app", json!([{"json": description.to_string()}]));
        app
    }

    pub fn with_orders(self) -> Self {
        self.seed(
            "customers",
            json!([{"_id": {"$oid": oid(7)}, "name": "Acme"}]),
        );
        let order = |n, owner, item, pin| {
            json!({"_id": {"$oid": oid(n)}, "owner": owner, "item": item, "pin": pin, "qty": n, "customer": {"$oid": oid(7)},
                "due": {"$date": "2030-01-02T10:00:00Z"}, "profile": {"name": "Lind", "city": "Oslo"}})
        };
        self.seed(
            "orders",
            json!([
                order(1, "ann", "teapot", PIN),
                order(2, "bob", "marmalade", "walrus0815")
            ]),
        );
        self
    }

    pub fn seed(&self, collection: &str, documents: Value) {
        let documents = documents.as_array().unwrap().iter().map(extended);
        self.database
            .collection::<Document>(collection)
            .insert_many(documents)
            .run()
            .unwrap();
    }

    pub fn stored(&self, collection: &str) -> Vec<Document> {
        let found = self
            .database
            .collection(collection)
            .find(doc! {})
            .run()
            .unwrap();
        found.map(Result::unwrap).collect()
    }

    pub fn index_text(&self, first: &str, second: &str) {
        let index = doc! {"name": "text", "key": {first: "text", second: "text"}};
        self.database
            .run_command(doc! {"createIndexes": "orders", "indexes": [index]})
            .run()
            .unwrap();
    }

    pub fn client(&self) -> Client {
        Client::new(&self.url)
    }

    pub fn prefix(&self) -> &'static str {
        match self.server {
            "RESTIFY" => "/api/v1",
            "EXPRESS" => "/api",
            "FASTAPI" => "/v1",
            _ => "",
        }
    }

    pub fn dialect(&self) -> String {
        match self.server {
            "EXPRESS" | "FASTAPI" => "custom".into(),
            other => other.to_lowercase(),
        }
    }

    /// A right description, and then `more`.
    pub fn setup(&self, more: &str, policy: Value) -> Setup {
        let api = match self.server {
            "EXPRESS" => format!("[upstream.api]\n{FILTER}\n{ENVELOPE}\nlimit = 'limit'"),
            "FASTAPI" => "[upstream.api]\nfilter = { in = 'header', name = 'X-Filter', syntax = 'ejson' }\nlimit = 'limit'".into(),
            _ => String::new(),
        };
        self.described(&format!("{api}\n{more}"), policy)
    }

    pub fn described(&self, tables: &str, policy: Value) -> Setup {
        let (url, dialect, prefix) = (&self.url, self.dialect(), self.prefix());
        let upstream = format!(
            "[[upstream]]\nurl = '{url}'\ndialect = '{dialect}'\ncollections = '{prefix}/{{collection}}'\n{tables}\n"
        );
        Setup::usual(&upstream, policy)
    }

    pub fn rule(&self, collection: &str, mongo: Value) -> Value {
        let predicate = format!("path-prefix('{}/{collection}')", self.prefix());
        json!({"acl": [{"_id": "own", "roles": ["user"], "predicate": predicate, "mongo": mongo}]})
    }

    /// Users have their own orders, without this field.
    pub fn hiding(&self, field: &str) -> Value {
        let own = json!({"owner": "@user._id"});
        self.rule("orders", json!({"readFilter": own, "writeFilter": own, "mergeRequest": own, "projectResponse": {field: 0}}))
    }

    /// Under the usual policy.
    pub fn probe(&self, more: &str, args: &[&str]) -> Probed {
        probe(&self.setup(more, self.hiding("pin")), args)
    }
}

impl Drop for App {
    fn drop(&mut self) {
        let _ = Database::drop(&self.database).run();
    }
}

pub struct Probed(Value);

#[track_caller]
pub fn probe(setup: &Setup, args: &[&str]) -> Probed {
    let outcome = setup.run(&[&["probe", "--json"], args].concat());
    assert!(
        !outcome.stdout.contains(PIN) && outcome.stderr.is_empty(),
        "{outcome:?}"
    );
    let probed = Probed(serde_json::from_str(&outcome.stdout).unwrap());
    assert_eq!(outcome.code, i32::from(!probed.at("problem").is_empty()));
    probed
}

impl Probed {
    fn each(&self, key: &str) -> impl Iterator<Item = &Value> {
        self.0["reports"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(move |it| it[key].as_array().unwrap())
    }

    /// Each finding of a level, with its help and its lines.
    pub fn at(&self, level: &str) -> Vec<String> {
        let text = |finding: &Value| {
            let lines = finding["lines"].as_array().unwrap().iter();
            let parts = [&finding["message"], &finding["help"]]
                .into_iter()
                .chain(lines);
            Vec::from_iter(parts.map(|it| it.as_str().unwrap())).join("\n")
        };
        self.each("findings")
            .filter(|it| it["level"] == level)
            .map(text)
            .collect()
    }

    #[track_caller]
    pub fn has(&self, level: &str, text: &str) -> &Self {
        assert!(
            self.at(level).iter().any(|it| it.contains(text)),
            "no {level} with {text:?} in {:#}",
            self.0
        );
        self
    }

    #[track_caller]
    pub fn passes(&self, checks: &[&str]) {
        let has_run = |check: &&str| self.each("passed").any(|it| it == check);
        assert!(
            self.at("problem").is_empty() && checks.iter().all(has_run),
            "{checks:?} in {:#}",
            self.0
        );
    }
}
