//! What the line of a write says that it did.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use crate::support::operator::{logged, metric, watch};
use crate::support::policies::{open, users_under};
use crate::support::proxy::Proxy;
use crate::support::shop::{self, ANNS, BOBS, admin, ann, order};
use crate::support::stack::{ANY_UPSTREAM, Caller, Stack, on_backend};
use crate::support::{
    Backend, Feed, Gateway, Kind, Recorder, Reply, Request, Response, Setup, eventually, oid,
    on_every_backend,
};

on_every_backend!(
    each_write_names_its_document_and_fields_and_no_value,
    shadow_mode_logs_what_was_written,
);
on_backend!(restheart, Restheart:
    a_form_names_its_fields,
    operators_name_the_fields_that_they_change,
    a_bulk_write_has_its_counts_and_the_ids_that_its_filter_names,
    an_upload_names_the_file_and_its_metadata,
    a_large_body_is_read_to_its_end_and_long_lists_are_cut,
);
on_backend!(feathers, Feathers: a_bulk_write_has_the_ids_that_its_answer_lists);
on_backend!(eve, Eve:
    a_write_by_a_lookup_field_has_the_documents_id,
    a_multipart_form_names_its_fields_and_files,
);

const VALUE: &str = "a-secret-value";

/// The response, and the member `write` of the request's line.
fn audited(gateway: &Gateway, request: Request<'_>) -> (Response, Value) {
    let id = fastrand::u64(..).to_string();
    let response = request.header("X-Request-Id", &id).send();
    (response, logged(gateway, &id)["write"].take())
}

/// Asserts a complete record of a write that succeeded.
#[track_caller]
fn assert_wrote((response, write): (Response, Value), operation: &str, ids: Value, fields: Value) {
    assert!(response.status < 300, "{response:?}");
    let found = [
        "operation",
        "ids",
        "fields",
        "upstream_status",
        "incomplete",
    ]
    .map(|it| &write[it]);
    let expected = json!([operation, ids, fields, response.status, null]);
    assert_eq!(json!(found), expected, "{write}");
}

/// Sorted, as in the log.
fn ids_with(stack: &Stack, item: &str) -> Value {
    let stored = stack
        .stored("orders")
        .into_iter()
        .filter(|it| it["item"] == item);
    let mut ids = Vec::from_iter(stored.map(|it| it["_id"].as_str().unwrap().to_owned()));
    assert!(!ids.is_empty());
    ids.sort();
    json!(ids)
}

fn each_write_names_its_document_and_fields_and_no_value(backend: Backend) {
    let stack = shop::open(backend);
    let log = &stack.gateway;
    for (caller, name, stamps) in [
        (admin(&stack), "a", &[][..]),
        (ann(&stack), "b", &["owner"]),
    ] {
        let fields = |sent: &[&str]| json!([sent, stamps].concat());
        let created = audited(
            log,
            caller.post("orders", json!({"item": name, "name": VALUE})),
        );
        assert_eq!(created.1["collection"], "orders");
        let ids = ids_with(&stack, name);
        assert_wrote(created, "insert", ids.clone(), fields(&["item", "name"]));

        let path = format!("orders/{}", ids[0].as_str().unwrap());
        let patched = audited(log, caller.patch(&path, json!({"name": VALUE})));
        assert_wrote(patched, "update", ids.clone(), fields(&["name"]));
        let put = audited(log, caller.put(&path, json!({"item": VALUE, "name": "x"})));
        let operation = put.1["operation"].as_str().unwrap().to_owned();
        assert!(
            operation == "replace" || stack.kind == Kind::Restify,
            "{operation}"
        );
        assert_wrote(put, &operation, ids.clone(), fields(&["item", "name"]));
        assert_wrote(audited(log, caller.delete(&path)), "delete", ids, json!([]));

        if !matches!(stack.kind, Kind::Express | Kind::FastApi) {
            let batch = json!([{"item": name}, {"item": name, "name": VALUE}]);
            let created = audited(log, caller.post("orders", batch));
            assert_eq!(created.1["counts"]["sent"], 2);
            assert_wrote(
                created,
                "insert",
                ids_with(&stack, name),
                fields(&["item", "name"]),
            );
        }
    }

    let (refused, write) = audited(log, ann(&stack).patch(&order(BOBS), json!({"item": VALUE})));
    assert_eq!((refused.status, &write["ids"]), (404, &json!([oid(BOBS)])));
    assert_eq!(write["fields"][0], "item");
    assert!(
        write["forwarded"] == false || write["upstream_status"] == 404,
        "{write}"
    );
    let stranger = stack.user("eve", &[]);
    let (_, write) = audited(log, stranger.patch(&order(ANNS), json!({"item": VALUE})));
    assert_eq!(
        json!([write["ids"], write["forwarded"], write["incomplete"]]),
        json!([[oid(ANNS)], false, {"fields": "unread"}])
    );
    assert_eq!(audited(log, ann(&stack).get(&order(ANNS))).1, Value::Null);
    assert!(!log.stdout().text().contains(VALUE));
}

