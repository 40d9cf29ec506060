//! Configurations and requests, and their generators.

use std::fmt;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::support::{Recorder, Setup, token};

type Header = (&'static str, &'static str);

pub const JSON: Header = ("Content-Type", "application/json");
const FORM: Header = ("Content-Type", "application/x-www-form-urlencoded");
pub const UPGRADE: &[Header] = &[("Connection", "Upgrade"), ("Upgrade", "websocket")];
pub const PREFLIGHT: &[Header] = &[
    ("Origin", "https://app.example"),
    ("Access-Control-Request-Method", "PATCH"),
];

pub struct Settings {
    pub dialect: &'static str,
    /// Every request comes from 127.0.0.1.
    pub trusted_proxies: &'static [&'static str],
    pub cors: bool,
    pub policy: Value,
}

const CLAUSES: &[&str] = &[
    "path-prefix('/orders')",
    "path-template('/orders/{id}')",
    "method(GET)",
    "method(POST, PATCH, PUT)",
    "equals(%{i,X-Forwarded-Proto}, 'https')",
    "equals(%{i,X-Forwarded-Host}, 'public.example')",
    "equals(%{i,X-Forwarded-Port}, '443')",
    "equals(%{i,X-Forwarded-For}, '203.0.113.7')",
    "exists(%{i,X-Forwarded-Port})",
    "exists(%{i,X-HTTP-Method-Override})",
    "exists(%{i,X-Docgate-User})",
    "exists(%{i,Upgrade})",
    "equals(%a, '203.0.113.7')",
    "equals(%a, '127.0.0.1')",
    "regex(pattern='^10[.]', value=%a)",
    "equals(%{q,page}, '1')",
    "qparams-contain(filter)",
    "bson-request-whitelist(item)",
    "bson-request-contains(owner)",
    "equals(@request.body.item, 'tea')",
    "equals(@user.team, 'red')",
];

impl Settings {
    pub fn generate(random: &mut Rng) -> Self {
        let acl = Vec::from_iter((0..random.usize(3..6)).map(|number| rule(random, number)));
        let permission = |action| json!({"role_Id": "clerk", "collection": "orders", "action": action, "fields": ["_id", "item"]});
        let deny = json!({"path": "/routes/orders/1", "action": "delete", "allow": false});
        let proxies: [&[_]; 4] = [
            &[],
            &["10.0.0.0/8"],
            &["127.0.0.1"],
            &["127.0.0.1", "10.0.0.0/8"],
        ];
        Self {
            dialect: pick(random, &["restheart", "restheart", "restheart", "http"]),
            trusted_proxies: proxies[pick(random, &[0, 1, 2, 2, 3, 3])],
            cors: random.bool(),
            policy: json!({
                "acl": acl,
                "roles": [{"_id": "clerk", "permissions": [deny]}],
                "permissions": [permission("read"), permission(pick(random, &["create", "update"]))],
            }),
        }
    }

    pub(super) fn setup(&self, upstream: &Recorder) -> Setup {
        let setup = Setup::usual(&upstream.upstream(self.dialect), self.policy.clone())
            .set("trusted_proxies", self.trusted_proxies.to_vec())
            .set("workers", 1);
        match self.cors {
            true => setup.set("cors.origins", vec![PREFLIGHT[0].1]),
            false => setup,
        }
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let settings = (self.dialect, self.trusted_proxies, self.cors);
        write!(f, "{settings:?} {}", self.policy)
    }
}

