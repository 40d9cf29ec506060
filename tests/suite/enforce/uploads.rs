//! Files that are larger than the gateway may hold.

use serde_json::{Value, json};

use crate::support::policies::users_under;
use crate::support::shop::ann;
use crate::support::stack::{Stack, on_backend};
use crate::support::{Backend, Kind, Request};

on_backend!(restheart, Restheart:
    a_large_file_is_stamped_and_stored_whole,
    a_part_after_a_large_file_fails_the_upload,
);

/// Over the default `limits.body_bytes`.
const SIZE: usize = 20_000_000;

fn contents() -> Vec<u8> {
    let mut contents = b"\r\n--docgate-test-boundar\r\n0123456789".repeat(SIZE / 36 + 1);
    contents.truncate(SIZE);
    contents
}

fn owned(backend: Backend, field: &str) -> Stack {
    let own = json!({field: "@user._id"});
    let mongo =
        json!({"readFilter": own, "writeFilter": own, "mergeRequest": {"owner": "@user._id"}});
    Stack::at_root(backend, users_under(mongo))
}

fn bucket(backend: Backend) -> Stack {
    backend.direct.put("/scans.files").send().expect(201);
    owned(backend, "metadata.owner")
}

/// A large file, and then a text part.
fn late_part<'a>(request: Request<'a>, file: &str, name: &str, text: &str) -> Request<'a> {
    let start = |name| format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"");
    let head = format!("{}; filename=\"a\"\r\n\r\n", start(file));
    let tail = format!("\r\n{}\r\n\r\n{text}\r\n--b--\r\n", start(name));
    let request = request.header("Content-Type", "multipart/form-data; boundary=b");
    request.body([head.into_bytes(), contents(), tail.into_bytes()].concat())
}

fn a_large_file_is_stamped_and_stored_whole(backend: Backend) {
    let (stack, contents) = (bucket(backend), contents());
    let metadata = [("metadata", r#"{"_id": "f", "owner": "bob"}"#)];
    let upload = ann(&stack).request("POST", "scans.files");
    upload
        .multipart(&metadata, &[("file", &contents)])
        .send()
        .expect(201);
    assert_eq!(
        ann(&stack).read("scans.files/f")["metadata"]["owner"],
        "ann"
    );
    let download = ann(&stack).get("scans.files/f/binary").send();
    assert!(download.bytes == contents);
}

fn a_part_after_a_large_file_fails_the_upload(backend: Backend) {
    let stack = bucket(backend);
    let upload = ann(&stack).request("POST", "scans.files");
    let response = late_part(upload, "file", "metadata", r#"{"owner": "bob"}"#).send();
    assert!(response.expect(413).text().contains("send that file last"));
    assert_eq!(stack.stored("scans.files"), [Value::Null; 0]);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn eve_stores_a_large_file_under_the_stamp_and_takes_no_part_after_it() {
    let schema = json!({"owner": {"type": "string"}, "scan": {"type": "media"}});
    let settings =
        json!({"RETURN_MEDIA_AS_BASE64_STRING": false, "DOMAIN": {"items": {"schema": schema}}});
    let stack = owned(Backend::app(Kind::Eve, settings), "owner");
    let upload = || ann(&stack).request("POST", "items");

    let response = late_part(upload(), "scan", "owner", "bob").send();
    assert!(response.expect(413).text().contains("send that file last"));
    assert_eq!(stack.stored("items"), [Value::Null; 0]);

    let request = upload().multipart(&[("owner", "bob")], &[("scan", &contents())]);
    request.send().expect(201);
    assert_eq!(stack.stored("items")[0]["owner"], "ann");
    assert_eq!(stack.stored("fs.files")[0]["length"], SIZE);
}
