//! `/revocations`.

use jsonwebtoken::get_current_timestamp as now;

use super::*;
use crate::support::operator::{logged, watch};
use crate::support::refusal::assert_refusal;

const OTHER: &str = "https://other.test";
const REVOKED: &str = "the token has been revoked; sign in again";

fn start(adjust: impl FnOnce(Setup) -> Setup) -> Node {
    let tool =
        json!({"_id": "bot", "issuer": ISSUER, "capabilities": [{"op": "read", "path": "{...}"}]});
    Node::with(json!({"acl": [rule("all", "/")], "tools": [tool]}), adjust)
}

/// The status for a token of the role `user` with these claims.
fn status(node: &Node, mut claims: Value) -> u16 {
    claims["roles"] = json!(["user"]);
    node.fetch(&token(claims), "/orders")
}

#[track_caller]
fn revoke(node: &Node, body: Value) -> Value {
    node.write("POST", "/revocations", body).expect(201).json()
}

#[test]
fn a_users_revocation_covers_tokens_issued_until_then_and_those_with_no_date() {
    let node = start(|setup| watch(setup).set("log.decisions", "stdout"));
    let cached = ann();
    assert_eq!(node.fetch(&cached, "/orders"), 200);
    let issued = now();
    let record = revoke(&node, json!({"user": "ann", "reason": "laptop lost"}));

    let forwarded = node.upstream.requests().len();
    let refused = node.gateway.get("/orders").bearer(&cached).send();
    assert_refusal(&refused, (401, "bad_token", REVOKED));
    assert_eq!(node.upstream.requests().len(), forwarded);
    let line = logged(&node.gateway, refused.header("x-request-id").unwrap()).to_string();
    assert!(line.contains(record["_id"].as_str().unwrap()), "{line}");
    for (claims, expected) in [
        (json!({"sub": "ann", "iat": issued}), 401),
        (json!({"sub": "ann", "iat": "soon"}), 401),
        (json!({"sub": "ann", "act": {"sub": "bot"}}), 401),
        (json!({"sub": "ann", "iat": now() + 1}), 200),
        (json!({"sub": "anna"}), 200),
        (json!({"sub": "bob", "jti": "ann", "sid": "ann"}), 200),
    ] {
        assert_eq!(status(&node, claims.clone()), expected, "{claims}");
    }
    let change = &node.read("/history?kind=revocations")[0];
    assert_eq!(
        (&change["after"], &change["actor"]["reason"]),
        (&record, &json!("laptop lost"))
    );
    assert_eq!(
        (&record["created_by"], record.get("until")),
        (&json!("rita"), None)
    );

    let path = format!("/revocations/{}", record["_id"].as_str().unwrap());
    assert_eq!(node.read(&path), record);
    node.root("DELETE", &path).send().expect(204);
    assert_eq!(node.fetch(&cached, "/orders"), 200);
}

#[test]
fn a_token_a_session_or_a_tool_is_revoked_alone() {
    let node = start(|setup| setup);
    let later = now() + 60;
    for (body, covered, spared) in [
        (
            json!({"jti": "a"}),
            json!({"sub": "ann", "jti": "a", "iat": later}),
            json!({"sub": "ann", "jti": "b"}),
        ),
        (
            json!({"jti": "7"}),
            json!({"sub": "ann", "jti": 7}),
            json!({"sub": "7"}),
        ),
        (
            json!({"sid": "s/1"}),
            json!({"sub": "ann", "sid": "s/1", "iat": later}),
            json!({"sub": "ann", "sid": "s/2"}),
        ),
        (json!({"user": 42}), json!({"sub": 42}), json!({"sub": 420})),
        (
            json!({"user": "bot"}),
            json!({"sub": "ann", "act": {"sub": "bot"}}),
            json!({"sub": "ann"}),
        ),
    ] {
        assert_eq!(status(&node, covered.clone()), 200, "{body}");
        revoke(&node, body.clone());
        revoke(&node, body.clone());
        assert_eq!(
            [status(&node, covered.clone()), status(&node, spared)],
            [401, 200],
            "{body}"
        );
        let lifted = node.write("DELETE", "/revocations", body.clone());
        assert_eq!(lifted.expect(200).json(), json!({"deleted": 2}));
        assert_eq!(status(&node, covered), 200, "{body}");
    }
    assert_error(
        node.root("DELETE", "/revocations?user=ann").send(),
        404,
        "Revocation not found",
        &[],
    );
}

