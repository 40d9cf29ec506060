//! Lists, counts and single documents under a filter and a mask.

use serde_json::{Value, json};

use crate::support::refusal::forbidden;
use crate::support::shop::{self, ANNS, BOBS, MISSING, admin, ann, order, shown};
use crate::support::{Backend, Kind, oid, on_every_backend, plain};

on_every_backend!(
    a_list_has_only_the_callers_documents_masked_at_every_depth,
    pages_are_full_and_end_with_the_callers_documents,
    head_tells_no_more_than_get,
    a_range_cannot_cut_past_the_mask,
    limited_responses_are_private_to_caches,
    an_unlimited_caller_gets_the_backends_own_bytes,
    a_mask_keeps_numbers_text_and_key_order,
    an_including_mask_shows_exactly_what_it_lists,
    a_filter_may_test_a_field_that_the_mask_hides,
    a_large_list_is_masked_to_its_end,
    a_user_id_that_looks_like_an_object_id_stays_text,
    a_cast_compares_the_user_id_with_an_object_id,
    ids_that_look_like_object_ids_stay_text_under_negation,
    a_cast_finds_the_callers_own_record_by_its_object_id,
    a_claim_is_a_value_and_never_an_operator,
    counts_and_totals_leave_out_hidden_documents,
    a_hidden_document_is_answered_like_a_missing_one,
    a_conditional_request_does_not_reveal_a_hidden_document,
    a_current_etag_saves_the_download,
    a_filter_compares_dates_and_lists,
    ids_that_look_like_object_ids_stay_text_under_operators,
);

fn a_list_has_only_the_callers_documents_masked_at_every_depth(backend: Backend) {
    let stack = shop::open(backend);
    assert_eq!(ann(&stack).list("orders"), [1, 3, 5].map(shown));
    assert_eq!(
        stack.user("bob", &["user"]).list("orders"),
        [2, 4].map(shown)
    );
    assert_eq!(stack.user("cy", &["user"]).list("orders"), [Value::Null; 0]);
    assert_eq!(ann(&stack).read(&order(ANNS)), shown(ANNS));
}

fn counts_and_totals_leave_out_hidden_documents(backend: Backend) {
    let stack = shop::open(backend);
    assert_eq!(ann(&stack).count("orders"), 3);
    assert_eq!(admin(&stack).count("orders"), 5);
    if stack.kind != Kind::FastApi {
        let count = ann(&stack).at("GET", &stack.count_path("orders"));
        let teas = count.params(stack.filter(json!({"item": "tea"}))).send();
        assert_eq!(stack.total(&teas), 2);
    }
}

fn pages_are_full_and_end_with_the_callers_documents(backend: Backend) {
    let stack = shop::open(backend);
    let page = |number| {
        let request = ann(&stack).get("orders").params(stack.sort("qty", -1));
        request.params(stack.page(number, 2)).send().expect(200)
    };
    assert_eq!(stack.documents(&page(1)), [5, 3].map(shown));
    assert_eq!(stack.documents(&page(2)), [shown(1)]);
    assert_eq!(stack.documents(&page(3)), [Value::Null; 0]);
    if stack.kind != Kind::Restheart {
        assert_eq!(stack.total(&page(2)), 3);
    }
}

fn a_hidden_document_is_answered_like_a_missing_one(backend: Backend) {
    let stack = shop::open(backend);
    let get = |n| ann(&stack).get(&order(n));
    stack.cannot_tell(get(BOBS), get(MISSING));
    if stack.kind == Kind::FastApi {
        return;
    }
    // The field that the filter tests is left out of this answer.
    let qty = |n| get(n).params(stack.projection(json!({"qty": 1})));
    stack.cannot_tell(qty(BOBS), qty(MISSING));
    let own = qty(ANNS).send().expect(200).json();
    assert_eq!(plain(&own), json!({"_id": oid(ANNS), "qty": 1}));
}

fn head_tells_no_more_than_get(backend: Backend) {
    let stack = shop::open(backend);
    let head = |path: &str| ann(&stack).request("HEAD", path);
    stack.cannot_tell(head(&order(BOBS)), head(&order(MISSING)));
    for path in ["orders", &order(ANNS)] {
        let (head, get) = (head(path).send().expect(200), ann(&stack).get(path).send());
        let length = get.bytes.len().to_string();
        assert_eq!(head.header("content-length"), Some(length.as_str()));
        assert_eq!(head.header("x-total-count"), get.header("x-total-count"));
    }
}

