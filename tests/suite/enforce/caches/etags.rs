//! A 304 confirms only the view that the caller would get now, and `If-Match` still guards a write.

use serde_json::{Value, json};

use super::item;
use crate::support::ann;
use crate::support::policies::rule;
use crate::support::proxy::Proxy;
use crate::support::{Backend, Gateway, Kind, Recorder, Reply, oid, on_every_backend};

on_every_backend!(a_304_confirms_only_the_same_view,);

fn hiding(backend: &Backend, fields: Value) -> Gateway {
    let mongo = json!({"projectResponse": fields});
    Gateway::with_policy(&backend.upstream(), json!({"acl": [rule("true", mongo)]}))
}

fn seed(backend: &Backend) -> String {
    let order = json!({"_id": oid(1), "item": "tea", "qty": 1, "pin": "1234"});
    backend.seed("orders", json!([order]));
    backend.item_path("orders", &oid(1))
}

/// The caller and the token stay the same, and only the policy differs.
fn a_304_confirms_only_the_same_view(backend: Backend) {
    let path = seed(&backend);
    let masks = [json!(null), json!({"pin": 0}), json!({"qty": 0})];
    let gateways = masks.map(|mask| hiding(&backend, mask));
    for (first, before) in gateways.iter().enumerate() {
        let copy = before.get(&path).bearer(&ann()).send().expect(200);
        let Some(etag) = copy.header("etag") else {
            let is_unversioned = backend.kind == Kind::Restify || backend.kind.is_described();
            assert!(is_unversioned && (first > 0 || backend.kind.is_described()));
            continue;
        };
        for (second, after) in gateways.iter().enumerate() {
            let again = after.get(&path).bearer(&ann());
            let status = if first == second { 304 } else { 200 };
            again.header("If-None-Match", etag).send().expect(status);
        }
    }
    let by_date = gateways[1].get(&path).bearer(&ann());
    let by_date = by_date.header("If-Modified-Since", "Fri, 01 Jan 2100 00:00:00 GMT");
    assert_eq!(by_date.send().expect(200).json().get("pin"), None);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_masked_etag_guards_a_write_with_or_without_the_mask() {
    for kind in [Kind::Eve, Kind::Restheart] {
        let backend = Backend::fresh(kind);
        let path = seed(&backend);
        let [masked, open] = [json!({"pin": 0}), json!(null)].map(|mask| hiding(&backend, mask));
        for (qty, writer) in [(2, &masked), (3, &open)] {
            let read = masked.get(&path).bearer(&ann()).send().expect(200);
            let patch = writer.patch(&path).bearer(&ann());
            let patch = patch.header("If-Match", read.header("etag").unwrap());
            patch.clone().json(json!({"qty": qty})).send().expect(200);
            patch.json(json!({"qty": 9})).send().expect(412);
            assert_eq!(backend.stored_one("orders", &oid(1)).unwrap()["qty"], qty);
        }
    }
}

#[test]
fn a_body_that_streams_keeps_its_etag_for_writes_and_is_never_confirmed() {
    let large = json!({"pin": 1, "notes": vec!["x".repeat(1000); 1000]}).to_string();
    let upstream = Recorder::start(move |_| Reply::json(200, &large).header("ETag", "\"7\""));
    let masked = rule("true", json!({"projectResponse": {"pin": 0}}));
    let proxy = Proxy::before(upstream, "http", [masked]);
    let get = proxy.get(item("orders")).bearer(&ann());
    let read = get.clone().send().expect(200);
    let etag = read.header("etag").unwrap();
    for known in [etag, "\"7\""] {
        get.clone()
            .header("If-None-Match", known)
            .send()
            .expect(200);
    }
    let delete = proxy.delete(item("orders")).bearer(&ann());
    let seen = proxy.passes(delete.header("If-Match", &format!("\"6-view-x\", {etag}")));
    assert_eq!(seen.header("if-match"), Some("\"6-view-x\", \"7\""));
}