fn shadow_mode_logs_what_was_written(backend: Backend) {
    let setup = Setup::usual(ANY_UPSTREAM, json!({"acl": []})).set("mode", "shadow");
    let stack = Stack::from_setup(backend, setup);
    let created = audited(
        &stack.gateway,
        ann(&stack).post("orders", json!({"item": "a"})),
    );
    assert_wrote(created, "insert", ids_with(&stack, "a"), json!(["item"]));
    assert!(
        stack
            .gateway
            .stdout()
            .text()
            .contains(r#""would":"forbidden""#)
    );
}

fn a_form_names_its_fields(backend: Backend) {
    let stack = shop::open(backend);
    for (caller, name, fields) in [
        (admin(&stack), "a", json!(["item", "name"])),
        (ann(&stack), "b", json!(["item", "name", "owner"])),
    ] {
        let form = [("item", name), ("name", VALUE)];
        let created = audited(&stack.gateway, caller.request("POST", "orders").form(&form));
        assert_wrote(created, "insert", ids_with(&stack, name), fields);
    }
    assert!(!stack.gateway.stdout().text().contains(VALUE));
}

fn a_multipart_form_names_its_fields_and_files(backend: Backend) {
    let stack = shop::open(backend);
    let request = admin(&stack).request("POST", "orders");
    let request = request.multipart(&[("item", "a")], &[("attachment", VALUE.as_bytes())]);
    let created = audited(&stack.gateway, request);
    assert_wrote(
        created,
        "insert",
        ids_with(&stack, "a"),
        json!(["attachment", "item"]),
    );
}

fn operators_name_the_fields_that_they_change(backend: Backend) {
    let stack = shop::open(backend);
    let update = json!({
        "$set": {"profile.city": VALUE}, "$inc": {"qty": 1}, "$rename": {"item": "name"},
        "$push": {"tags": {"$each": [VALUE]}},
    });
    // Another spelling of the id is found under the usual one too.
    let upper = "ABCDEF000000000000000001";
    stack.seed(
        "orders",
        json!([{"_id": upper.to_lowercase(), "item": "tea"}]),
    );
    assert_wrote(
        audited(
            &stack.gateway,
            admin(&stack).patch(&format!("orders/{upper}"), update),
        ),
        "update",
        json!([upper, upper.to_lowercase()]),
        json!(["item", "name", "profile.city", "qty", "tags"]),
    );
}

fn a_bulk_write_has_its_counts_and_the_ids_that_its_filter_names(backend: Backend) {
    let stack = shop::open(backend);
    let bulk = |caller: Caller<'_>, method, filter| {
        let request = caller.at(method, &stack.bulk_path("orders"));
        let request = match method {
            "PATCH" => request.json(json!({"status": "paid"})),
            _ => request,
        };
        audited(&stack.gateway, request.params(stack.filter(filter))).1
    };
    let write = bulk(ann(&stack), "PATCH", json!({"item": "tea"}));
    assert_eq!(
        json!([
            write["operation"],
            write["ids"],
            write["counts"]["modified"],
            write["incomplete"]
        ]),
        json!(["update_many", [], 2, {"ids": "unknown"}])
    );
    assert_eq!(write["fields"], json!(["owner", "status"]));
    let named = json!({"_id": {"$in": [{"$oid": oid(2)}, {"$oid": oid(9)}]}});
    let write = bulk(admin(&stack), "DELETE", named);
    assert_eq!(
        json!([
            write["ids"],
            write["counts"]["deleted"],
            write["incomplete"]
        ]),
        json!([[oid(2), oid(9)], 1, {"ids": "unconfirmed"}])
    );
}

fn a_bulk_write_has_the_ids_that_its_answer_lists(backend: Backend) {
    let stack = shop::open(backend);
    let request = admin(&stack).patch("orders", json!({"status": "paid"}));
    let patched = audited(
        &stack.gateway,
        request.params(stack.filter(json!({"item": "jam"}))),
    );
    assert_wrote(
        patched,
        "update_many",
        ids_with(&stack, "jam"),
        json!(["status"]),
    );
}

fn a_write_by_a_lookup_field_has_the_documents_id(backend: Backend) {
    let ids = backend.seed("cards", json!([{"pin": "1234", "name": "a"}]));
    let version = backend.direct.get(backend.path("cards/1234")).send();
    let setup = Setup::usual(ANY_UPSTREAM, json!({"acl": [open()]}));
    let stack = Stack::from_setup(backend, setup);
    let request = ann(&stack).at("PATCH", &stack.path("cards/1234"));
    let request = request.header("If-Match", version.header("etag").unwrap());
    let (response, write) = audited(&stack.gateway, request.json(json!({"name": "b"})));
    assert_eq!(response.status, 200);
    assert!(
        write["ids"].as_array().unwrap().contains(&json!(ids[0])),
        "{write}"
    );
}