fn a_conditional_request_does_not_reveal_a_hidden_document(backend: Backend) {
    let stack = shop::open(backend);
    let bobs = admin(&stack).get(&order(BOBS)).send();
    for (name, value) in [
        ("If-None-Match", bobs.header("etag").unwrap_or("\"none\"")),
        ("If-None-Match", "*"),
        ("If-Match", "stale"),
        ("If-Modified-Since", "Fri, 01 Jan 2100 00:00:00 GMT"),
        ("If-Unmodified-Since", "Thu, 01 Jan 1998 00:00:00 GMT"),
    ] {
        let get = |n| ann(&stack).get(&order(n)).header(name, value);
        stack.cannot_tell(get(BOBS), get(MISSING));
    }
}

fn a_current_etag_saves_the_download(backend: Backend) {
    let stack = shop::open(backend);
    let get = ann(&stack).get(&order(ANNS));
    let first = get.clone().send().expect(200);
    if stack.kind == Kind::Restify || stack.kind.is_described() {
        // Its ETag is a hash of the unmasked body, against which a guess could be tested.
        assert_eq!(first.header("etag"), None);
        return;
    }
    let again = get.header("If-None-Match", first.header("etag").unwrap());
    again.clone().send().expect(304);
    let patch = ann(&stack).patch(&order(ANNS), json!({"qty": 8}));
    patch.send().expect(200);
    assert_eq!(again.send().expect(200).json()["qty"], 8);
}

fn a_range_cannot_cut_past_the_mask(backend: Backend) {
    let stack = shop::open(backend);
    let part = ann(&stack).get(&order(ANNS)).header("Range", "bytes=20-");
    let part = part.header("Accept-Encoding", "gzip").send().expect(200);
    assert_eq!(plain(&part.json()), shown(ANNS));
}

fn limited_responses_are_private_to_caches(backend: Backend) {
    let stack = shop::open(backend);
    let paths = [
        stack.path("orders"),
        stack.count_path("orders"),
        stack.path(&order(ANNS)),
    ];
    for path in paths {
        let response = ann(&stack).at("GET", &path).send().expect(200);
        assert_eq!(response.header("cache-control"), Some("private, no-cache"));
        assert_eq!(response.header("last-modified"), None);
    }
}

fn an_unlimited_caller_gets_the_backends_own_bytes(backend: Backend) {
    let stack = shop::open(backend);
    for path in ["orders?sort=-pin&x=%7e", &order(BOBS), &order(MISSING)] {
        let direct = stack.direct.get(stack.path(path)).send();
        let proxied = admin(&stack).get(path).send().expect(direct.status);
        assert_eq!(proxied.text(), direct.text());
        for name in ["etag", "content-type", "x-total-count"] {
            assert_eq!(proxied.header(name), direct.header(name), "{name}");
        }
    }
}

fn a_mask_keeps_numbers_text_and_key_order(backend: Backend) {
    let stack = shop::open(backend);
    let odd = json!({
        "_id": oid(7), "total": 9_007_199_254_740_993_i64, "pin": "1", "price": 2.0, "owner": "ann",
        "title": "caf\u{e9} \"pin\":\u{1f600}\n", "due": "2030-01-02T03:04:05Z",
    });
    stack.seed("orders", json!([odd]));
    let fields = |document: Value| {
        let fields = document.as_object().unwrap().iter();
        let kept = fields.filter(|(name, _)| !["pin", "_links"].contains(&name.as_str()));
        kept.map(|(name, value)| format!("{name}={value}"))
            .collect::<Vec<_>>()
    };
    let masked = ann(&stack).get(&order(7)).send().expect(200).json();
    assert_eq!(masked.get("pin"), None);
    assert_eq!(
        fields(masked),
        fields(admin(&stack).get(&order(7)).send().json())
    );
}

