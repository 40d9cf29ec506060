//! Files in a GridFS bucket.

use serde_json::{Value, json};

use crate::support::policies::public;
use crate::support::proxy::Proxy;
use crate::support::refusal::unenforceable;
use crate::support::shop::ann;
use crate::support::stack::{Stack, on_backend};
use crate::support::{Backend, Recorder, Reply};

on_backend!(restheart, Restheart:
    a_file_is_stamped_and_served_only_to_its_owner,
    a_masked_file_lists_but_does_not_download,
    a_write_to_a_file_keeps_its_stamp_and_what_is_hidden,
    a_strangers_file_is_as_a_missing_one_to_a_write,
);

fn a_file_is_stamped_and_served_only_to_its_owner(backend: Backend) {
    let stack = bucket(backend, Value::Null);
    let bob = stack.user("bob", &["user"]);
    assert_eq!(
        ann(&stack).read("scans.files/f")["metadata"]["owner"],
        "ann"
    );
    assert_eq!(
        ann(&stack)
            .get("scans.files/f/binary")
            .send()
            .expect(200)
            .text(),
        "abc"
    );
    assert_eq!(
        (ann(&stack).count("scans.files"), bob.count("scans.files")),
        (1, 0)
    );
    for below in ["", "/binary", "/BINARY/"] {
        stack.cannot_tell(
            bob.get(&format!("scans.files/f{below}")),
            bob.get(&format!("scans.files/g{below}")),
        );
    }
    stack.cannot_tell(bob.delete("scans.files/f"), bob.delete("scans.files/g"));
    let hal = ann(&stack)
        .get("scans.files?rep=hal")
        .send()
        .expect(200)
        .json();
    assert_eq!(hal["_embedded"]["rh:file"][0]["_id"], "f");
    let replace = bob
        .request("PUT", "scans.files/f")
        .multipart(&[], &[("file", b"xyz")]);
    stack.unchanged_by(replace).expect(404);
    ann(&stack).delete("scans.files/f").send().expect(204);
    assert_eq!(ann(&stack).count("scans.files"), 0);
}

fn a_masked_file_lists_but_does_not_download(backend: Backend) {
    let stack = bucket(backend, json!({"metadata.pin": 0}));
    assert_eq!(
        ann(&stack).list("scans.files")[0]["metadata"].get("pin"),
        None
    );
    stack.refuses(
        ann(&stack).get("scans.files/f/binary"),
        unenforceable("a file's contents cannot be masked"),
    );
}

fn a_write_to_a_file_keeps_its_stamp_and_what_is_hidden(backend: Backend) {
    let stack = bucket(backend, json!({"metadata.pin": 0}));
    let metadata = || {
        let stored = stack.direct.get("/scans.files/f").send().json();
        ["owner", "pin", "kind"].map(|name| stored["metadata"][name].clone())
    };
    let claim = |kind| json!({"owner": "bob", "kind": kind});
    let put = |metadata: Value| {
        let request = ann(&stack).request("PUT", "scans.files/f");
        request.multipart(&[("metadata", &metadata.to_string())], &[("file", b"xyz")])
    };
    for (kind, request) in [
        ("a", ann(&stack).patch("scans.files/f", claim("a"))),
        (
            "b",
            ann(&stack).patch("scans.files/f", json!({"metadata": claim("b")})),
        ),
        (
            "c",
            ann(&stack).put("scans.files/f", json!({"metadata": claim("c")})),
        ),
        ("d", put(claim("d"))),
    ] {
        request.send().expect(200);
        assert_eq!(metadata(), ["ann", "1", kind]);
    }
    assert_eq!(
        stack.direct.get("/scans.files/f/binary").send().text(),
        "xyz"
    );

    let rename = json!({"$rename": {"metadata.pin": "metadata.kind"}});
    let response = stack.unchanged_by(ann(&stack).patch("scans.files/f", rename));
    assert!(matches!(response.status, 400 | 403), "{response:?}");
    assert_eq!(metadata(), ["ann", "1", "d"]);
}

fn a_strangers_file_is_as_a_missing_one_to_a_write(backend: Backend) {
    let stack = bucket(backend, Value::Null);
    let bob = stack.user("bob", &["user"]);
    for method in ["PUT", "PATCH"] {
        let [hidden, missing] = ["f", "g"].map(|id| {
            let request = bob.request(method, &format!("scans.files/{id}"));
            request.json(json!({"metadata": {"kind": "memo"}}))
        });
        stack.cannot_tell(hidden, missing);
    }
    let stored = stack.direct.get("/scans.files/f").send().json();
    assert_eq!(stored["metadata"].get("kind"), None);
}

/// A bucket in which Ann has uploaded the file `f`, claiming that it is Bob's.
fn bucket(backend: Backend, mask: Value) -> Stack {
    backend.direct.put("/scans.files").send().expect(201);
    let own = json!({"metadata.owner": "@user._id"});
    let mongo = json!({"readFilter": own, "writeFilter": own, "mergeRequest": {"owner": "@user._id"}, "projectResponse": mask});
    let acl =
        json!([{"roles": ["user"], "predicate": "path-prefix('/scans.files')", "mongo": mongo}]);
    let stack = Stack::new(backend, json!({"acl": acl}));
    let metadata = [("metadata", r#"{"_id": "f", "owner": "bob", "pin": "1"}"#)];
    let upload = ann(&stack)
        .request("POST", "scans.files")
        .multipart(&metadata, &[("file", b"abc")]);
    assert_eq!(stack.created_id(&upload.send()), "f");
    stack
}

#[test]
fn the_contents_of_a_file_that_was_replaced_since_its_check_are_not_served() {
    let upstream = Recorder::start(|request| match request.path() {
        "/scans.files/f" => {
            Reply::json(200, json!({"_id": "f", "metadata": {"owner": "ann"}})).header("ETag", "1")
        }
        _ => Reply::new(200).header("ETag", "2").body("secret"),
    });
    let own = public(json!({"readFilter": {"metadata.owner": "ann"}}));
    let proxy = Proxy::before(upstream, "restheart", [own]);
    let response = proxy.get("/scans.files/f/binary").send().expect(409);
    assert_eq!(response.header("etag"), None);
}
