//! Inputs so large that work which grew with their square would outlast the suite's patience.

use serde_json::{Map, Value, json};

use crate::support::policies::rule;
use crate::support::proxy::Proxy;
use crate::support::refusal::{assert_refusal, disturbs, no_rule};
use crate::support::{Gateway, Recorded, Recorder, Reply, Setup, ann, token, user};

const GRANTS: usize = 8000;
const CLAIM_ITEMS: usize = 3000;

fn tags(count: usize) -> Vec<String> {
    (0..count)
        .map(|n| format!("t{}", n % CLAIM_ITEMS))
        .collect()
}

fn with_tags() -> String {
    token(json!({"sub": "ann", "roles": ["user"], "tags": tags(CLAIM_ITEMS)}))
}

fn and(mut tags: Vec<String>, last: &str) -> Value {
    tags.push(last.to_owned());
    json!({"tags": tags})
}

#[test]
fn a_long_list_is_held_to_a_long_claim() {
    let predicate = "bson-request-array-is-subset(key=tags, values=@user.tags)";
    let proxy = Proxy::new("restheart", [rule(predicate, json!({}))]);
    let post = |last| {
        proxy
            .post("/notes")
            .bearer(&with_tags())
            .json(and(tags(40_000), last))
    };
    assert_eq!(proxy.passes(post("t7")).json(), and(tags(40_000), "t7"));
    proxy.refuses(post("other"), no_rule());
}

#[test]
fn a_long_list_must_hold_all_of_a_long_claim() {
    let predicate = "bson-request-array-contains(key=tags, values=@user.tags)";
    let proxy = Proxy::new("restheart", [rule(predicate, json!({}))]);
    let post = |last| {
        let list = [vec!["other".to_owned(); 40_000], tags(CLAIM_ITEMS - 1)].concat();
        proxy
            .post("/notes")
            .bearer(&with_tags())
            .json(and(list, last))
    };
    proxy.passes(post("t2999"));
    proxy.refuses(post("other"), no_rule());
}

#[test]
fn a_subset_test_that_is_too_long_to_decide_refuses_under_not_too() {
    let predicate = "not bson-request-array-is-subset(key=tags, values=@user.tags)";
    let proxy = Proxy::new("restheart", [rule(predicate, json!({}))]);
    // A number could be cast to a text, so each is compared with the whole claim.
    let numbers = json!({"tags": Vec::from_iter(0..40_000)});
    proxy.refuses(
        proxy.post("/notes").bearer(&with_tags()).json(numbers),
        no_rule(),
    );
    proxy.passes(
        proxy
            .post("/notes")
            .bearer(&with_tags())
            .json(and(tags(9), "other")),
    );
}

#[test]
fn a_filter_with_a_long_claim_tests_a_long_list() {
    let upstream = Recorder::answering("{}");
    let permission = json!({
        "role_Id": "user", "collection": "notes", "action": "create",
        "conditions": {"tags": {"$nin": "@user.tags"}},
    });
    let policy = json!({"permissions": [permission]});
    let gateway = Gateway::with_policy(&upstream.upstream("restheart"), policy);
    let post = |last| {
        let list = (0..40_000).map(|n| format!("u{n}")).collect();
        gateway
            .post("/notes")
            .bearer(&with_tags())
            .json(and(list, last))
            .send()
    };
    post("t2999").expect(403);
    assert!(upstream.requests().is_empty());
    post("other").expect(200);
    assert_eq!(upstream.only_request().json()["tags"][40_000], "other");
}

#[test]
fn an_update_of_many_keys_is_checked_to_its_last() {
    let mongo = json!({"mergeRequest": {"owner": "@user._id"}});
    let upstream = Recorder::start(|request| match request.path() {
        "/notes/_size" => Reply::json(200, json!({"_size": 0})),
        _ => Reply::json(
            200,
            json!({"_id": "1", "_etag": {"$oid": "0".repeat(24)}, "owner": "ann"}),
        ),
    });
    let proxy = Proxy::before(upstream, "restheart", [rule("true", mongo)]);
    let mut body: Map<_, _> = (0..50_000).map(|n| (format!("k{n}"), json!(n))).collect();
    let patch = |body: &Map<_, _>| proxy.patch("/notes/1").bearer(&ann()).json(json!(body));
    let sent = proxy.passes(patch(&body)).json();
    assert_eq!(
        (&sent["k49999"], &sent["owner"]),
        (&json!(49_999), &json!("ann"))
    );

    body.insert("$unset".to_owned(), json!({"owner": ""}));
    assert_refusal(&patch(&body).send(), disturbs("owner"));
    let writes = proxy
        .upstream
        .requests()
        .into_iter()
        .filter(|it| it.method == "PATCH");
    assert_eq!(writes.count(), 1);
}

