//! Two issuers who both have a user `ann`.

use serde_json::json;

use crate::support::refusal::{Refusal, not_found};
use crate::support::stack::{ANY_UPSTREAM, Site};
use crate::support::{Backend, SECRET, Setup, on_every_backend};

on_every_backend!(an_id_prefix_keeps_equal_ids_apart);

fn an_id_prefix_keeps_equal_ids_apart(backend: Backend) {
    let own = json!({"owner": "@user._id"});
    let mongo = json!({"readFilter": own, "writeFilter": own, "mergeRequest": own});
    let acl = json!([{"roles": ["user"], "predicate": "true", "mongo": mongo}]);
    let setup = Setup::usual(ANY_UPSTREAM, json!({"acl": acl}))
        .append(&format!(
            "[[issuer]]\nissuer = 'partner'\nsecret = '{SECRET}'"
        ))
        .set("issuer.id_prefix", "partner:");
    let site = Site::from_setup(backend, setup);
    let ours = site.user("ann", &["user"]);
    let theirs = site.claiming(json!({"iss": "partner", "sub": "ann", "roles": ["user"]}));

    let [our_order, their_order] =
        [&ours, &theirs].map(|ann| ann.create("orders", json!({"qty": 1})));
    assert_eq!(site.field(&our_order, "owner"), "ann");
    assert_eq!(site.field(&their_order, "owner"), "partner:ann");
    assert_eq!([ours.count("orders"), theirs.count("orders")], [1, 1]);
    site.refuses(theirs.get(&our_order), not_found());

    let message = "the token's id starts with another issuer's `id_prefix`";
    let namesake = site.user("partner:ann", &["user"]);
    site.refuses(
        namesake.get(&their_order),
        Refusal::new(401, "bad_token", message),
    );
}
