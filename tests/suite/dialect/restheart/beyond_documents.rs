//! RESTHeart's aggregations, streams, files, management requests and other services.

use serde_json::{Value, json};

use crate::support::refusal::{Refusal, forbidden, side_door, unenforceable, unknown_endpoint};
use crate::support::shop::{self, admin, ann};
use crate::support::stack::{Site, on_backend};
use crate::support::{Backend, oid};

on_backend!(restheart, Restheart:
    aggregations_and_streams_are_refused_under_a_filter,
    aggregations_are_refused_under_a_mask,
    an_aggregation_learns_the_caller_from_the_gateway_alone,
    a_file_is_stamped_and_served_only_to_its_owner,
    a_masked_file_lists_but_does_not_download,
    management_needs_its_flag,
    management_is_refused_under_a_limit_even_with_the_flag,
    other_services_need_unlimited_access_to_every_collection,
);

const NO_PIPELINES: &str = "aggregations and change streams cannot be used while read limits apply";

fn aggregations_and_streams_are_refused_under_a_filter(backend: Backend) {
    let site = shop::changed(backend, json!({"projectResponse": null}));
    define_aggregation(&site, json!({"qty": 2}));
    for path in ["orders/_aggrs/a", "orders/_AGGRS/a/", "orders/_streams/all"] {
        site.refuses(ann(&site).get(path), unenforceable(NO_PIPELINES));
    }
    assert_eq!(admin(&site).ids("orders/_aggrs/a"), [oid(2)]);
}

fn aggregations_are_refused_under_a_mask(backend: Backend) {
    let site = shop::changed(backend, json!({"readFilter": null}));
    define_aggregation(&site, json!({"qty": 2}));
    site.refuses(
        ann(&site).get("orders/_aggrs/a"),
        unenforceable(NO_PIPELINES),
    );
}

fn an_aggregation_learns_the_caller_from_the_gateway_alone(backend: Backend) {
    let site = shop::with_limits(backend, json!({}));
    let variable = |name| json!({"$var": name});
    let stage = json!({"owner": variable("@user._id"), "item": variable("@user.likes.drink"), "qty": {"$gt": variable("least")}});
    define_aggregation(&site, stage);
    let caller = site.claiming(json!({"sub": "ann", "roles": ["user"], "likes": {"drink": "tea"}}));
    let run = |avars: Value| caller.get("orders/_aggrs/a").query("avars", avars);
    assert_eq!(site.ids(&run(json!({"least": 0})).send()), [1, 3].map(oid));
    for forged in [
        json!({"least": 1, "@user._id": "bob", "@user.likes.drink": "jam"}),
        json!({"least": 1, "@user": {"_id": "bob"}}),
    ] {
        assert_eq!(site.ids(&run(forged).send()), [oid(3)]);
    }
    // A claim that the token lacks stays unbound.
    let forged = json!({"least": 0, "@user.likes.drink": "jam"});
    ann(&site)
        .get("orders/_aggrs/a")
        .query("avars", forged)
        .send()
        .expect(400);
}

fn a_file_is_stamped_and_served_only_to_its_owner(backend: Backend) {
    let site = bucket(backend, Value::Null);
    let bob = site.user("bob", &["user"]);
    assert_eq!(ann(&site).read("scans.files/f")["metadata"]["owner"], "ann");
    assert_eq!(
        ann(&site)
            .get("scans.files/f/binary")
            .send()
            .expect(200)
            .text(),
        "abc"
    );
    assert_eq!(
        (ann(&site).count("scans.files"), bob.count("scans.files")),
        (1, 0)
    );
    for below in ["", "/binary", "/BINARY/"] {
        site.cannot_tell(
            bob.get(&format!("scans.files/f{below}")),
            bob.get(&format!("scans.files/g{below}")),
        );
    }
    site.cannot_tell(bob.delete("scans.files/f"), bob.delete("scans.files/g"));
    let hal = ann(&site)
        .get("scans.files?rep=hal")
        .send()
        .expect(200)
        .json();
    assert_eq!(hal["_embedded"]["rh:file"][0]["_id"], "f");
    let replace = bob
        .request("PUT", "scans.files/f")
        .multipart(&[], &[("file", b"xyz")]);
    site.refuses(
        replace,
        unenforceable("a stored file cannot be changed while limits apply"),
    );
    ann(&site).delete("scans.files/f").send().expect(204);
    assert_eq!(ann(&site).count("scans.files"), 0);
}

