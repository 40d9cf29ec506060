//! Collection permissions.

use serde_json::{Value, json};

use crate::support::refusal::{no_rule, not_found, unwritable};
use crate::support::stack::Stack;
use crate::support::{Backend, Kind, oid, on_every_backend};

on_every_backend!(
    each_action_has_its_own_fields_and_conditions,
    no_fields_is_all_and_an_empty_list_is_only_the_id,
    every_spelling_of_the_current_user_works,
    a_condition_on_a_missing_claim_grants_nothing,
    named_operators_select_the_same_documents_in_lists_and_by_id,
);

fn each_action_has_its_own_fields_and_conditions(backend: Backend) {
    let own = json!({"user_id": {"$CURRENT_USER": "id"}});
    let permission = |action, fields: Value, conditions: &Value| json!({"role_Id": "4a7d", "collection": "products", "action": action, "fields": fields, "conditions": conditions});
    let permissions = [
        permission("read", json!(["*"]), &json!({})),
        permission(
            "create",
            json!(["name", "description", "price", "category_id"]),
            &json!({}),
        ),
        permission("update", json!(["name", "description", "price"]), &own),
        permission("DELETE", json!([]), &own),
    ];
    let stack = catalogue(
        backend,
        json!({"roles": [{"_id": "4a7d", "title": "seller"}], "permissions": permissions}),
    );
    let ann = stack.user("ann", &["seller"]);
    assert_eq!(ann.list("products"), stack.stored("products"));
    ann.create(
        "products",
        json!({"name": "ink", "price": 3, "category_id": "c"}),
    );
    stack.refuses(
        ann.post("products", json!({"name": "ink", "user_id": "bob"})),
        unwritable("user_id"),
    );
    ann.patch(&product(1), json!({"price": 6}))
        .send()
        .expect(200);
    stack.refuses(
        ann.patch(&product(1), json!({"category_id": "c"})),
        unwritable("category_id"),
    );
    stack.refuses(ann.patch(&product(2), json!({"price": 6})), not_found());
    stack.refuses(ann.delete(&product(2)), not_found());
    ann.delete(&product(1)).send().expect(stack.deleted());
    stack.refuses(ann.get("orders"), no_rule());
}

fn no_fields_is_all_and_an_empty_list_is_only_the_id(backend: Backend) {
    let lists = [
        Value::Null,
        json!("*"),
        json!([]),
        json!(["id", "name", "price"]),
    ];
    let stack = readers(backend, "fields", lists);
    let seen = |role| stack.user("ann", &[role]).read(&product(1));
    assert_eq!(seen("r0"), stack.document(&product(1)));
    assert_eq!(seen("r1"), stack.document(&product(1)));
    assert_eq!(seen("r2"), json!({"_id": oid(1)}));
    assert_eq!(
        seen("r3"),
        json!({"_id": oid(1), "name": "Tea", "price": 5})
    );
}

fn every_spelling_of_the_current_user_works(backend: Backend) {
    assert_selections(
        backend,
        &[
            (json!({"user_id": "$CURRENT_USER"}), &[1]),
            (json!({"user_id": "$CURRENT_USER.id"}), &[1]),
            (json!({"user_id": {"eq": "$CURRENT_USER"}}), &[1]),
            (
                json!({"user_id": {"$ne": {"$CURRENT_USER": "id"}}}),
                &[2, 3],
            ),
            (json!({"email": "$CURRENT_USER.email"}), &[3]),
            (json!({"category_id": "$CURRENT_USER.role.id"}), &[3]),
            (
                json!({"department_id": {"$CURRENT_USER": "department.id"}}),
                &[2],
            ),
            (json!({"name": {"in": "$CURRENT_USER.likes"}}), &[1, 2]),
        ],
    );
}

