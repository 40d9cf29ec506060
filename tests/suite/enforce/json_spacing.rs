//! The compact values of an insert are forwarded as text, unless a check looks into them. A space
//! after each colon makes the gateway parse them all, which must change nothing.

use fastrand::Rng;
use serde_json::{Map, Value, json};

use crate::support::proxy::{ann, rule};
use crate::support::{Recorder, Setup};

const KEYS: [&str; 5] = ["owner", "a", "b", "c", "qty"];
const ODD_KEYS: [&str; 7] = [
    "a.b",
    "$set",
    "$currentDate",
    "_etag",
    "_id",
    "0",
    "__proto__",
];

/// One collection for each way in which a create can be limited.
fn policy() -> Value {
    let acl = |name: &str, test: &str, mongo| rule(&format!("path('/{name}') and {test}"), mongo);
    let may = |name: &str, fields: Value, conditions: Value| json!({"role_Id": "user", "collection": name, "action": "create", "fields": fields, "conditions": conditions});
    let write = |path: &str, allow: bool, filter: Value| json!({"path": format!("/models/{path}"), "action": "write", "allow": allow, "filter": filter});
    let stamp = json!({"mergeRequest": {"owner": "@user._id"}});
    json!({
        "acl": [
            acl("c0", "bson-request-whitelist(a, b, owner, qty)", stamp.clone()),
            acl("c1", "bson-request-whitelist(a.b, b, c, qty)", json!({})),
            acl("c2", "bson-request-blacklist(a.b)", stamp.clone()),
            acl("c3", "not bson-request-prop-equals(key=qty, value=1)", stamp),
            acl("c4", "true", json!({"mergeRequest": {"a.b": "@user._id"}})),
            acl("c5", "bson-request-whitelist(a, b, c, qty)", json!({"mergeRequest": {"owner": "@request.body.a"}})),
        ],
        "permissions": [
            may("c6", json!(["a.b", "b", "c", "qty"]), Value::Null),
            may("c7", Value::Null, json!({"qty": {"$ne": 1}, "a.b": {"$ne": "ann"}})),
            may("c8", json!(["a", "owner"]), json!({"owner": "$CURRENT_USER"})),
            may("c8", json!(["b", "c", "qty"]), Value::Null),
        ],
        "roles": [{"_id": "user", "permissions": [
            {"path": "/routes/c9", "action": "post", "allow": true},
            write("c9/*", true, Value::Null),
            write("c9/a.b", false, Value::Null),
            write("c9/*", false, json!({"qty": 1})),
            write("c9/c", false, json!({"b": "ann"})),
        ]}],
    })
}

fn object(random: &mut Rng, depth: usize) -> Value {
    let members = (0..random.usize(1..4)).map(|_| {
        let key = match random.u8(..25) {
            0 => random.choice(ODD_KEYS),
            _ => random.choice(KEYS),
        };
        let value = match random.u8(..8) {
            0 | 1 if depth > 0 => object(random, depth - 1),
            2 if depth > 0 => json!([object(random, depth - 1)]),
            3 => json!("ann"),
            4 => random
                .choice([json!(null), json!({}), json!({"$date": 5})])
                .unwrap(),
            _ => random.u8(..3).into(),
        };
        (key.unwrap().to_owned(), value)
    });
    Map::from_iter(members).into()
}

#[test]
fn an_insert_is_decided_and_forwarded_alike_whether_or_not_its_values_are_parsed() {
    let (random, ann) = (&mut Rng::with_seed(8), ann());
    for dialect in ["restheart", "eve", "restify"] {
        let upstream = Recorder::answering("{}");
        let gateway = Setup::usual(&upstream.upstream(dialect), policy()).start();
        for collection in 0..10 {
            let outcome = |body: &str| {
                let request = gateway.post(format!("/c{collection}")).bearer(&ann);
                let response = request.json(body).send();
                match response.status {
                    200 => Ok(String::from_utf8(upstream.requests().pop().unwrap().body)),
                    status => Err((status, response.json()["error"]["message"].clone())),
                }
            };
            let mut allowed = 0;
            for _ in 0..40 {
                let body = object(random, 2).to_string();
                let compact = outcome(&body);
                let spaced = outcome(&body.replace(':', ": "));
                assert_eq!(compact, spaced, "{body} to c{collection} on {dialect}");
                allowed += usize::from(compact.is_ok());
            }
            assert!((1..40).contains(&allowed), "c{collection}: {allowed}");
        }
    }
}