fn an_including_mask_shows_exactly_what_it_lists(backend: Backend) {
    let stack = shop::changed(
        backend,
        json!({"projectResponse": {"qty": 1, "items.sku": 1}}),
    );
    let expected = json!({"qty": 1, "items": [{"sku": "a"}]});
    assert_eq!(ann(&stack).read(&order(ANNS)), expected);
    let list = ann(&stack)
        .get("orders")
        .params(stack.sort("qty", 1))
        .send();
    assert_eq!(stack.documents(&list)[0], expected);
    assert!(!list.text().contains(&oid(ANNS)), "{list:?}");
}

fn a_filter_may_test_a_field_that_the_mask_hides(backend: Backend) {
    let stack = shop::changed(backend, json!({"projectResponse": {"owner": 0}}));
    let list = ann(&stack).get("orders").params(stack.page(1, 2)).send();
    assert_eq!(stack.documents(&list).len(), 2);
    assert!(!list.text().contains("ann"), "{list:?}");
    assert_eq!(ann(&stack).read(&order(ANNS)).get("owner"), None);
    stack.cannot_tell(
        ann(&stack).get(&order(BOBS)),
        ann(&stack).get(&order(MISSING)),
    );
}

fn a_large_list_is_masked_to_its_end(backend: Backend) {
    let stack = shop::open(backend);
    let large = json!({"owner": "cy", "description": "x".repeat(20_000), "pin": "1"});
    stack.seed("orders", vec![large; 20].into());
    let list = stack.user("cy", &["user"]).list("orders");
    assert_eq!(list.len(), 20);
    assert!(list.iter().all(|order| order.get("pin").is_none()));
}

fn a_user_id_that_looks_like_an_object_id_stays_text(backend: Backend) {
    let stack = shop::open(backend);
    let id = oid(77);
    let caller = stack.user(&id, &["user"]);
    let own = caller.create("orders", json!({"qty": 1}));
    assert_eq!(stack.snapshot()["orders"][5]["owner"], id);
    assert_eq!(caller.list("orders"), [stack.document(&own)]);
    assert_eq!(caller.count("orders"), 1);
    assert_eq!(caller.read(&own)["owner"], id);
    caller.patch(&own, json!({"qty": 2})).send().expect(200);
    stack.cannot_tell(caller.get(&order(ANNS)), caller.get(&order(MISSING)));
    caller.delete(&own).send().expect(stack.deleted());
}

fn a_cast_compares_the_user_id_with_an_object_id(backend: Backend) {
    let mine = json!({"customer": {"$oid": "@user._id"}});
    let mongo = json!({"readFilter": mine, "writeFilter": mine, "mergeRequest": mine});
    let stack = shop::with_restrictions(backend, mongo);
    let [me, other] = [oid(77), oid(78)];
    stack.seed("customers", json!([{"_id": me}]));
    stack.seed("orders", json!([{"_id": oid(7), "customer": other}]));
    let caller = stack.user(&me, &["user"]);
    let own = caller.create("orders", json!({"qty": 1}));
    assert_eq!(
        stack.snapshot()["orders"][6]["customer"],
        json!({"$oid": me})
    );
    assert_eq!(caller.list("orders"), [stack.document(&own)]);
    caller.patch(&own, json!({"qty": 2})).send().expect(200);
    stack.cannot_tell(caller.get(&order(7)), caller.get(&order(MISSING)));
    stack.cannot_tell(caller.delete(&order(7)), caller.delete(&order(MISSING)));
}

fn a_filter_compares_dates_and_lists(backend: Backend) {
    let filter = json!({"due": {"$gt": "@now"}, "members": "@user._id", "status": {"$ne": "gone"}});
    let stack = shop::with_restrictions(backend, json!({"readFilter": filter}));
    let (past, future) = ("2001-01-01T00:00:00Z", "2101-01-01T00:00:00Z");
    let id = oid(77);
    let orders = json!([
        {"_id": oid(11), "due": future, "members": ["bob", "ann", id]},
        {"_id": oid(12), "due": past, "members": ["ann", id]},
        {"_id": oid(13), "due": future, "members": ["bob"]},
        {"_id": oid(14), "due": future, "members": ["ann", id], "status": "gone"},
    ]);
    stack.seed("orders", orders);
    for caller in [ann(&stack), stack.user(&id, &["user"])] {
        assert_eq!(caller.ids("orders"), [oid(11)]);
        caller.get(&order(11)).send().expect(200);
        for n in 12..=14 {
            stack.cannot_tell(caller.get(&order(n)), caller.get(&order(MISSING)));
        }
    }
}

