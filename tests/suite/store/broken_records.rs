//! Records that are damaged behind the gateway's back, and files that change under stored ones.

use rusqlite::{Connection, params};

use super::*;
use crate::support::{ISSUER, token};

impl Node {
    /// Writes straight into the SQLite file, and waits for the gateway to notice.
    fn tamper(&self, kind: &str, id: &str, body: impl ToString) {
        let issuer = if matches!(kind, "users" | "tools") {
            ISSUER
        } else {
            ""
        };
        let file = Connection::open(self.gateway.folder().join("docgate.db")).unwrap();
        file.execute(
            "REPLACE INTO records VALUES (?, ?, ?, ?)",
            params![kind, id, issuer, body.to_string()],
        )
        .unwrap();
        eventually(|| column(&self.read("/status")["broken"], "id") == json!([id]));
    }

    fn repair(&self, policy: &Value) {
        self.write("POST", "/import?replace", policy.clone())
            .expect(200);
    }
}

#[test]
fn a_broken_acl_rule_shadows_whatever_it_might_have_limited() {
    let narrow = json!({"_id": "own", "roles": ["user"], "predicate": "path-prefix('/orders')", "priority": 50, "mongo": {"readFilter": {"owner": "@user._id"}}});
    let broad =
        json!({"_id": "rest", "roles": ["user", "staff"], "predicate": "true", "priority": 100});
    let early =
        json!({"_id": "early", "roles": ["user"], "predicate": "path('/products')", "priority": 1});
    let (node, policy) = (Node::start(), json!({"acl": [narrow, broad, early]}));
    let (ann, sam) = (user("ann", &["user"]), user("sam", &["staff"]));
    let reach = || {
        [
            (&ann, "/orders"),
            (&ann, "/notes"),
            (&ann, "/products"),
            (&sam, "/orders"),
        ]
        .map(|(token, path)| node.fetch(token, path))
    };
    let text = narrow.to_string();
    for (damaged, expected) in [
        (
            text.replace("readFilter", "readFiltr"),
            [403, 200, 200, 200],
        ),
        (text.replace("priority", "prio"), [403, 200, 200, 200]),
        (
            text.replace("path-prefix", "path-prefx"),
            [403, 403, 200, 200],
        ),
        (text.replace("roles", "rolez"), [403, 200, 200, 403]),
        (text.replace('}', ""), [403, 403, 403, 403]),
    ] {
        node.repair(&policy);
        assert_eq!(reach(), [200; 4]);
        node.tamper("acl", "own", &damaged);
        assert_eq!(reach(), expected, "{damaged}");
        for (method, path) in [
            ("POST", "/orders"),
            ("PATCH", "/orders/1"),
            ("DELETE", "/orders/1"),
        ] {
            node.gateway
                .request(method, path)
                .bearer(&ann)
                .json("{}")
                .send()
                .expect(403);
        }
    }
}

#[test]
fn what_another_model_grants_does_not_lose_a_broken_rules_stamp() {
    let mut stamping = rule("held", "/orders");
    stamping["mongo"] = json!({"mergeRequest": {"approved": false}});
    let permit = |name| json!({"role_Id": "user", "collection": name, "action": "create"});
    let upstream = Recorder::answering("{}");
    let node = Node::with(json!({"acl": []}), |setup| {
        setup.set("upstream.url", upstream.url())
    });
    node.import(json!({"acl": [stamping], "permissions": [permit("orders"), permit("notes")]}));
    let post = |path| {
        let request = node.gateway.post(path).bearer(&user("ann", &["user"]));
        request.json(json!({"approved": true})).send().status
    };
    assert_eq!(post("/orders"), 200);
    stamping["mongo"]["readFiltr"] = json!({});
    node.tamper("acl", "held", stamping);
    assert_eq!(post("/orders"), 403);
    assert_eq!(upstream.only_request().json()["approved"], false);
    assert_eq!(post("/notes"), 200);
}