fn a_masked_file_lists_but_does_not_download(backend: Backend) {
    let site = bucket(backend, json!({"metadata.pin": 0}));
    assert_eq!(
        ann(&site).list("scans.files")[0]["metadata"].get("pin"),
        None
    );
    site.refuses(
        ann(&site).get("scans.files/f/binary"),
        unenforceable("a file's contents cannot be masked"),
    );
}

fn management_needs_its_flag(backend: Backend) {
    let site = shop::with_limits(backend, json!({}));
    for (method, path) in MANAGEMENT {
        let request = ann(&site).request(method, path).json(json!({"note": 1}));
        site.refuses(request, forbidden("management requests are not allowed"));
    }
    admin(&site)
        .patch("orders", json!({"note": 1}))
        .send()
        .expect(200);
    assert_eq!(admin(&site).read("orders/_meta")["note"], 1);
}

fn management_is_refused_under_a_limit_even_with_the_flag(backend: Backend) {
    let site = shop::changed(backend, json!({"allowManagementRequests": true}));
    for (method, path) in MANAGEMENT {
        site.refuses(
            ann(&site).request(method, path).json(json!({"note": 1})),
            unknown_endpoint(),
        );
    }
    let surplus = ann(&site).get("orders/_aggrs/a/b");
    site.refuses(
        surplus,
        Refusal::new(400, "bad_path", "the path goes on below a document"),
    );
}

fn other_services_need_unlimited_access_to_every_collection(backend: Backend) {
    let acl = json!([
        {"roles": ["user"], "predicate": "path-prefix('/orders')", "priority": 1, "mongo": shop::limits()},
        {"roles": ["user", "admin"], "predicate": "path-prefix('/')", "priority": 2},
    ]);
    let site = shop::with_policy(backend, json!({"acl": acl}));
    for path in [
        "csv?coll=orders",
        "CSV/?coll=orders",
        "%63sv",
        "graphql/app",
        "GraphQL",
        "mcp",
    ] {
        site.refuses(ann(&site).post(path, json!({})), side_door());
        let forwarded = admin(&site).post(path, json!({})).send();
        assert!(!forwarded.text().contains("request_id"), "{forwarded:?}");
    }
}

const MANAGEMENT: [(&str, &str); 6] = [
    ("PUT", "orders"),
    ("PATCH", "orders/"),
    ("DELETE", "orders"),
    ("GET", "orders/_meta"),
    ("GET", "orders/_INDEXES"),
    ("PUT", "orders/_indexes/pin"),
];

fn define_aggregation(site: &Site, filter: Value) {
    let metadata = json!({"aggrs": [{"uri": "a", "stages": [{"$match": filter}]}]});
    site.direct.put("/orders").json(metadata).send().expect(200);
}

/// A bucket in which Ann has uploaded the file `f`, claiming that it is Bob's.
fn bucket(backend: Backend, mask: Value) -> Site {
    backend.direct.put("/scans.files").send().expect(201);
    let own = json!({"metadata.owner": "@user._id"});
    let mongo = json!({"readFilter": own, "writeFilter": own, "mergeRequest": {"owner": "@user._id"}, "projectResponse": mask});
    let acl =
        json!([{"roles": ["user"], "predicate": "path-prefix('/scans.files')", "mongo": mongo}]);
    let site = Site::new(backend, json!({"acl": acl}));
    let metadata = [("metadata", r#"{"_id": "f", "owner": "bob", "pin": "1"}"#)];
    let upload = ann(&site)
        .request("POST", "scans.files")
        .multipart(&metadata, &[("file", b"abc")]);
    assert_eq!(site.created_id(&upload.send()), "f");
    site
}