fn an_upload_names_the_file_and_its_metadata(backend: Backend) {
    backend.direct.put("/scans.files").send().expect(201);
    let mut policy = users_under(json!({"mergeRequest": {"owner": "@user._id"}}));
    let mut all = open();
    (all["roles"], all["priority"], all["_id"]) = (json!(["admin"]), json!(0), json!("all"));
    policy["acl"].as_array_mut().unwrap().push(all);
    let stack = Stack::at_root(backend, policy);
    let metadata = json!({"title": VALUE}).to_string();
    for (caller, fields) in [
        (admin(&stack), json!(["file", "metadata.title"])),
        (
            ann(&stack),
            json!(["file", "metadata.owner", "metadata.title"]),
        ),
    ] {
        let request = caller.request("POST", "scans.files");
        let request = request.multipart(&[("metadata", &metadata)], &[("file", &[b'-'; 300_000])]);
        let created = audited(&stack.gateway, request);
        let id = stack.created_id(&created.0);
        assert_wrote(created, "insert", json!([id]), fields);
    }
}

fn a_large_body_is_read_to_its_end_and_long_lists_are_cut(backend: Backend) {
    let stack = shop::open(backend);
    let padded = json!({"name": "x".repeat(2_000_000), "status": "paid"});
    let patched = audited(&stack.gateway, admin(&stack).patch(&order(ANNS), padded));
    assert_wrote(
        patched,
        "update",
        json!([oid(ANNS)]),
        json!(["name", "status"]),
    );

    let batch = Value::from_iter((0..1100).map(|n| json!({format!("f{n}"): 1})));
    let (_, write) = audited(&stack.gateway, admin(&stack).post("orders", batch));
    let lengths = ["ids", "fields"].map(|it| write[it].as_array().unwrap().len());
    assert_eq!(
        json!([lengths, write["counts"]["inserted"], write["incomplete"]]),
        json!([[1000, 1000], 1100, {"ids": "cut", "fields": "cut"}])
    );
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn bodies_pass_byte_for_byte_whether_or_not_they_can_be_read() {
    let answer = gzip(r#"{ "_id" : "new", "item": {"_id": "inner"} }"#);
    let reply = answer.clone();
    let upstream = Recorder::start(move |_| {
        (Reply::new(201).header("Content-Encoding", "gzip")).body(reply.clone())
    });
    let proxy = Proxy::before(upstream, "feathers", [open()]);
    let (json, form) = ("application/json", "application/x-www-form-urlencoded");
    let unreadable = json!({"fields": "unreadable"});
    let text = format!(r#"{{ "item" : "{VALUE}=1" }}"#);
    for (kind, coding, body, fields, incomplete) in [
        (json, "gzip", gzip(&text), json!(["item"]), &Value::Null),
        (json, "zstd", text.clone().into(), json!([]), &unreadable),
        (
            form,
            "identity",
            text.clone().into(),
            json!([]),
            &unreadable,
        ),
        (
            json,
            "identity",
            r#"{"item": 1, "qty"#.into(),
            json!(["item"]),
            &unreadable,
        ),
    ] {
        let request = proxy.post("/orders").header("Content-Type", kind);
        let request = request
            .header("Content-Encoding", coding)
            .body(body.clone());
        let (response, write) = audited(&proxy, request);
        assert_eq!((response.status, &response.bytes), (201, &answer));
        assert_eq!(proxy.upstream.requests().pop().unwrap().body, body);
        assert_eq!(
            json!([write["ids"], write["fields"], write["incomplete"]]),
            json!([["new"], fields, incomplete])
        );
    }
}

#[test]
fn the_new_id_is_logged_though_the_client_leaves_before_the_answer_or_during_it() {
    for reads_head in [false, true] {
        let (feed, (release, released)) = (Feed::default(), std::sync::mpsc::channel::<()>());
        let (chunks, released) = (feed.clone(), std::sync::Mutex::new(released));
        let upstream = Recorder::start(move |_| {
            released.lock().unwrap().recv().ok();
            Reply::new(201).chunks(&chunks)
        });
        let proxy = Proxy::adjusted(upstream, "feathers", [open()], watch);
        let request = proxy.post("/orders").header("X-Request-Id", "gone");
        let mut connection = request.json(json!({"item": VALUE})).open();
        proxy.upstream.wait_for(1);
        feed.send(r#"{"item": 1, "#);
        if reads_head {
            release.send(()).unwrap();
            connection.head();
        }
        drop(connection);
        eventually(|| metric(&proxy, "connections") == 0);
        drop(release);
        feed.send(r#""_id": "new"}"#);
        feed.end();
        let line = logged(&proxy, "gone");
        let outcome = if reads_head { "allowed" } else { "client_left" };
        assert_eq!(line["outcome"], outcome);
        let expected = json!({
            "operation": "insert", "collection": "orders", "ids": ["new"], "fields": ["item"],
            "forwarded": true, "upstream_status": 201,
        });
        assert_eq!(line["write"], expected);
    }
}
