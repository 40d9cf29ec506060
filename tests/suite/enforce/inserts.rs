//! Every check of an insert sees the values in its body, however the JSON is spaced.

use serde_json::{Value, json};

use crate::support::ann;
use crate::support::policies::rule;
use crate::support::{Recorder, Setup};

/// One collection for each way in which a create can be restricted.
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

#[test]
fn an_insert_is_checked_by_its_values_and_forwarded_whole() {
    let owner = json!({"owner": "ann"});
    // For each collection: a body that passes, what is stamped on it, and a body that is refused.
    let cases = json!([
        [{"a": {"c": 1}, "qty": 2}, owner, {"a": 1, "c": 1}],
        [{"a": {"b": 1}, "c": [2]}, {}, {"a": {"c": 1}}],
        [{"a": {"c": 1}}, owner, {"a": {"b": 1}}],
        [{"qty": 2}, owner, {"qty": 1}],
        [{"a": {"c": 1}}, {"a": {"c": 1, "b": "ann"}}, {"a": [1]}],
        [{"a": "x", "b": [1]}, {"owner": "x"}, {"a": "x", "owner": "y"}],
        [{"a": {"b": 1}, "qty": 2}, {}, {"a": {"c": 1}}],
        [{"a": {"b": "bob"}, "qty": 2}, {}, {"a": {"b": "ann"}, "qty": 2}],
        [{"a": 1, "owner": "ann"}, {}, {"a": 1, "owner": "bob"}],
        [{"b": "bob", "c": 1}, {}, {"b": "ann", "c": 1}],
    ]);
    let ann = ann();
    for dialect in ["restheart", "eve", "restify"] {
        let upstream = Recorder::answering("{}");
        let gateway = Setup::usual(&upstream.upstream(dialect), policy()).start();
        for (collection, case) in cases.as_array().unwrap().iter().enumerate() {
            let mut expected = case[0].as_object().unwrap().clone();
            expected.extend(case[1].as_object().unwrap().clone());
            for colon in [":", ": "] {
                let status = |body: &Value| {
                    let request = gateway.post(format!("/c{collection}")).bearer(&ann);
                    let body = body.to_string().replace(':', colon);
                    request.json(body.as_str()).send().status
                };
                assert_eq!(status(&case[0]), 200, "{case} on {dialect}");
                assert_eq!(status(&case[2]), 403, "{case} on {dialect}");
                let last = upstream.requests().pop().unwrap().body;
                assert_eq!(last, json!(expected).to_string().into_bytes(), "{dialect}");
            }
        }
    }
}