#[test]
fn a_broken_role_user_or_tool_bars_its_holders() {
    let role =
        json!({"_id": "r1", "title": "intern", "permissions": [deny("/routes/orders/*", "*")]});
    let ann = json!({"_id": "ann", "issuer": ISSUER, "roles": ["r1"]});
    let tool = json!({"_id": "bot", "issuer": ISSUER});
    let (node, policy) = (
        Node::start(),
        json!({"acl": [rule("all", "/")], "roles": [role], "users": [ann], "tools": [tool]}),
    );
    let callers = [
        user("ann", &["user"]),
        user("ian", &["user", "intern"]),
        user("bot", &["user"]),
        user("bob", &["user"]),
    ];
    for (kind, id, damaged, bob) in [
        (
            "roles",
            "r1",
            role.to_string().replace("/routes", "/rotes"),
            200,
        ),
        (
            "roles",
            "r1",
            role.to_string().replace("title", "titel"),
            403,
        ),
        ("roles", "r1", role.to_string().replace("r1", "r2"), 403),
        (
            "users",
            "ann",
            ann.to_string().replace("roles", "rolez"),
            200,
        ),
        ("tools", "bot", "{".to_owned(), 200),
    ] {
        node.repair(&policy);
        node.tamper(kind, id, &damaged);
        assert_eq!(
            callers.each_ref().map(|token| node.fetch(token, "/orders")),
            [403, 403, 403, bob],
            "{damaged}"
        );
    }
}

#[test]
fn a_broken_revocation_covers_all_that_it_might_have() {
    let node = Node::with_files(json!({"acl": [rule("all", "/")]}));
    node.write("POST", "/revocations", json!({"jti": "first"}))
        .expect(201);
    let reach = || ["ann", "bob"].map(|id| node.fetch(&user(id, &["user"]), "/a"));
    for (damaged, expected) in [
        (
            json!({"_id": "r", "user": "ann", "until": "2001"}),
            [401, 200],
        ),
        (json!({"_id": "r", "usr": "ann"}), [403, 403]),
    ] {
        node.tamper("revocations", "r", damaged);
        node.write("POST", "/revocations", json!({"jti": "another"}))
            .expect(201);
        assert_eq!(reach(), expected);
        node.root("DELETE", "/revocations/r").send().expect(204);
        assert_eq!(reach(), [200, 200]);
    }
}

#[test]
fn a_broken_grant_does_not_lift_its_stamp() {
    let node = Node::with(json!({"acl": [rule("all", "/")]}), |setup| {
        setup.set("issuer.tenant_claim", "tenant")
    });
    let create = |tenant, path| {
        let token = token(json!({"sub": "ann", "roles": ["user"], "tenant": tenant}));
        node.gateway
            .post(path)
            .bearer(&token)
            .json("{}")
            .send()
            .status
    };
    node.tamper("permissions", "p", json!({"id": "p", "role_Id": "user", "collection": "orders", "action": "create", "tenant_Id": "a", "feilds": []}));
    assert_eq!(
        [
            create("a", "/orders"),
            create("a", "/notes"),
            create("b", "/orders")
        ],
        [403, 200, 200]
    );
    node.root("DELETE", "/permissions/p").send().expect(200);
    node.tamper(
        "models",
        "notes",
        json!({"_id": "notes", "groups": {"user": "cx"}}),
    );
    assert_eq!([create("a", "/orders"), create("a", "/notes")], [200, 403]);
}