fn rule(random: &mut Rng, number: usize) -> Value {
    let mut clause = || [pick(random, &["", "", "not "]), pick(random, CLAUSES)].concat();
    let (a, b) = (clause(), clause());
    let predicates = [&a, &format!("{a} or {b}"), &format!("{a} and {b}")];
    let own = json!({"owner": "@user._id"});
    let restrictions = [
        ("readFilter", own.clone()),
        ("writeFilter", own.clone()),
        ("mergeRequest", json!({"by": "gateway"})),
        ("projectResponse", json!({"secret": 0})),
    ];
    let mongo = Value::from_iter(restrictions.into_iter().filter(|_| random.u8(..3) == 0));
    let roles: [&[_]; 3] = [
        &["user"],
        &["$unauthenticated"],
        &["user", "$unauthenticated"],
    ];
    json!({
        "_id": format!("rule-{number}"), "priority": number, "roles": roles[pick(random, &[0, 0, 1, 2, 2])],
        "predicate": pick(random, &predicates), "mongo": mongo,
    })
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sender {
    Anonymous,
    BadToken,
    /// An id and a role.
    User(&'static str, &'static str),
}

impl Sender {
    pub fn claims(self) -> Option<Value> {
        let Self::User(id, role) = self else {
            return None;
        };
        let team = if id == "ann" { "red" } else { "blue" };
        Some(json!({"sub": id, "roles": [role], "team": team}))
    }

    pub fn token(self) -> Option<String> {
        (self.claims().map(token)).or((self == Self::BadToken).then(|| "junk".into()))
    }
}

#[derive(Clone, Debug)]
pub struct Case {
    pub caller: Sender,
    pub method: &'static str,
    pub target: String,
    pub headers: Vec<Header>,
    pub body: &'static str,
    /// Whether `explain` is told what is stored.
    pub tells_stored: bool,
}

/// Each header that a request may have, and its values.
const HEADERS: &[(&str, &[&str])] = &[
    (
        "X-Forwarded-For",
        &[
            "203.0.113.7",
            "203.0.113.7, 10.0.0.5",
            "198.51.100.1, 203.0.113.7:4711",
            "junk, 203.0.113.7",
            "10.0.0.5",
            "[2001:db8::1]",
            "junk",
        ],
    ),
    (
        "X-Forwarded-Proto",
        &["https", "HTTPS", "http, https", "http", "gopher"],
    ),
    (
        "X-Forwarded-Host",
        &["public.example", "a.example, public.example", "b.example"],
    ),
    ("X-Forwarded-Port", &["443", "443", "8443", "99999"]),
];
const RARE_HEADERS: &[Header] = &[
    ("X-HTTP-Method-Override", "DELETE"),
    ("X-Docgate-User", "root"),
];
const QUERIES: &[&str] = &[
    "?page=1",
    "?page=2",
    "?filter=%7B%22item%22:%22tea%22%7D",
    "?filter=%7B%22secret%22:1%7D",
    "?filter=%7B",
    "?sort=secret",
    "?lang=en",
    "?_method=DELETE",
];
const BODIES: &[(Header, &str)] = &[
    (JSON, r#"{"item":"tea"}"#),
    (JSON, r#"{"item":"tea"}"#),
    (JSON, r#"{"item":"jam","owner":"bob"}"#),
    (JSON, r#"{"secret":2}"#),
    (JSON, r#"{"item":"tea","_method":"DELETE"}"#),
    (JSON, r#"{"item":"#),
    (FORM, "item=tea"),
    (FORM, "item=tea&_method=DELETE"),
    (("Content-Type", "text/plain"), "tea"),
];

impl Case {
    pub fn new(method: &'static str, target: &str) -> Self {
        Self {
            caller: Sender::Anonymous,
            method,
            target: target.into(),
            headers: vec![("Host", "gateway.example")],
            body: "",
            tells_stored: true,
        }
    }

    pub fn with(mut self, headers: &[Header]) -> Self {
        self.headers.extend(headers);
        self
    }

    pub fn generate(random: &mut Rng) -> Self {
        let (method, path) = match random.u8(..20) {
            0..6 => ("GET", "/orders"),
            6..8 => ("GET", "/orders/1"),
            8..12 => ("POST", "/orders"),
            12..15 => (pick(random, &["PATCH", "PATCH", "PUT"]), "/orders/1"),
            15 => ("DELETE", "/orders/1"),
            16..19 => ("OPTIONS", "/orders"),
            _ => (pick(random, &["GET", "OPTIONS"]), "/orders/../1"),
        };
        let mut case = Self::new(method, path);
        case.tells_stored = random.bool();
        case.caller = match random.u8(..16) {
            0..4 => Sender::Anonymous,
            4 => Sender::BadToken,
            5..11 => Sender::User("ann", "user"),
            11..14 => Sender::User("bob", "user"),
            _ => Sender::User("cat", "clerk"),
        };
        if random.u8(..4) == 0 {
            case.target += pick(random, QUERIES);
        }
        for (name, values) in HEADERS {
            if random.bool() {
                case.headers.push((name, pick(random, values)));
            }
        }
        (case.headers).extend(RARE_HEADERS.iter().filter(|_| random.u8(..8) == 0));

        let upgrades = method == "GET" && random.u8(..3) == 0;
        if upgrades {
            case.headers.extend(UPGRADE);
        }
        if method == "OPTIONS" {
            let foreign = [("Origin", "https://other.example"), PREFLIGHT[1]];
            let choices = [PREFLIGHT, PREFLIGHT, &foreign, &PREFLIGHT[..1]];
            case.headers.extend(pick(random, &choices));
        }
        if (method.starts_with('P') && random.u8(..10) > 0) || (upgrades && random.bool()) {
            let (content_type, body) = pick(random, BODIES);
            case.headers.push(content_type);
            case.body = body;
        }
        case
    }
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}
