//! Multi-tenant mode: one tenant never reads, counts, writes or creates in another's data.

use serde_json::{Value, json};

use crate::support::refusal::{no_rule, not_found};
use crate::support::shop::order;
use crate::support::stack::{ANY_UPSTREAM, Site, Visitor};
use crate::support::{Backend, Kind, Setup, oid, on_every_backend};

on_every_backend!(
    a_tenant_reads_and_counts_only_its_own,
    a_tenant_cannot_write_anothers,
    a_document_cannot_be_created_in_or_moved_to_another_tenant,
    a_permission_serves_only_its_own_tenant,
);

fn a_tenant_reads_and_counts_only_its_own(backend: Backend) {
    let site = tenants(backend);
    let acme = clerk(&site, "acme".into());
    assert_eq!(
        (acme.ids("orders"), acme.count("orders")),
        (vec![oid(1)], 1)
    );
    let theirs = acme
        .get("orders")
        .params(site.filter(json!({"tenant_Id": "bolt"})));
    assert_eq!(site.ids(&theirs.send()), [""; 0]);
    for n in [2, 3] {
        site.cannot_tell(acme.get(&order(n)), acme.get(&order(9)));
    }
}

fn a_tenant_cannot_write_anothers(backend: Backend) {
    let site = tenants(backend);
    let acme = clerk(&site, "acme".into());
    for method in ["PUT", "PATCH", "DELETE"] {
        site.refuses(
            acme.request(method, &order(2)).json(json!({"qty": 8})),
            not_found(),
        );
    }
    let everything = acme.at("DELETE", &site.bulk_path("orders"));
    everything.params(site.filter(json!({"qty": 1}))).send();
    let left = site
        .stored("orders")
        .into_iter()
        .map(|order| order["_id"].clone());
    // Eve's bulk delete takes no filter, and is refused.
    let first = if site.kind == Kind::Eve { 1 } else { 2 };
    assert_eq!(
        Value::from_iter(left),
        Value::from_iter((first..=3).map(oid))
    );
}

fn a_document_cannot_be_created_in_or_moved_to_another_tenant(backend: Backend) {
    let site = tenants(backend);
    let acme = clerk(&site, "acme".into());
    let created = acme.create("orders", json!({"tenant_Id": "bolt"}));
    assert_eq!(site.field(&created, "tenant_Id"), "acme");
    for method in ["PUT", "PATCH"] {
        acme.request(method, &created)
            .json(json!({"tenant_Id": "bolt", "qty": 8}))
            .send()
            .expect(200);
        assert_eq!(site.field(&created, "tenant_Id"), "acme");
    }
}

fn a_permission_serves_only_its_own_tenant(backend: Backend) {
    let site = tenants(backend);
    let bolt = clerk(&site, "bolt".into());
    assert_eq!(bolt.ids("orders"), [oid(2)]);
    site.refuses(bolt.delete(&order(2)), no_rule());
    for tenant in ["other".into(), Value::Null] {
        site.refuses(clerk(&site, tenant).get("orders"), no_rule());
    }
}

fn clerk(site: &Site, tenant: Value) -> Visitor<'_> {
    site.claiming(json!({"sub": "ann", "roles": ["clerk"], "org": tenant}))
}

/// Acme's clerks do anything to orders, and Bolt's only read. Order 3 has no tenant.
fn tenants(backend: Backend) -> Site {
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
    Site::from_setup(backend, setup.set("issuer.tenant_claim", "org"))
}
