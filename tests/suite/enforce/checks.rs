//! `checkFilter` and `writableFields`.

use serde_json::{Value, json};

use crate::support::policies::{allow, public, rule, user_role, users_under};
use crate::support::proxy::Proxy;
use crate::support::refusal::{Refusal, forbidden, unenforceable, unwritable};
use crate::support::stack::Stack;
use crate::support::tracker::{self, *};
use crate::support::{Backend, Kind};

on_every_app!(
    an_invoice_goes_from_draft_to_sent_to_paid_and_only_finance_marks_it_paid,
    a_whole_form_can_be_sent_back_with_only_its_writable_fields_changed,
);
on_kinds!([eve Eve, restify Restify, restheart Restheart]:
    a_check_holds_for_fields_that_the_write_leaves_alone_served_or_not,
);

fn leaves(fields: &str) -> Refusal {
    forbidden(&format!(
        "this write would leave {fields} with a value that the policy does not allow"
    ))
}

fn status(status: &str) -> Value {
    json!({"status": status})
}

fn an_invoice_goes_from_draft_to_sent_to_paid_and_only_finance_marks_it_paid(kind: Kind) {
    let stack = tracker::open(kind);
    let (ann, fay) = (member(&stack, "ann"), caller(&stack, "fay", "finance"));
    let new = |status| json!({"project": reference(&stack, APOLLO), "status": status});
    stack.refuses(ann.post("invoices", new("paid")), leaves("`status`"));
    let invoice = ann.create("invoices", new("draft"));
    stack.refuses(ann.patch(&invoice, status("paid")), leaves("`status`"));
    stack.refuses(ann.put(&invoice, new("paid")), leaves("`status`"));
    stack
        .unchanged_by(fay.patch(&invoice, status("paid")))
        .expect(404);
    ann.patch(&invoice, status("sent")).send().expect(200);
    stack
        .unchanged_by(ann.patch(&invoice, status("draft")))
        .expect(404);
    stack.refuses(fay.patch(&invoice, status("draft")), leaves("`status`"));
    fay.patch(&invoice, status("paid")).send().expect(200);
    assert_eq!(stack.field(&invoice, "status"), "paid");
}

fn a_check_holds_for_fields_that_the_write_leaves_alone_served_or_not(kind: Kind) {
    let keeping_back = match kind {
        Kind::Eve => json!({"datasource": {"projection": {"role": 0}}}),
        _ => json!({"serve": {"private": ["role"]}}),
    };
    for settings in [json!({}), keeping_back] {
        let backend = app(kind, settings);
        seed(
            &backend,
            "invoices",
            [
                json!({"_id": id(1), "role": "locked"}),
                json!({"_id": id(2)}),
            ],
        );
        let unlocked = json!({"role": {"$ne": "locked"}});
        let either = json!({"$or": [unlocked, {"status": "void"}]});
        let acl = [
            rule("qparams-contain(either)", json!({"checkFilter": either})),
            rule("true", json!({"checkFilter": unlocked})),
        ];
        let stack = Stack::at_root(backend, json!({"acl": acl}));
        let send = |n, query| {
            let request = stack
                .user("ann", &["user"])
                .patch(&(path("invoices", n) + query), status("sent"));
            request.headers(
                stack
                    .if_match("invoices", &hex(n))
                    .filter(|_| !query.is_empty()),
            )
        };
        stack.refuses(send(1, ""), leaves("`role`"));
        stack.refuses(send(1, "?either=1"), leaves("`role` or `status`"));
        send(2, "?either=1").send().expect(200);
        send(2, "").send().expect(200);
    }
}