#[test]
fn a_broken_record_is_reported_blocks_no_revocation_and_can_be_mended() {
    let (node, sam) = (Node::start(), user("sam", &[]));
    node.import(
        json!({"roles": [reader("staff", "notes")], "users": [{"_id": "sam", "roles": ["staff"]}]}),
    );
    node.tamper("acl", "bad", json!({"_id": "bad", "roles": ["user"]}));
    let problem = "acl/bad: `predicate` is missing";
    assert!(node.gateway.stderr().wait_for(problem).contains("ERROR"));
    assert_eq!(node.read("/acl/bad")["_problems"], json!([problem]));
    assert!(
        node.admin
            .get("/metrics")
            .send()
            .text()
            .contains("\ndocgate_store_broken_records 1")
    );
    assert_invalid(node.write("POST", "/import", node.read("/export")), problem);

    assert_eq!(node.fetch(&sam, "/notes"), 200);
    node.root("DELETE", "/users/sam/roles/staff")
        .send()
        .expect(200);
    assert_eq!(node.fetch(&sam, "/notes"), 403);

    assert_invalid(
        node.write("PATCH", "/acl/bad", json!({"priority": 1})),
        problem,
    );
    node.write("PATCH", "/acl/bad", json!({"predicate": "true"}))
        .expect(200);
    assert_eq!(node.read("/status")["broken"], json!([]));
    assert_eq!(node.fetch(&user("ann", &["user"]), "/notes"), 200);
}

#[test]
fn reloaded_files_join_the_stored_records_unless_they_clash() {
    let (node, ann) = (Node::start(), user("ann", &["user"]));
    node.import(json!({"acl": [rule("stored", "/orders")]}));
    let rewrite = |rule| {
        std::fs::write(
            node.gateway.folder().join("policy.json"),
            json!({"acl": [rule]}).to_string(),
        )
        .unwrap()
    };
    rewrite(rule("filed", "/notes"));
    eventually(|| node.fetch(&ann, "/notes") == 200);
    assert_eq!(node.fetch(&ann, "/orders"), 200);

    rewrite(rule("stored", "/products"));
    node.gateway.stderr().wait_for(
        "the files do not fit the stored records: acl/stored: duplicate ACL rule `stored`",
    );
    node.root("DELETE", "/acl/stored").send().expect(204);
    assert_eq!(
        ["/orders", "/notes", "/products"].map(|path| node.fetch(&ann, path)),
        [403, 200, 403]
    );
}

#[test]
fn a_broken_record_gives_no_say_in_the_admin_api_and_takes_no_roots() {
    let node =
        Node::with_files(json!({"roles": [{"_id": "hr", "permissions": [allow("/*", "*")]}]}));
    let list = || {
        node.admin
            .get("/acl")
            .bearer(&user("bot", &["root"]))
            .send()
    };
    node.tamper("tools", "bot", "{");
    assert_forbidden(list(), "this needs the root role");
    node.root("DELETE", "/tools/bot").send().expect(204);

    node.tamper(
        "users",
        "rita",
        json!({"_id": "rita", "roles": [["intern"]]}),
    );
    let mend = |token: &str| node.admin.put("/users/rita/roles/hr").bearer(token).send();
    assert_forbidden(
        mend(&user("hanna", &["hr"])),
        "only a root may mend a broken record",
    );
    mend(&root()).expect(200);
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_change_that_was_damaged_in_mongodb_is_broken_at_the_next_start() {
    use mongodb::bson::{Document, doc};
    let database = Database::fresh();
    let roles = [json!({"_id": "intern", "permissions": [deny("/routes/*", "*")]})];
    Node::on_store(&database.url()).import(json!({"acl": [rule("all", "/")], "roles": roles}));
    let changes = database.0.collection::<Document>("docgate_changes");
    changes
        .update_one(doc! {"id": "intern"}, doc! {"$unset": {"after": ""}})
        .run()
        .unwrap();

    let node = Node::on_store(&database.url());
    node.gateway.stderr().wait_for("a stored record is broken");
    assert_eq!(
        node.fetch(&user("ian", &["user", "intern"]), "/orders"),
        403
    );
    node.root("DELETE", "/roles/intern").send().expect(204);
    assert_eq!(
        Node::on_store(&database.url()).read("/status")["broken"],
        json!([])
    );
}