fn ids_that_look_like_object_ids_stay_text_under_operators(backend: Backend) {
    let filters = [
        json!({"owner": {"$eq": "@user._id"}}),
        json!({"owner": {"$in": "@user.teams"}}),
        json!({"members": {"$all": ["@user._id"]}}),
        json!({"profile.name": "@user._id"}),
        json!({"items.sku": "@user._id"}),
    ];
    let rule = |filter: &Value| json!({"roles": [filters.iter().position(|f| f == filter)], "predicate": "true", "mongo": {"readFilter": filter}});
    let stack = shop::with_policy(
        backend,
        json!({"acl": Value::from_iter(filters.iter().map(rule))}),
    );
    let id = oid(77);
    let own = json!({"_id": oid(7), "owner": id, "members": [id], "profile": {"name": id}, "items": [{"sku": id}]});
    stack.seed("orders", json!([own]));
    for (role, filter) in filters.iter().enumerate() {
        let caller = stack.claiming(json!({"sub": id, "roles": [role], "teams": [id, "x"]}));
        if stack.kind == Kind::Feathers && filter.to_string().contains("$all") {
            caller.get("orders").send().expect(403);
            continue;
        }
        assert_eq!(caller.ids("orders"), [oid(7)], "{filter}");
        assert_eq!(caller.read(&order(7)), own, "{filter}");
    }
}

fn ids_that_look_like_object_ids_stay_text_under_negation(backend: Backend) {
    let filters = [
        json!({"owner": {"$ne": "@user._id"}}),
        json!({"members": {"$nin": ["@user._id", "x"]}}),
        json!({"$nor": [{"members": "@user._id"}]}),
    ];
    let rule = |(role, filter)| json!({"roles": [format!("r{role}")], "predicate": "true", "mongo": {"readFilter": filter}});
    let stack = shop::with_policy(
        backend,
        json!({"acl": Value::from_iter(filters.iter().enumerate().map(rule))}),
    );
    let id = oid(77);
    stack.seed(
        "orders",
        json!([{"_id": oid(7), "owner": id, "members": ["0", id, "z"]}]),
    );
    for (role, filter) in filters.iter().enumerate() {
        let role = format!("r{role}");
        assert_eq!(stack.user(&id, &[&role]).count("orders"), 5, "{filter}");
        assert_eq!(
            stack.user(&oid(78), &[&role]).count("orders"),
            6,
            "{filter}"
        );
    }
}

fn a_cast_finds_the_callers_own_record_by_its_object_id(backend: Backend) {
    let own = json!({"_id": {"$oid": "@user._id"}});
    let stack = shop::with_restrictions(backend, json!({"readFilter": own, "writeFilter": own}));
    let caller = stack.user(&oid(ANNS), &["user"]);
    assert_eq!(caller.ids("orders"), [oid(ANNS)]);
    caller
        .put(&order(ANNS), json!({"qty": 8}))
        .send()
        .expect(200);
    stack.cannot_tell(caller.delete(&order(BOBS)), caller.delete(&order(MISSING)));
}

fn a_claim_is_a_value_and_never_an_operator(backend: Backend) {
    let stack = shop::with_restrictions(backend, json!({"readFilter": {"owner": "@user.name"}}));
    let named = |name: Value| stack.claiming(json!({"sub": "x", "roles": ["user"], "name": name}));
    assert_eq!(named("bob".into()).count("orders"), 2);
    for text in [r#"x"},{"owner":"bob"#, "x&limit=9", "$owner", "/.*/", "~.*"] {
        assert_eq!(named(text.into()).count("orders"), 0, "{text}");
    }
    for missing in [json!({"$ne": "x"}), json!({"$regex": "."}), Value::Null] {
        stack.refuses(
            named(missing).get("orders"),
            forbidden(
                "the rule for this request needs a value that the token or the request lacks",
            ),
        );
    }
}