#[test]
fn a_revoked_root_loses_the_admin_api_even_in_the_middle_of_a_request() {
    let node = start(|setup| setup);
    let (stolen, body) = (user("max", &["root"]), rule("door", "/").to_string());
    let mut slow = node.admin.connect();
    slow.write(format!(
        "POST /acl HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {stolen}\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n",
        body.len()
    ));
    assert_eq!(slow.head().status, 100);
    revoke(&node, json!({"user": "max"}));
    slow.write(body);
    assert_error(slow.response(), 401, "Authentication required", &[REVOKED]);
    for (method, path) in [("GET", "/export"), ("DELETE", "/revocations?user=max")] {
        node.admin
            .request(method, path)
            .bearer(&stolen)
            .send()
            .expect(401);
    }
    assert_eq!(node.read("/status")["revision"], 1);
    let fresh = token(json!({"sub": "max", "roles": ["root"], "iat": now() + 1}));
    node.admin.get("/export").bearer(&fresh).send().expect(200);
}

#[test]
fn a_revocation_covers_every_issuer_unless_it_names_one() {
    let node = start(|setup| {
        let other =
            format!("[[issuer]]\nissuer = '{OTHER}'\nsecret = '{SECRET}'\nleeway_seconds = 60\n");
        setup.append(&other).set("admin.root_issuer", ISSUER)
    });
    let both = |sub| [ISSUER, OTHER].map(|iss| status(&node, json!({"sub": sub, "iss": iss})));
    revoke(&node, json!({"user": "ann"}));
    revoke(&node, json!({"user": "bob", "issuer": OTHER}));
    assert_eq!([both("ann"), both("bob")], [[401, 401], [200, 401]]);
    // That provider's clock may be a minute ahead.
    let dated = |ahead| {
        status(
            &node,
            json!({"sub": "bob", "iss": OTHER, "iat": now() + ahead}),
        )
    };
    assert_eq!([dated(5), dated(65)], [401, 200]);
}

#[test]
fn bad_input_is_400_and_changes_nothing() {
    let node = start(|setup| setup);
    let one = "give exactly one of `user`, `jti` and `sid`";
    let unit = "write a number and a unit, such as 90s, 15m, 2h or 7d";
    for (body, detail) in [
        (json!({}), one.to_owned()),
        (json!({"user": null, "reason": "r"}), one.to_owned()),
        (json!({"user": "ann", "jti": "a"}), one.to_owned()),
        (
            json!({"user": ""}),
            "`user` must be text, and not empty".to_owned(),
        ),
        (
            json!({"sid": ["s"]}),
            "`sid` must be text, and not empty".to_owned(),
        ),
        (
            json!({"usr": "ann"}),
            "unknown key `usr` (did you mean `user`?)".to_owned(),
        ),
        (
            json!({"user": "ann", "for": "soon"}),
            format!("`for`: \"soon\" is not a duration; {unit}"),
        ),
        (
            json!({"user": "ann", "for": 60}),
            format!("`for`: \"60\" is not a duration; {unit}"),
        ),
        (
            json!({"user": "ann", "for": "0s"}),
            format!("`for`: \"0s\" is less than a second; {unit}"),
        ),
        (
            json!({"user": "ann", "for": "9999y"}),
            format!("`for`: \"9999y\" is more than 100 years; {unit}"),
        ),
        (
            json!({"user": "ann", "until": "2001-01-01T00:00:00Z"}),
            "`until` must be a time to come, with its zone, such as 2030-01-31T17:00:00Z"
                .to_owned(),
        ),
        (
            json!({"user": "ann", "issuer": OTHER}),
            "unknown issuer (write the first name in the `issuer` key of an `[[issuer]]`)"
                .to_owned(),
        ),
    ] {
        assert_invalid(node.write("POST", "/revocations", body), &detail);
    }
    node.write("POST", "/revocations", json!({"user": "ann "}))
        .expect(400);
    assert_invalid(node.root("DELETE", "/revocations").send(), one);
    assert_eq!(node.read("/status")["revision"], 0);
    assert_eq!(status(&node, json!({"sub": "ann"})), 200);
}

