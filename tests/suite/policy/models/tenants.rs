//! Multi-tenant mode: one tenant never reads, counts, writes or creates in another's data.

use serde_json::{Value, json};

use crate::support::refusal::{no_rule, not_found};
use crate::support::shop::order;
use crate::support::stack::{ANY_UPSTREAM, Caller, Stack};
use crate::support::{Backend, Kind, Setup, oid, on_every_backend};

on_every_backend!(
    a_document_cannot_be_created_in_or_moved_to_another_tenant,
    a_permission_serves_only_its_own_tenant,
    a_tenant_reads_and_counts_only_its_own,
    a_tenant_cannot_write_anothers,
);

fn a_tenant_reads_and_counts_only_its_own(backend: Backend) {
    let stack = tenants(backend);
    let acme = clerk(&stack, "acme".into());
    assert_eq!(
        (acme.ids("orders"), acme.count("orders")),
        (vec![oid(1)], 1)
    );
    if stack.kind != Kind::FastApi {
        let theirs = acme
            .get("orders")
            .params(stack.filter(json!({"tenant_Id": "bolt"})));
        assert_eq!(stack.ids(&theirs.send()), [""; 0]);
    }
    for n in [2, 3] {
        stack.cannot_tell(acme.get(&order(n)), acme.get(&order(9)));
    }
}

fn a_tenant_cannot_write_anothers(backend: Backend) {
    let stack = tenants(backend);
    let acme = clerk(&stack, "acme".into());
    for method in ["PUT", "PATCH", "DELETE"] {
        stack.refuses(
            acme.request(method, &order(2)).json(json!({"qty": 8})),
            not_found(),
        );
    }
    let everything = acme.at("DELETE", &stack.bulk_path("orders"));
    everything.params(stack.filter(json!({"qty": 1}))).send();
    let left = stack
        .stored("orders")
        .into_iter()
        .map(|order| order["_id"].clone());
    // A bulk delete that may take no filter is refused.
    let first = if stack.kind == Kind::Eve || stack.kind.is_described() {
        1
    } else {
        2
    };
    assert_eq!(
        Value::from_iter(left),
        Value::from_iter((first..=3).map(oid))
    );
}

fn a_document_cannot_be_created_in_or_moved_to_another_tenant(backend: Backend) {
    let stack = tenants(backend);
    let acme = clerk(&stack, "acme".into());
    let created = acme.create("orders", json!({"tenant_Id": "bolt"}));
    assert_eq!(stack.field(&created, "tenant_Id"), "acme");
    for method in ["PUT", "PATCH"] {
        acme.request(method, &created)
            .json(json!({"tenant_Id": "bolt", "qty": 8}))
            .send()
            .expect(200);
        assert_eq!(stack.field(&created, "tenant_Id"), "acme");
    }
}

fn a_permission_serves_only_its_own_tenant(backend: Backend) {
    let stack = tenants(backend);
    let bolt = clerk(&stack, "bolt".into());
    assert_eq!(bolt.ids("orders"), [oid(2)]);
    stack.refuses(bolt.delete(&order(2)), no_rule());
    for tenant in ["other".into(), Value::Null] {
        stack.refuses(clerk(&stack, tenant).get("orders"), no_rule());
    }
}

fn clerk(stack: &Stack, tenant: Value) -> Caller<'_> {
    stack.claiming(json!({"sub": "ann", "roles": ["clerk"], "org": tenant}))
}

/// Acme's clerks do anything to orders, and Bolt's only read. Order 3 has no tenant.
fn tenants(backend: Backend) -> Stack {
    let orders = json!([
        {"_id": oid(1), "qty": 1, "tenant_Id": "acme"},
        {"_id": oid(2), "qty": 1, "tenant_Id": "bolt"},
        {"_id": oid(3), "qty": 1},
    ]);
    backend.seed("orders", orders);
    let grants = [
        ("acme", "read"),
        ("acme", "create"),
        ("acme", "update"),
        ("acme", "delete"),
        ("bolt", "read"),
    ];
    let permissions = grants.map(|(tenant, action)| json!({"role_Id": "clerk", "collection": "orders", "action": action, "tenant_Id": tenant}));
    let setup = Setup::usual(ANY_UPSTREAM, json!({"permissions": permissions}));
    Stack::from_setup(backend, setup.set("issuer.tenant_claim", "org"))
}