/// The grants on the notes with some `n` give the field `f{n}`, and each a field of its own.
fn with_many_grants(actions: &[&str]) -> (Gateway, Recorder) {
    let upstream = Recorder::start(|request| {
        Reply::json(
            200,
            match request.path() {
                "/notes/_size" => json!({"_size": 0}),
                "/notes" if request.method == "GET" => {
                    json!([{"_id": 1, "n": 7, "f7": "shown", "f8": "hidden"}])
                }
                _ => json!({"_id": 1, "n": 7, "f7": "shown", "f8": "hidden"}),
            },
        )
    });
    let permissions = (0..GRANTS).flat_map(|n| {
        actions.iter().map(move |action| {
            json!({
                "role_Id": "user", "collection": "notes", "action": action,
                // A hundred filters, as no more would fit in a URL.
                "conditions": {"n": n * 100 / GRANTS}, "fields": ["n", format!("f{}", n * 100 / GRANTS), format!("g{n}")],
            })
        })
    });
    let policy = json!({"permissions": Vec::from_iter(permissions)});
    (
        Gateway::with_policy(&upstream.upstream("restheart"), policy),
        upstream,
    )
}

fn last_request(upstream: &Recorder) -> Recorded {
    upstream.requests().pop().unwrap()
}

#[test]
fn each_of_many_grants_shows_its_own_fields() {
    let (gateway, _upstream) = with_many_grants(&["read"]);
    let get = |path| gateway.get(path).bearer(&ann()).send().expect(200).json();
    let note = json!({"_id": 1, "n": 7, "f7": "shown"});
    assert_eq!(get("/notes"), json!([note]));
    assert_eq!(get("/notes/1"), note);
}

#[test]
fn each_of_many_grants_allows_its_own_creates() {
    let (gateway, upstream) = with_many_grants(&["create"]);
    let post = |field: &str| {
        let note = json!({"n": 7, field: vec![0; 20_000]});
        gateway.post("/notes").bearer(&ann()).json(note).send()
    };
    post("f8").expect(403);
    assert!(upstream.requests().is_empty());
    post("f7").expect(200);
}

#[test]
fn a_bulk_update_reaches_only_the_documents_of_the_grants_that_allow_it() {
    let (gateway, upstream) = with_many_grants(&["update"]);
    let patch = gateway.patch("/notes/*").query("filter", r#"{"_id":1}"#);
    patch
        .bearer(&ann())
        .json(json!({"f7": vec![0; 20_000]}))
        .send()
        .expect(200);
    let filters = last_request(&upstream).query("filter").concat();
    assert!(
        filters.contains(r#"{"n":7}"#) && !filters.contains("$or"),
        "{filters}"
    );
}

#[test]
fn a_long_list_of_rules_loads_alike_from_every_format() {
    let rules = Vec::from_iter((0..500).map(|n| {
        let (role, predicate) = (format!("rôle{n}"), format!("path('/c{n}')"));
        json!({"_id": format!("r{n}"), "roles": [role], "predicate": predicate}).to_string()
    }));
    let upstream = Recorder::answering("{}");
    for (name, start, separator, end) in [
        ("keys.json", "{\"acl\": [", ",\n", "]}"),
        ("list.json", "[", ",\n", "]"),
        ("lines.jsonl", "", "\n", ""),
        ("keys.yaml", "acl:\n- ", "\n- ", ""),
        ("list.yaml", "- ", "\n- ", ""),
        ("anchored.yaml", "acl: &all\n- ", "\n- ", ""),
    ] {
        let text = format!("{start}{}{end}", rules.join(separator));
        let setup = |text: &str| {
            let setup = Setup::usual(&upstream.upstream("http"), json!({}));
            setup.set("policy.files", name).file(name, text)
        };
        let gateway = setup(&text).start();
        let get = |path| gateway.get(path).bearer(&user("ann", &["rôle499"])).send();
        assert_eq!(
            (get("/c499").status, get("/c498").status),
            (200, 403),
            "{name}"
        );

        let outcome = setup(&text.replace("path('/c499')", "pth('/c499')")).run(&["check"]);
        let line = text.lines().count();
        let printed = format!("{}{}", outcome.stdout, outcome.stderr);
        assert!(printed.contains(&format!("{name}:{line}:")), "{printed}");
    }
}