#[test]
fn a_revocation_is_dropped_once_its_tokens_have_expired() {
    let node = start(|setup| setup.set("issuer.max_token_seconds", 3));
    let lasting = |sub: &str, seconds| {
        let issued = now();
        json!({"sub": sub, "roles": ["root"], "iat": issued, "exp": issued + seconds})
    };
    let as_root = |method, path| {
        node.admin
            .request(method, path)
            .bearer(&token(lasting("rita", 3)))
    };
    // Each could outlast a revocation.
    assert_eq!(
        status(
            &node,
            json!({"sub": "ann", "iat": now() + 60, "exp": now() + 62})
        ),
        401
    );
    assert_eq!(status(&node, lasting("ann", 4)), 401);
    assert_eq!(status(&node, json!({"sub": "ann", "exp": now() + 2})), 401);

    let stolen = lasting("ann", 3);
    for body in [
        json!({"user": "ann"}),
        json!({"jti": "j"}),
        json!({"sid": "s"}),
        json!({"sid": "t", "for": "1s"}),
    ] {
        as_root("POST", "/revocations")
            .json(body)
            .send()
            .expect(201);
    }
    eventually(|| {
        assert_eq!(status(&node, stolen.clone()), 401);
        // A session's tokens can be renewed, so its revocation stays.
        column(
            &as_root("GET", "/revocations").send().expect(200).json(),
            "sid",
        ) == json!(["s"])
    });
    assert_eq!(status(&node, stolen), 401);
    assert_eq!(
        as_root("GET", "/history").send().json()[0]["actor"]["id"],
        "docgate:expiry"
    );
}

#[test]
fn revocations_move_with_an_export_and_outlast_a_return_to_an_earlier_one() {
    let node = start(|setup| setup);
    let earlier = node.read("/export");
    revoke(&node, json!({"user": "ann"}));
    node.write("POST", "/import?replace", earlier).expect(200);
    let (imported, from_file) = (start(|setup| setup), Node::with_files(node.read("/export")));
    imported.import(node.read("/export"));
    for node in [&node, &imported, &from_file] {
        assert_eq!(status(node, json!({"sub": "ann"})), 401);
    }
    from_file
        .root("DELETE", "/revocations?user=ann")
        .send()
        .expect(409);
}

#[test]
fn neither_an_import_nor_a_restore_narrows_a_revocation() {
    let node = start(|setup| setup);
    let narrow = json!({"revocations": [{"_id": "ban", "user": "mal", "issued_until": "2020-01-01T00:00:00Z"}]});
    let status = || status(&node, json!({"sub": "mal", "iat": now()}));
    node.import(narrow.clone());
    assert_eq!(status(), 200);
    for _ in 0..2 {
        node.import(json!({"revocations": [{"_id": "ban", "user": "mal"}]}));
    }
    node.write("POST", "/history/2/restore", json!({}))
        .expect(409);
    node.write("POST", "/import?replace", narrow).expect(200);
    assert_eq!(
        (
            status(),
            node.read("/revocations").as_array().unwrap().len()
        ),
        (401, 2)
    );
}

#[test]
fn accepting_a_store_that_went_back_keeps_the_revocations() {
    let node = start(|setup| setup);
    let file = node.gateway.folder().join("docgate.db");
    node.import(json!({"acl": [rule("first", "/a")]}));
    let copy = std::fs::read(&file).unwrap();
    node.import(json!({"acl": [rule("second", "/b")]}));
    revoke(&node, json!({"user": "ann"}));
    std::fs::write(file.with_extension("new"), copy).unwrap();
    std::fs::rename(file.with_extension("new"), &file).unwrap();

    let accepted = node.root("POST", "/store/accept").send().expect(200).json();
    assert_eq!(accepted["differences"], 1);
    let restarted = start(|setup| setup.file("docgate.db", std::fs::read(&file).unwrap()));
    for node in [&node, &restarted] {
        assert_eq!(
            column(&node.read("/export")["acl"], "_id"),
            json!(["first"])
        );
        assert_eq!(status(node, json!({"sub": "ann"})), 401);
    }
}

#[test]
fn a_file_can_ban_a_user_where_there_is_no_store() {
    let upstream = Recorder::answering("[]");
    let policy = json!({"acl": [rule("all", "/")], "revocations": [{"user": "ann"}, {"user": "bob", "until": "2001-01-01T00:00:00Z"}]});
    let gateway = Gateway::with_policy(&upstream.upstream("http"), policy);
    let status = |sub| {
        let token = token(json!({"sub": sub, "roles": ["user"], "iat": now() + 60}));
        gateway.get("/a").bearer(&token).send().status
    };
    assert_eq!([status("ann"), status("bob")], [401, 200]);
}

#[test]
fn shadow_mode_logs_a_revoked_token_and_does_not_vouch_for_it() {
    let node = start(|setup| setup.set("mode", "shadow").set("log.decisions", "stdout"));
    revoke(&node, json!({"user": "ann"}));
    assert_eq!(node.fetch(&ann(), "/orders"), 200);
    let line: Value = node.gateway.stdout().wait_for("/orders").parse().unwrap();
    assert_eq!(line["would"], "bad_token");
    assert_eq!(node.upstream.requests()[0].header("x-docgate-user"), None);
}
