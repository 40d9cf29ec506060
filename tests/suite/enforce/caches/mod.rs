//! No cache serves one caller's view to another.

mod chromium;
mod etags;
mod headers;
mod nginx;

use serde_json::{Value, json};

use crate::support::{Backend, Gateway, Kind, Setup, oid, plain, user};

/// A gateway before an Eve that sends this `Cache-Control`. Only `news` is open without a token.
struct Shop {
    gateway: Gateway,
    eve: Backend,
}

/// Whoever may read Ann's order, and whether they see its `pin`.
const READERS: [(&str, &str, bool); 4] = [
    ("root", "admin", true),
    ("ann", "user", false),
    ("ann", "owner", true),
    ("cat", "clerk", false),
];

impl Shop {
    fn open(cache_control: &str) -> Self {
        let text = json!({"type": "string"});
        let resource = json!({"schema": {"owner": text, "item": text, "pin": text}});
        let eve = Backend::app(
            Kind::Eve,
            json!({
                "CACHE_CONTROL": cache_control, "CACHE_EXPIRES": 20,
                "DOMAIN": {"orders": resource, "news": resource},
            }),
        );
        let mut stored = view(true);
        stored["_id"] = json!({"$oid": oid(1)});
        for collection in ["orders", "news"] {
            eve.seed(collection, json!([stored]));
        }
        let own = json!({"owner": "@user._id"});
        let rule = |role, path, mongo| json!({"roles": [role], "predicate": format!("path-prefix('{path}')"), "mongo": mongo});
        let acl = [
            rule("admin", "/", json!({})),
            rule(
                "user",
                "/",
                json!({"readFilter": own, "projectResponse": {"pin": 0}}),
            ),
            rule("owner", "/", json!({"readFilter": own})),
            rule("clerk", "/", json!({"projectResponse": {"pin": 0}})),
            rule("$unauthenticated", "/news", json!({})),
        ];
        let setup = Setup::usual(&eve.upstream(), json!({"acl": acl}));
        Self {
            gateway: setup.set("issuer.cookie", "session").start(),
            eve,
        }
    }
}

fn item(collection: &str) -> String {
    format!("/{collection}/{}", oid(1))
}

fn view(with_pin: bool) -> Value {
    let mut order = json!({"_id": oid(1), "owner": "ann", "item": "tea"});
    if with_pin {
        order["pin"] = "1234".into();
    }
    order
}

/// Reads in every order of two callers, through a cache. `read` takes a path and a token.
fn each_gets_their_own_view(mut read: impl FnMut(&str, Option<&str>) -> (u16, Value)) {
    let readers = READERS.map(|(id, role, sees_pin)| (Some(user(id, &[role])), 200, sees_pin));
    let others = [
        (Some(user("bob", &["user"])), 404, false),
        (None, 401, false),
    ];
    let callers: Vec<_> = readers.iter().chain(&others).enumerate().collect();
    for first in &callers {
        for second in &callers {
            // A URL of its own, so that each pair starts with an empty cache.
            let path = format!("{}?_={}{}", item("orders"), first.0, second.0);
            for (_, (token, status, sees_pin)) in [first, second] {
                let (found, body) = read(&path, token.as_deref());
                assert_eq!(found, *status, "{path}: {body}");
                if found == 200 {
                    assert_eq!(plain(&body), view(*sees_pin), "{path}");
                }
            }
        }
    }
}