fn a_whole_form_can_be_sent_back_with_only_its_writable_fields_changed(kind: Kind) {
    let stack = tracker::open(kind);
    let (ann, project) = (member(&stack, "ann"), path("projects", APOLLO));
    for (method, name) in [("PUT", "b"), ("PATCH", "c")] {
        let mut form = ann.get(&project).send().json();
        form["name"] = name.into();
        ann.request(method, &project).json(&form).send().expect(200);
        assert_eq!(stack.field(&project, "name"), name);
        form["status"] = "closed".into();
        stack.refuses(
            ann.request(method, &project).json(&form),
            unwritable("status"),
        );
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_forbidden_value_cannot_be_written_in_a_list_beside_an_allowed_one() {
    let cases = [
        (json!({"a": "x"}), json!(["x"]), json!(["x", "y"])),
        (json!({"a": {"$in": [1, 2]}}), json!([1, 2]), json!([1, 3])),
        (
            json!({"a": {"$gt": 0, "$lte": 9}}),
            json!(9),
            json!([-1, 10]),
        ),
        (
            json!({"a": {"$regex": "^x"}}),
            json!("xy"),
            json!(["x", "y"]),
        ),
        (
            json!({"$or": [{"a": 1}, {"b": 1}]}),
            json!(1),
            json!([1, 2]),
        ),
        (
            json!({"$nor": [{"a": {"$ne": 1}}]}),
            json!(1),
            json!([1, 2]),
        ),
        (
            json!({"a.b": 1}),
            json!({"b": 1}),
            json!([{"b": 1}, {"b": 2}]),
        ),
        (json!({"a.0": 1}), json!([1, 2]), json!([2, 1])),
        (json!({"a": {"$ne": 1}}), json!([2, 3]), json!([2, 1])),
        (json!({"a": [1, 2]}), json!([1, 2]), json!([1, 2, 3])),
    ];
    let acl = Vec::from_iter(cases.iter().enumerate().map(|(n, case)| {
        rule(
            &format!("qparams-contain(case{n})"),
            json!({"checkFilter": case.0}),
        )
    }));
    let backend = backend(Kind::Restheart);
    seed(&backend, "invoices", [json!({"_id": id(1)})]);
    let stack = Stack::at_root(backend, json!({"acl": acl}));
    let ann = stack.user("ann", &["user"]);
    for (n, (_, good, bad)) in cases.into_iter().enumerate() {
        let (list, one) = (
            format!("invoices?case{n}=1"),
            format!("{}?case{n}=1", path("invoices", 1)),
        );
        stack
            .unchanged_by(ann.post(&list, json!({"a": bad})))
            .expect(403);
        stack
            .unchanged_by(ann.patch(&one, json!({"a": bad})))
            .expect(403);
        ann.post(&list, json!({"a": good})).send().expect(201);
        ann.patch(&one, json!({"a": good})).send().expect(200);
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_default_that_fails_a_check_is_noticed_once_and_blocks_only_writes_that_would_get_it() {
    let text = json!({"type": "string"});
    let eve = json!({"org": text, "name": text, "status": {"type": "string", "default": "paid"}});
    let restify =
        json!({"org": "String", "name": "String", "status": {"type": "String", "default": "paid"}});
    for (kind, app) in [
        (Kind::Eve, json!({"DOMAIN": {"invoices": {"schema": eve}}})),
        (
            Kind::Restify,
            json!({"models": {"invoices": {"schema": restify}}}),
        ),
    ] {
        let unpaid = json!({"checkFilter": {"status": {"$ne": "paid"}}});
        let acl = json!([
            {"roles": ["member"], "predicate": "true", "mongo": unpaid},
            {"roles": ["admin"], "predicate": "true"},
        ]);
        let setup = with_policy(json!({"acl": acl})).set("tenancy.field", "org");
        let stack = Stack::from_setup(Backend::app(kind, app), setup);
        let (ann, admin) = (member(&stack, "ann"), caller(&stack, "adm", "admin"));
        let named = || json!({"name": "a"});
        // That this is stored as it was checked says nothing of a member's rule.
        admin.create("invoices", named());
        ann.post("invoices", named()).send().expect(502);

        let zed = stack.claiming(json!({"sub": "zed", "roles": ["member"], "org": "globex"}));
        for caller in [&ann, &zed] {
            stack
                .unchanged_by(caller.post("invoices", named()))
                .expect(403);
        }
        let draft = ann.create("invoices", status("draft"));
        ann.patch(&draft, named()).send().expect(200);
        admin.create("invoices", named());
    }
}

#[test]
#[ignore = "needs the servers that scripts/test starts"]
fn a_bulk_update_reaches_only_documents_that_would_pass_the_check() {
    let backend = backend(Kind::Restheart);
    seed(
        &backend,
        "invoices",
        [
            json!({"_id": id(1), "role": "locked"}),
            json!({"_id": id(2)}),
        ],
    );
    let check = json!({"role": {"$ne": "locked"}, "status": "sent"});
    // A grant on another field must not lend its lack of a check to this one.
    let mut policy = user_role([
        allow("/routes/*", "put"),
        allow("/models/invoices/name", "write"),
    ]);
    policy["acl"] =
        users_under(json!({"checkFilter": check, "allowBulkPatch": true}))["acl"].take();
    let stack = Stack::at_root(backend, policy);
    let all = |body| {
        stack
            .user("ann", &["user"])
            .patch("invoices/*", body)
            .query("filter", json!({"org": "acme"}))
    };
    stack.unchanged_by(all(status("paid"))).expect(403);
    stack
        .unchanged_by(all(json!({"$rename": {"org": "status"}})))
        .expect(403);
    all(status("sent")).send().expect(200);
    let statuses = [1, 2].map(|n| stack.field(&path("invoices", n), "status"));
    assert_eq!(statuses, [Value::Null, json!("sent")]);
}

#[test]
fn a_route_with_no_documents_behind_it_refuses_both() {
    let refusal = unenforceable(
        "a `checkFilter` or `writableFields` applies, and cannot be enforced on this route",
    );
    for mongo in [
        json!({"checkFilter": {"a": 1}}),
        json!({"writableFields": ["a"]}),
    ] {
        let proxy = Proxy::new("http", [public(mongo)]);
        proxy.refuses(proxy.patch("/a").json(json!({"a": 1})), refusal.clone());
        proxy.passes(proxy.get("/a"));
    }
}