fn a_condition_on_a_missing_claim_grants_nothing(backend: Backend) {
    let conditions = [
        json!({"email": "$CURRENT_USER.email"}),
        json!({"email": {"ne": "$CURRENT_USER.email"}}),
        json!({"price": 5}),
    ];
    let stack = readers(backend, "conditions", conditions);
    stack.refuses(stack.user("ann", &["r0", "r1"]).get("products"), no_rule());
    assert_eq!(
        stack.user("ann", &["r0", "r1", "r2"]).ids("products"),
        [oid(1)]
    );
}

fn named_operators_select_the_same_documents_in_lists_and_by_id(backend: Backend) {
    assert_selections(
        backend,
        &[
            (json!({"status": "active"}), &[1, 2]),
            (json!({"status": {"ne": "active"}}), &[3]),
            (json!({"price": {"gt": 5, "lte": 20}}), &[2, 3]),
            (json!({"price": {"gte": 10, "lt": 20}}), &[2]),
            (json!({"price": {"between": [5, 10]}}), &[1, 2]),
            (json!({"price": {"notBetween": [5, 10]}}), &[3]),
            (json!({"name": {"notIn": ["Tea", "Jam"]}}), &[3]),
            (json!({"status": {"isNull": true}}), &[3]),
            (json!({"status": {"isNotNull": true}}), &[1, 2]),
            (json!({"tags": {"arrayContains": ["a", "b"]}}), &[2]),
            (
                json!({"OR": [{"price": 20}, {"AND": [{"status": "active"}, {"price": {"lt": 6}}]}]}),
                &[1, 3],
            ),
            (json!({"NOT": {"price": 20}}), &[1, 2]),
        ],
    );
}

/// Asserts which products each condition lets Ann read.
fn assert_selections(backend: Backend, cases: &[(Value, &[u32])]) {
    let stack = readers(
        backend,
        "conditions",
        cases.iter().map(|case| case.0.clone()),
    );
    for (number, (condition, expected)) in cases.iter().enumerate() {
        let ann = stack.claiming(json!({
            "sub": "ann", "roles": [format!("r{number}")], "email": "ann@x", "likes": ["Tea", "Jam"],
            "role": {"id": "buyer"}, "department": {"id": "sales"},
        }));
        let needs_json =
            ["Null", "arrayContains", "notBetween"].map(|it| condition.to_string().contains(it));
        if stack.kind == Kind::Feathers && needs_json.contains(&true) {
            for path in ["products".into(), product(1)] {
                let refusal = ann.get(&path).send().expect(403);
                assert!(refusal.text().contains("brackets in a query cannot say"));
            }
            continue;
        }
        let ids: Vec<_> = expected.iter().copied().map(oid).collect();
        assert_eq!(ann.ids("products"), ids, "{condition}");
        for n in 1..=3 {
            let status = if expected.contains(&n) { 200 } else { 404 };
            assert_eq!(
                ann.get(&product(n)).send().status,
                status,
                "{condition} {n}"
            );
        }
    }
}

/// The roles `r0`, `r1`, … each read products with one of these values for `key`.
fn readers(backend: Backend, key: &str, values: impl IntoIterator<Item = Value>) -> Stack {
    let permission = |(n, value)| json!({"role_Id": format!("r{n}"), "collection": "products", "action": "read", key: value});
    let permissions = Value::from_iter(values.into_iter().enumerate().map(permission));
    catalogue(backend, json!({"permissions": permissions}))
}

fn catalogue(backend: Backend, policy: Value) -> Stack {
    let products = json!([
        {"_id": oid(1), "name": "Tea", "price": 5, "status": "active", "user_id": "ann", "tags": ["a"]},
        {"_id": oid(2), "name": "Jam", "price": 10, "status": "active", "user_id": "bob", "tags": ["b", "a"], "department_id": "sales"},
        {"_id": oid(3), "name": "Oil", "price": 20, "email": "ann@x", "category_id": "buyer"},
    ]);
    backend.seed("products", products);
    Stack::new(backend, policy)
}

fn product(n: u32) -> String {
    format!("products/{}", oid(n))
}
