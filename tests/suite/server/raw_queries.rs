//! Queries with characters that clients leave raw, and requests that hyper refuses by itself.

use serde_json::json;

use crate::support::operator::{metric, plain};
use crate::support::policies::open;
use crate::support::{Setup, eventually};

const RAW: &str = r#"/a?filter={"n":"<1>"}"#;
const ESCAPED: &str = "/a?filter={%22n%22:%22%3C1%3E%22}";

#[test]
fn raw_quotes_pass_on_every_request_of_a_connection_and_no_body_changes() {
    let body = format!("GET {RAW} HTTP/1.1\r\nHost: a\r\n\r\n");
    let chunked = format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len());
    let framings = [
        (format!("Content-Length: {}", body.len()), &body),
        ("Transfer-Encoding: chunked".to_owned(), &chunked),
    ];
    for mode in ["enforce", "shadow"] {
        let proxy = plain(|setup| setup.set("mode", mode));
        let mut connection = proxy.connect();
        for (framing, sent) in framings.iter().cycle().take(4) {
            let head = format!("POST {RAW} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\n");
            connection.write(format!("{head}{framing}\r\n\r\n"));
            // So the body arrives in a read of its own, as a request line would.
            connection.head().expect(100);
            connection.write(sent);
            connection.response().expect(200);
        }
        for arrived in proxy.upstream.wait_for(4) {
            assert_eq!(arrived.target, ESCAPED);
            assert_eq!(arrived.body, body.as_bytes());
        }
    }
}

#[test]
fn what_hyper_refuses_is_counted_and_logged_without_its_text_and_replay_passes_over_it() {
    let proxy = plain(|setup| setup);
    for head in ["GET /a b?secret HTTP/1.1", "GET /a HTTP/1.1\r\nsecret : 1"] {
        proxy.raw(format!("{head}\r\nHost: a\r\n\r\n")).expect(400);
    }
    let sample = r#"requests_total{outcome="malformed_request",status="400"}"#;
    eventually(|| metric(&proxy, sample) == 2);
    eventually(|| proxy.stdout().text().matches("malformed_request").count() == 2);
    let log = proxy.stdout().text();
    assert!(
        log.contains("invalid HTTP header") && !log.contains("secret"),
        "{log}"
    );

    let setup = Setup::usual(&proxy.upstream.upstream("http"), json!({"acl": [open()]}));
    let report = crate::support::commands::json_of(&setup.file("log", log), &["replay", "log"]);
    assert_eq!(report["groups"], json!([]));
}
