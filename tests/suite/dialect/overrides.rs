//! Built-in dialects whose defaults `[upstream.api]` overrides.

use serde_json::json;

use crate::support::policies::rule;
use crate::support::refusal::hidden_field;
use crate::support::shop::ann;
use crate::support::stack::Stack;
use crate::support::tracker::{hex, id, on_kinds};
use crate::support::{Backend, Kind, relay};

on_kinds!([eve Eve]: an_app_with_its_own_names_and_dates_works, an_app_with_its_own_id_field_works);
on_kinds!([restify Restify]: an_app_with_an_envelope_works);
on_kinds!([eve Eve, restify Restify]: a_write_to_a_document_that_has_just_gone_is_a_conflict);

fn guarded(backend: Backend, mut filter: serde_json::Value) -> Stack {
    filter["owner"] = "@user._id".into();
    let mongo = json!({"readFilter": filter, "writeFilter": filter, "mergeRequest": {"owner": "@user._id"}, "projectResponse": {"pin": 0}});
    Stack::at_root(backend, json!({"acl": [rule("true", mongo)]}))
}

fn an_app_with_its_own_names_and_dates_works(kind: Kind) {
    let schema = json!({"owner": {"type": "string"}, "pin": {"type": "string"}, "due": {"type": "datetime"}});
    let settings = json!({
        "DOMAIN": {"orders": {"schema": schema}},
        "ITEMS": "rows", "META": "info", "QUERY_WHERE": "q", "QUERY_SORT": "order", "DATE_FORMAT": "%Y-%m-%d %H:%M:%S",
    });
    let api = "filter = { name = 'q' }\nsort = 'order'\nenvelope = { list = 'rows', total = 'info.total' }\ndate_format = '%Y-%m-%d %H:%M:%S'";
    let backend = Backend::app(kind, settings).described(api);
    let stack = guarded(
        backend,
        json!({"due": {"$gt": {"$date": "2020-01-01T00:00:00Z"}}}),
    );
    let order = |(n, owner, year)| json!({"_id": id(n), "owner": owner, "pin": "1", "due": {"$date": format!("{year}-01-02T03:04:05Z")}});
    stack.seed(
        "orders",
        [(1, "ann", 2030), (2, "bob", 2030), (3, "ann", 2010)]
            .map(order)
            .into(),
    );
    let ann = ann(&stack);
    let list = ann.get("orders").send().expect(200).json();
    let first = &list["rows"][0];
    assert_eq!(
        (&list["info"]["total"], &first["due"], first.get("pin")),
        (&json!(1), &json!("2030-01-02 03:04:05"), None)
    );
    assert!(!list.to_string().contains("q="), "{list}");
    stack.refuses(
        ann.get("orders").query("q", json!({"pin": "1"})),
        hidden_field("q", "pin"),
    );
    stack.refuses(ann.get("orders?order=pin"), hidden_field("order", "pin"));
    let statuses = [1, 2, 3].map(|n| {
        ann.patch(
            &format!("orders/{}", hex(n)),
            json!({"due": "2031-01-01 00:00:00"}),
        )
        .send()
        .status
    });
    assert_eq!(statuses, [200, 404, 404]);
}

fn an_app_with_its_own_id_field_works(kind: Kind) {
    let text = json!({"type": "string"});
    let settings = json!({
        "DOMAIN": {"orders": {"schema": {"key": text, "owner": text, "pin": text, "item": text}}},
        "ID_FIELD": "key", "ITEM_LOOKUP_FIELD": "key", "ITEM_URL": "regex('[a-z]+')", "IF_MATCH": false,
    });
    let stack = guarded(
        Backend::app(kind, settings).described("id = 'key'"),
        json!({}),
    );
    stack.seed(
        "orders",
        json!([{"key": "a", "owner": "ann", "pin": "1"}, {"key": "b", "owner": "bob"}]),
    );
    let ann = ann(&stack);
    let list = stack.documents(&ann.get("orders").send().expect(200));
    assert_eq!(
        (list.len(), &list[0]["key"], list[0].get("pin")),
        (1, &json!("a"), None)
    );
    assert_eq!(ann.read("orders/a")["owner"], "ann");
    stack.cannot_tell(ann.get("orders/b"), ann.get("orders/c"));
    let statuses = ["a", "b"].map(|key| {
        ann.patch(&format!("orders/{key}"), json!({"item": "x"}))
            .send()
            .status
    });
    assert_eq!(statuses, [200, 404]);
}

fn an_app_with_an_envelope_works(kind: Kind) {
    let model = json!({"schema": {"owner": "String", "pin": "String"}, "serve": {"outputFn": {"envelope": "data"}}});
    let backend = Backend::app(kind, json!({"models": {"orders": model}}));
    let stack = guarded(
        backend.described("envelope = { list = 'data', one = 'data' }"),
        json!({}),
    );
    stack.seed(
        "orders",
        json!([{"_id": id(1), "owner": "ann", "pin": "1"}, {"_id": id(2), "owner": "bob"}]),
    );
    let read = |path: &str| ann(&stack).get(path).send().expect(200).json();
    let own = json!({"_id": hex(1), "owner": "ann", "__v": 0});
    assert_eq!(read("orders"), json!({"data": [own]}));
    assert_eq!(read(&format!("orders/{}", hex(1))), json!({"data": own}));
    assert_eq!(read("orders/count"), json!({"data": {"count": 1}}));
}

fn a_write_to_a_document_that_has_just_gone_is_a_conflict(kind: Kind) {
    let mut backend = Backend::fresh(kind).described(match kind {
        Kind::Eve => "sort = 'sort'",
        _ => "id = '_id'",
    });
    let _relay = relay::deleting_before_writes(&mut backend);
    let stack = guarded(backend, json!({}));
    stack.seed("orders", json!([{"_id": hex(1), "owner": "ann"}]));
    let write = ann(&stack).patch(&format!("orders/{}", hex(1)), json!({"item": "x"}));
    assert!(write.send().expect(409).text().contains("send it again"));
    assert!(stack.stored("orders").is_empty());
}
