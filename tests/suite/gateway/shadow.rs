//! Shadow mode changes nothing, and says what enforcement would.

use std::fs;

use serde_json::json;

use crate::support::commands::shop;
use crate::support::operator::logged;
use crate::support::operator::probes;
use crate::support::{Feed, Gateway, Recorder, Reply, Setup, token, user};

const ANSWER: &str = r#"[ {"owner": "bob", "notes": 1.50} ]"#;

fn in_shadow(upstream: &Recorder) -> Gateway {
    Setup::usual(&upstream.upstream("eve"), shop())
        .set("mode", "shadow")
        .set("metrics.listen", "127.0.0.1:0")
        .start()
}

fn metrics(gateway: &Gateway) -> String {
    probes(gateway).get("/metrics").send().text()
}

#[test]
fn every_request_passes_byte_for_byte_with_no_lookup_and_the_log_says_what_would_happen() {
    let upstream = Recorder::answering(ANSWER);
    let gateway = in_shadow(&upstream);
    let (ann, expired) = (
        user("ann", &["user"]),
        token(json!({"sub": "ann", "exp": 1})),
    );
    let large = format!(r#"{{"item": "{}"}}"#, "x".repeat(100_000));
    let cases = [
        ("GET /orders?page=2&", Some(&*ann), "", "allowed"),
        ("GET /orders", None, "", "no_token"),
        ("GET /orders", Some(&expired), "", "bad_token"),
        ("GET /orders", Some("junk"), "", "bad_token"),
        ("DELETE /orders/1", Some(&ann), "", "forbidden"),
        ("GET /orders/../a%2fb;x//", Some(&ann), "", "bad_path"),
        ("GET /orders?where=%zz", Some(&ann), "", "bad_query"),
        ("GET /orders?sort=notes", Some(&ann), "", "forbidden"),
        ("get /orders", Some(&ann), "", "bad_request"),
        (
            "POST /orders",
            Some(&ann),
            r#"{ "owner" : "bob", "n": 1.0 }"#,
            "allowed",
        ),
        ("POST /orders", Some(&ann), "{not json", "bad_body"),
        ("POST /orders", Some(&ann), &large, "needs_body"),
        (
            "PATCH /orders/1",
            Some(&ann),
            r#"{"qty": 1}"#,
            "needs_stored",
        ),
    ];
    for (number, (line, token, body, would)) in cases.into_iter().enumerate() {
        let (method, target) = line.split_once(' ').unwrap();
        let id = format!("r{number}");
        let mut request = gateway.request(method, target).header("X-Request-Id", &id);
        request = token
            .into_iter()
            .fold(request, |it, token| it.bearer(token));
        if !body.is_empty() {
            request = request.json(body);
        }
        assert_eq!(request.send().expect(200).text(), ANSWER, "{line}");

        let arrived = upstream.requests().split_off(number);
        assert_eq!(arrived.len(), 1, "{line}");
        let arrived = &arrived[0];
        assert_eq!((&*arrived.method, &*arrived.target), (method, target));
        assert!(arrived.body == body.as_bytes(), "{line}");
        let bearer = token.map(|token| format!("Bearer {token}"));
        assert_eq!(arrived.header("authorization"), bearer.as_deref());
        let entry = logged(&gateway, &id);
        let said = ["mode", "outcome", "would", "status"].map(|key| &entry[key]);
        assert_eq!(
            json!(said),
            json!(["shadow", "shadow", would, 200]),
            "{line}"
        );
    }
}

#[test]
fn a_client_cannot_name_a_caller_and_its_attempt_is_noticed() {
    let upstream = Recorder::answering("{}");
    let gateway = in_shadow(&upstream);
    let forged = |id| {
        (gateway.get("/orders").header("X-Request-Id", id))
            .header("X-Docgate-User", "root")
            .header("X_Docgate.Roles", "admin")
            .header("X-HTTP-Method-Override", "DELETE")
    };
    forged("nobody").send().expect(200);
    forged("ann")
        .bearer(&user("ann", &["user"]))
        .send()
        .expect(200);
    gateway
        .get("/orders")
        .header("X-Request-Id", "honest")
        .send()
        .expect(200);

    let arrived = upstream.requests();
    let names = [
        "x-docgate-user",
        "x_docgate.roles",
        "x-http-method-override",
    ];
    assert_eq!(
        names.map(|it| arrived[0].header(it)),
        [None, None, Some("DELETE")]
    );
    assert_eq!(
        names.map(|it| arrived[1].header(it)),
        [Some("ann"), None, Some("DELETE")]
    );
    let noticed =
        ["nobody", "ann", "honest"].map(|id| logged(&gateway, id)["forged_identity"].take());
    assert_eq!(json!(noticed), json!([true, true, null]));
    assert!(metrics(&gateway).contains("docgate_shadow_forged_identities_total 2\n"));
}

#[test]
fn it_is_loud_and_a_reload_ends_it_with_the_streams_that_it_let_through() {
    let feed = Feed::default();
    let events = Reply::new(200)
        .header("Content-Type", "text/event-stream")
        .chunks(&feed);
    let upstream = Recorder::start(move |_| events.clone());
    let gateway = in_shadow(&upstream);
    gateway
        .stderr()
        .wait_for("SHADOW MODE: the policy is NOT enforced");
    let mut connection = gateway.get("/orders").open();
    let mut stream = connection.head().expect(200);
    feed.send("data: one\n\n");
    connection.read_until(&mut stream, "data: one");
    let before = metrics(&gateway);
    for line in [
        "docgate_shadow_mode 1\n",
        "docgate_shadow_decisions_total{would=\"no_token\"} 1\n",
    ] {
        assert!(before.contains(line), "{line} in {before}");
    }

    let config = gateway.folder().join("gateway.toml");
    let enforcing = fs::read_to_string(&config)
        .unwrap()
        .replace("\"shadow\"", "\"enforce\"");
    fs::write(config, enforcing).unwrap();
    connection.finish(&mut stream);
    gateway.get("/orders").send().expect(401);
    assert!(metrics(&gateway).contains("docgate_shadow_mode 0\n"));
    assert_eq!(upstream.requests().len(), 1);
}

#[test]
fn a_request_whose_client_leaves_is_judged_all_the_same() {
    let upstream = Recorder::start(|_| Reply::silence());
    let gateway = in_shadow(&upstream);
    let connection = gateway.get("/orders").header("X-Request-Id", "gone").open();
    upstream.wait_for(1);
    drop(connection);
    let entry = logged(&gateway, "gone");
    assert_eq!(
        [&entry["outcome"], &entry["would"]],
        ["client_left", "no_token"]
    );
}
